"""What a released version stored still opens, whole. The fixtures are never regenerated."""

import json
import shutil
from decimal import Decimal
from pathlib import Path

import pytest

import booktape as api
from booktape_storage.files.layout import FORMAT_VERSION
from booktape_storage.journal.blocks import COLUMNS, JOURNAL_FORMAT, LABEL_BYTES, read_blocks, read_label
from support import naive
from support.captures import MIDNIGHT, SECOND
from support.commands import booktape

MARKET = "binance-usdm:BTCUSDT"
FIXTURES = [
    Path(__file__).with_name(f"v{version}") for version in range(1, max(FORMAT_VERSION, JOURNAL_FORMAT) + 1)
]
PACKED = [Path(__file__).with_name(f"v{version}-packed") for version in range(2, JOURNAL_FORMAT + 1)]
BACKFILLED = [Path(__file__).with_name(f"v{version}-backfill") for version in range(2, JOURNAL_FORMAT + 1)]
ROWS = {
    "trades": 2,
    **dict.fromkeys(("quotes", "tickers", "candles", "funding", "liquidations", "instruments"), 1),
}


def assert_whole(root):
    tape = api.open(root)
    before = tape.book_at(MARKET, MIDNIGHT + SECOND // 10**6)
    assert (list(before.bids), list(before.asks)) == (
        [(Decimal("100.1"), Decimal("0.5")), (99, 2)],
        [(101, 3)],
    )
    with pytest.raises(api.NoTrustedBook, match="sequence-gap"):
        tape.book_at(MARKET, MIDNIGHT + SECOND)
    after = tape.book_at(MARKET, MIDNIGHT + 2 * SECOND)
    assert list(after.asks) == [(Decimal("102.00000000000001"), Decimal("1e-10"))]
    assert {table: len(tape.read(table, MARKET)) for table in ROWS} == ROWS
    assert len(tape.read("messages", "binance-usdm:_")) == 1
    booktape("verify", "--data", root)


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.name)
@pytest.mark.parametrize("name", ["live", "archive"])
def test_its_tables_and_manifests_are_read(fixture, name, root):
    assert_whole(shutil.copytree(fixture / name, root))


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.name)
def test_its_journal_builds_to_the_same_rows(fixture, root):
    shutil.copytree(fixture / "live/journal", root / "journal")

    booktape("build", "--data", root)

    assert_whole(root)
    for table in ("book", "quality", *ROWS):
        assert naive.rows(root, table) == naive.rows(fixture / "live", table)


@pytest.mark.parametrize("fixture", PACKED, ids=lambda path: path.name)
def test_its_packed_journal_verifies_and_builds_to_the_same_rows(fixture, root, tmp_path):
    journals = list(shutil.copytree(fixture / "archive", root).glob("journal/*/*.journal"))
    assert len(journals) == 2
    for path in journals:
        assert read_label(path.read_bytes()[:LABEL_BYTES]).original.bytes > path.stat().st_size
        assert COLUMNS in {block.holds for block in read_blocks(path)}

    assert_whole(root)
    booktape("build", "--data", root, "--out", rebuilt := tmp_path / "rebuilt")

    assert_whole(rebuilt)
    for table in ("book", "quality", "messages", *ROWS):
        assert naive.rows(rebuilt, table) == naive.rows(root, table) != []


def test_verify_derives_the_first_releases_rows_and_says_what_would_improve_them(root, tmp_path):
    shutil.copytree(FIXTURES[0] / "live", root)
    report = json.loads(booktape("verify", "--data", root, "--json").stdout)

    assert report["ok"] and report["older_rules"] == report["derived"] == report["segments"] > 0
    assert "`booktape build --out NEW` would improve them" in booktape("verify", "--data", root).stdout
    booktape("build", "--data", root, "--out", tmp_path / "new")
    assert "would improve" not in booktape("verify", "--data", tmp_path / "new").stdout


@pytest.mark.parametrize("fixture", BACKFILLED, ids=lambda path: path.name)
def test_its_backfill_is_read_verifies_and_builds_to_the_same_rows(fixture, root, tmp_path):
    shutil.copytree(fixture / "live", root)
    booktape("build", "--data", root, "--out", rebuilt := tmp_path / "rebuilt")

    for folder in (root, rebuilt):
        trades, candles = (
            api.open(folder).read(t, "binance:BTCUSDT", clock="venue") for t in ("trades", "candles")
        )
        assert trades["trade_id"].to_pylist() == [str(number) for number in range(1196, 1204)]
        assert (trades["price"][0].as_py(), trades["ts_event"][0].value) == (106, MIDNIGHT - 2 * SECOND)
        assert [ts.value for ts in candles["ts_open"]] == [MIDNIGHT - 120 * SECOND, MIDNIGHT - 60 * SECOND]
        verdict = json.loads(booktape("verify", "--data", folder, "--json").stdout)
        assert (verdict["batches"], verdict["rows"]) == (3, 10)
