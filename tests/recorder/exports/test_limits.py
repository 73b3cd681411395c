"""More snapshots or bars than anyone could use, from `export` and from Python."""

import resource

import pyarrow.parquet as pq
import pytest

import booktape as api
from booktape.exports import job, samples
from booktape.tape.tables import sample_limits
from support.captures import MIDNIGHT, T0
from support.commands import booktape, booktape_capped
from support.exported import export, small_market

A_DAY = "2024-12-31", MIDNIGHT


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ("--format snapshots --every 1ns", "20,000,000,000 values"),
        ("--format bars --every 1ns", "20,000,000,000 values"),
        ("--format snapshots --depth 100000", "20,000,000,000 values"),
        ("--format snapshots --depth 100000 --every 1h", "1.0 GB of memory"),
        ("--format snapshots --depth 5000", "1.0 GB of memory"),
    ],
)
def test_an_oversized_export_is_refused_within_little_memory_and_time(root, tmp_path, options, limit):
    market, out = small_market(root), tmp_path / "out"
    day = "--start", A_DAY[0], "--end", A_DAY[1]
    said = booktape_capped(
        "export", market, *options.split(), *day, "--out", out, "--data", root, code=2
    ).stderr

    assert limit in said and "--no-limit" in said
    assert not out.exists()


def test_no_limit_lifts_the_limit_and_the_pieces_join_up(root, tmp_path, monkeypatch):
    market, out = small_market(root), tmp_path / "out.parquet"
    expected = api.open(root).snapshots(market, every="1ms", depth=3)
    monkeypatch.setattr(sample_limits, "MAX_VALUES", 100)
    for module in (job, samples):
        monkeypatch.setattr(module, "PIECE_BYTES", 500)

    booktape(
        "export",
        market,
        "--format",
        "snapshots",
        "--every",
        "1ms",
        "--depth",
        2,
        "--out",
        out,
        "--data",
        root,
        code=2,
    )
    export(root, market, "snapshots", out, "--every", "1ms", "--depth", 3, "--no-limit", "--jobs", 1)
    assert len(expected) > 100 and pq.read_table(out) == expected


def test_python_refuses_what_memory_or_a_cap_on_it_would_not_hold(root, monkeypatch):
    market, tape = small_market(root), api.open(root)
    for call in (
        lambda: tape.snapshots(market, *A_DAY, every="1ns"),
        lambda: tape.snapshots(market, *A_DAY, every="1ms", depth=100_000),
        lambda: tape.bars(market, *A_DAY, every="1ns"),
    ):
        with pytest.raises(api.UsageError, match="of memory that this process can have"):
            call()

    monkeypatch.setattr(resource, "getrlimit", lambda kind: (10**7, 10**7))
    with pytest.raises(api.UsageError, match="more than the 10 MB of memory"):
        tape.snapshots(market, *A_DAY)
    assert len(tape.snapshots(market, T0, MIDNIGHT)) == 600


def test_a_deep_book_over_a_short_time_is_no_large_job(root, tmp_path):
    market, out = small_market(root), tmp_path / "out.parquet"

    export(root, market, "snapshots", out, "--depth", 1500, "--jobs", 1)

    assert pq.read_table(out) == api.open(root).snapshots(market, depth=1500)
