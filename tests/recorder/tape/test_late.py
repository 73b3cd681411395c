"""Every reader can tell a late book from a fresh one, and a gap shows in the venue's time."""

import json

import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import booktape as library
from booktape.daemon.health_port import copy_book
from booktape.pipeline.pipeline import Pipeline
from booktape.web.replays import normalized
from support import naive
from support.captures import SECOND, T0, BinanceScript
from support.commands import booktape
from support.sites import as_json

MARKET = "binance:BTCUSDT"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Trusted for 3.5 s from T0, and marked as late from the third second on."""
    root = tmp_path_factory.mktemp("late") / "data"
    script = BinanceScript(start=T0 - SECOND)
    script.start(at=T0 - SECOND // 2)
    script.diff(2, [(100, 2)], at=T0 + 2 * SECOND - 1)
    script.diff(3, [(100, 3)], at=T0 + 7 * SECOND // 2 - 1)
    script.load(root, "--segment", "2s")
    for path in naive.files(root, "quality"):
        rows = pq.ParquetFile(path).read()
        late = pc.greater_equal(rows["ts_start"].cast("int64"), T0 + 2 * SECOND)
        pq.write_table(rows.set_column(rows.column_names.index("clock_suspect"), "clock_suspect", late), path)
    return root


@pytest.mark.parametrize(("second", "late"), [(1, False), (3, True)])
def test_a_book_says_whether_it_is_late(data, second, late):
    ts = T0 + second * SECOND
    book = library.open(data).book_at(MARKET, ts)
    assert (book.late, ", late" in repr(book)) == (late, late)
    assert as_json("book", MARKET, "--at", ts, "--data", data)["late"] is late
    assert ("Late: " in booktape("book", MARKET, "--at", ts, "--data", data).stdout) is late


def test_a_replay_says_which_books_are_late(data):
    sent = [json.loads(each.data) for each in normalized(library.open(data).replay(MARKET))]
    assert [event["late"] for event in sent if event["event"] == "book"] == [False, False, True]


def test_the_live_book_says_whether_it_is_late():
    script, pipeline, flags = BinanceScript(), Pipeline(), []
    script.start()
    for number in (2, 3, 4):
        script.diff(number, [(100, number)])
    for index, line in enumerate(script.lines):
        # A stamp that was moved away from the clock's reading is suspect.
        reading = line["t"] - SECOND // 100 if index == 3 else None
        pipeline.feed((line["t"], reading, line["kind"], "binance", line.get("url", "one"), line["data"]))
        flags += (copy_book(market, 1, False)["late"] for market in pipeline.markets() if index > 1)
    assert flags == [False, True, False]


def test_late_snapshots_keep_their_status_and_values(data):
    rows = library.open(data).snapshots(MARKET, T0, T0 + 5 * SECOND).to_pylist()
    assert [(row["status"], row["mid"], row["late"]) for row in rows] == [
        *[("trusted", 100.5, False)] * 2,
        *[("trusted", 100.5, True)] * 2,
        ("gap", None, False),
    ]


def test_an_export_names_the_late_spans(data, tmp_path):
    told = as_json("export", MARKET, "--format", "snapshots", "--out", tmp_path / "a.csv", "--data", data)
    assert told["markets"][MARKET]["late"] == [
        {"start": "2024-12-31T23:50:02Z", "end": "2024-12-31T23:50:03.5Z"}
    ]
    assert any("1 late span" in note for note in told["notes"])


@pytest.mark.parametrize("offset", [0, -7, 7])
def test_a_gap_shows_in_the_venues_time_whatever_the_offset_between_the_clocks(root, offset):
    script = BinanceScript(start=T0)

    def diff(number, ours, theirs):
        event = {"e": "depthUpdate", "E": T0 // 10**6 + int((theirs + offset) * 1000), "s": "BTCUSDT"}
        script.ws(
            {**event, "U": number, "u": number, "b": [["99", str(number)]], "a": []},
            at=T0 + int(ours * SECOND),
        )

    script.start()
    diff(2, 1, 1)
    diff(3, 40, 7.5)
    diff(900, 40.25, 40.25)
    script.snapshot(900, [(100, 1)], [(101, 1)], at=T0 + int(40.5 * SECOND))
    diff(901, 45, 45)
    diff(999, 46, 46)
    script.load(root)

    (day,) = as_json("quality", "--data", root)
    healed, unhealed = day["gaps"]
    assert (healed["seconds"], healed["venue_seconds"]) == pytest.approx((0.5, 33))
    assert unhealed["venue_seconds"] is None
    assert "500 ms 33.00 s sequence-gap" in " ".join(booktape("quality", "--data", root).stdout.split())
