"""Which time is flagged as late, in made-up captures whose every delay is known."""

import json
import random

import pytest

from support import naive
from support.captures import SECOND, T0, BinanceScript, real_capture
from support.commands import booktape

MS = SECOND // 1000


class Delayed(BinanceScript):
    """Times are milliseconds from T0. The book is in sync, and has been on time for ten seconds."""

    def __init__(self, offset=0):
        super().__init__(step=MS)
        self.offset, self.number = offset, 0
        self.send(0)
        self.snapshot(1, [(100, 1)], [(101, 1)])
        self.stream(100, 10_000)

    def send(self, sent, stamped=None, **fields):
        self.number += 1
        levels = {"U": self.number, "u": self.number, "b": [["100", str(self.number)]], "a": []}
        self.event("depthUpdate", sent, stamped, levels, **fields)

    def event(self, name, sent, stamped, data, **fields):
        frame = {"e": name, "E": T0 // MS + sent - self.offset, "s": self.symbol, **data}
        self.ws(frame, at=at(sent if stamped is None else stamped), **fields)

    def stream(self, first, last, lag=0, step=100):
        for sent in range(first, last + 1, step):
            self.send(sent, sent + lag)

    def traded(self, number, sent, stamped=None):
        self.event("trade", sent, stamped, {"t": number, "p": "1", "q": "1", "m": True, "T": at(sent) // MS})

    def quoted(self, sent, stamped=None):
        self.event("bookTicker", sent, stamped, {"u": 10**9 + sent, "b": "1", "B": "1", "a": "2", "A": "1"})

    def stall(self):
        """What was sent from 10.1 s to 13 s is stamped at 14 s."""
        for index, sent in enumerate(range(10_100, 13_001, 100)):
            self.send(sent, 14_000 + index)


def at(millis):
    return T0 + millis * MS


def late(root, channel="book", market="binance:BTCUSDT"):
    return [tuple(round((ts - T0) / MS) for ts in span) for span in naive.suspect(root, market, channel)]


def near(*spans):
    """The baseline drifts up by 2 ms a second, which moves the start of a span as much."""
    return [(pytest.approx(start, abs=30), end) for start, end in spans]


@pytest.mark.parametrize("segment", ["1d", "1s"])
@pytest.mark.parametrize("offset", [0, 40_000, -40_000])
def test_a_stall_is_flagged_from_when_the_book_went_stale_to_the_last_late_message(root, offset, segment):
    script = Delayed(offset)
    script.stall()
    script.stream(20_000, 21_000)

    script.load(root, "--segment", segment)

    assert late(root) == near((10_100, 14_029))
    assert naive.end_reasons(root, script.market) == ["end-of-import"]
    rows = naive.intervals(root, script.market)
    assert [row["ts_start"] for row in rows[1:]] == [row["ts_end"] for row in rows[:-1]]
    booktape("verify", "--data", root)


def test_the_quiet_between_two_late_messages_is_not_late(root):
    script = Delayed()
    script.send(11_000, 16_000)
    script.send(17_000, 20_000)
    script.send(30_000)

    script.load(root)

    assert late(root) == near((11_000, 16_000), (17_000, 20_000))


@pytest.mark.parametrize("drift", [0.001, -0.001])
def test_a_drifting_clock_is_not_late(root, drift):
    script = Delayed()
    for sent in range(20_000, 3_000_000, 10_000):
        script.send(sent, sent + round(sent * drift))

    script.load(root)

    assert late(root) == []


def test_a_clock_that_steps_is_suspect_for_five_minutes_and_one_wrong_time_not_at_all(root):
    script = Delayed()
    script.send(3_600_000, 10_100)
    script.stream(10_200, 20_000)
    script.offset = 60_000
    script.stream(30_000, 400_000, step=1000)

    script.load(root)

    assert late(root) == [(20_000, 330_000)]


def test_a_backlog_that_keeps_growing_stays_late(root):
    script = Delayed()
    for sent in range(11_000, 1_001_000, 1000):
        script.send(sent, sent + 2000 + sent // 100)

    script.load(root)

    assert late(root) == near((11_000, 1_012_000))


def test_a_reconnect_does_not_take_the_backlog_for_usual(root):
    script = Delayed()
    script.add("close")
    script.add("open")
    script.send(11_000, 16_000)
    script.snapshot(script.number, [(100, 1)], [(101, 1)])
    script.stream(11_100, 15_000, lag=5000)

    script.load(root)

    assert late(root) == [(16_001, 20_000)]


def test_trades_are_late_with_their_connection_and_never_by_their_own_time(root):
    script = Delayed()
    script.traded(1, -60_000, 10_001)
    script.traded(2, 10_002)
    script.send(11_000, 14_000)
    script.traded(3, 11_001, 14_001)
    script.send(14_100)
    script.traded(4, 14_101)

    script.load(root)

    assert late(root, "trades") == near((11_001, 14_001))


def test_quotes_count_but_for_the_first_of_a_subscription(root):
    script = Delayed()
    script.quoted(12_000, 20_000)
    script.add("handover")
    script.quoted(12_000, 22_000)
    script.quoted(23_000)
    script.quoted(24_000, 27_000)

    script.load(root)

    assert late(root, "quotes") == near((24_000, 27_000))


def test_another_connection_is_judged_by_itself(root):
    script = Delayed()
    script.symbol = "B"
    script.send(10_001, 15_000, conn="far")
    script.snapshot(script.number, [(100, 1)], [(101, 1)])
    script.send(11_000, 16_000, conn="far")

    script.load(root)

    assert naive.intervals(root, "binance:B") and late(root, market="binance:B") == []


def test_a_snapshot_that_is_fetched_in_a_backlog_does_not_make_the_book_fresh(root):
    script = Delayed()
    script.number += 1
    script.send(10_100, 14_000)
    script.snapshot(script.number, [(100, 1)], [(101, 1)], at=at(15_000))

    script.load(root)

    [row] = [row for row in naive.intervals(root, script.market) if row["ts_start"] == at(15_000)]
    assert row["clock_suspect"]


def test_the_recorders_word_needs_no_venue_times_and_survives_an_export(root, tmp_path):
    script = Delayed()
    script.quote(10**9, (1, 1), (2, 1))
    script.add("late", str(3 * SECOND), at=at(15_000))
    script.quote(10**9 + 1, (1, 2), (2, 1))
    script.quote(10**9 + 2, (1, 3), (2, 1), at=at(15_200))
    script.load(root)

    booktape("export", script.market, "--data", root, "--format", "capture", "--out", tmp_path / "a.jsonl")
    booktape("import", tmp_path / "a.jsonl", "--venue", "binance", "--data", tmp_path / "copy")

    assert late(root, "quotes") == late(tmp_path / "copy", "quotes") == [(12_000, 15_001)]


def test_an_export_from_amid_a_backlog_takes_the_baseline_along(root, tmp_path):
    script = Delayed()
    script.stream(10_100, 20_000, lag=5000)
    script.load(root)

    options = "--format", "capture", "--start", "2024-12-31T23:50:20Z", "--out", tmp_path / "a.jsonl"
    booktape("export", script.market, "--data", root, *options)
    booktape("import", tmp_path / "a.jsonl", "--venue", "binance", "--data", tmp_path / "copy")

    assert late(tmp_path / "copy") == [(20_000, 25_000)]


@pytest.mark.parametrize("data", ["", "-5", "1.5", "9" * 30])
def test_a_late_line_without_a_length_of_time_is_refused(root, data):
    script = Delayed()
    script.add("late", data)

    assert "needs whole nanoseconds" in script.load(root, code=1).stderr


def test_no_instant_at_which_the_book_was_seconds_behind_is_left_unflagged(root):
    dice, script, stamped, delays = random.Random(1), Delayed(), 10_000, []
    sent = stamped
    for _ in range(500):
        sent += dice.choice([1, 10, 100, 1000])
        stamped = max(stamped + 1, sent + dice.choice([0] * 20 + [700, 1500, 6000]))
        script.send(sent, stamped)
        delays.append((sent, stamped))

    script.load(root, "--segment", "1m")

    spans = late(root)
    stale = [(sent + 1200, stamped) for sent, stamped in delays if stamped > sent + 1200]
    assert stale and all(any(a <= start and end <= b for a, b in spans) for start, end in stale)
    assert not any(a < stamped <= b for a, b in spans for sent, stamped in delays if stamped - sent < 400)
    booktape("verify", "--data", root)


def test_a_journal_of_the_first_rules_is_not_flagged_until_it_is_rebuilt(root, tmp_path, monkeypatch):
    script = Delayed()
    script.stall()
    with monkeypatch.context() as patch:
        patch.setattr("booktape.imports.importer.RULES", 1)
        script.load(root)

    assert json.loads(booktape("verify", "--data", root, "--json").stdout)["problems"] == []
    booktape("build", "--data", root, "--out", tmp_path / "new")

    assert (late(root), late(tmp_path / "new")) == ([], near((10_100, 14_029)))


def test_bybit_catching_a_new_subscriber_up_is_not_late(root):
    """It sends a snapshot that is two seconds old, and then the diffs since."""
    booktape("import", real_capture("bybit/linear_20260809"), "--venue", "bybit-linear", "--data", root)

    assert {row["clock_suspect"] for row in naive.rows(root, "quality")} == {False}
