"""`quality`, `report` and `merge` measure alike, and blame a recorder only for what it missed."""

import json
import re
from itertools import groupby

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from booktape_book.times import DAY, date_of
from booktape_storage.files.layout import SegmentId
from booktape_storage.schemas import SCHEMAS
from support.captures import MIDNIGHT, SECOND, BinanceScript
from support.commands import booktape
from support.sites import as_json, verified

HOUR = 3600 * SECOND
FLAGS = dict.fromkeys(("partial", "clock_suspect", "event_time_suspect"), False)


def at(hours):
    return MIDNIGHT + round(hours * HOUR)


def interval(start, end, reason, **columns):
    times = {"ts_start": at(start), "ts_end": at(end), "ts_recv": at(end) - (start < end)}
    return {**FLAGS, **times, "source": "a", "checks": "sequence", "end_reason": reason, **columns}


def empty(hour, reason):
    return interval(hour, hour, reason)


def seals(start, end, segment=0.25):
    """What a recorder writes during a halt, at the end of each segment after `start` and up to `end`."""
    times = range(at(start + segment) - 1, at(end), round(segment * HOUR))
    return [{**empty(0, "halted"), "ts_start": ts, "ts_end": ts, "ts_recv": ts} for ts in times]


def write(root, symbol, *rows, channel="book"):
    for _, grouped in groupby(rows, lambda row: date_of(row["ts_recv"])):
        day = [{**row, "channel": channel} for row in grouped]
        path = root / SegmentId(day[0]["ts_recv"], "a").table_path("quality", f"binance:{symbol}")
        path.parent.mkdir(parents=True)
        pq.write_table(pa.Table.from_pylist(day, SCHEMAS["quality"]), path)


def nightly(root, day, *more, code=0):
    """The command of deploy/booktape-quality@.service, for the day that many after 2025-01-01."""
    dates = "--start", date_of(MIDNIGHT + day * DAY), "--end", date_of(MIDNIGHT + (day + 1) * DAY)
    result = booktape("quality", "--data", root, *dates, "--min-coverage", 99, "--json", *more, code=code)
    return json.loads(result.stdout)


def gap_hours(day):
    return [(round(gap["seconds"] / 3600, 6), gap["reason"]) for gap in day["gaps"]]


def report(root, *more):
    """The figures of the headline, and the page."""
    booktape("report", "--data", root, "--out", out := root.with_name("report.html"), *more)
    return dict(re.findall("<dt>(.*?)</dt><dd>(.*?)</dd>", out.read_text())), out.read_text()


def table(*arguments):
    return [" ".join(line.split()) for line in booktape(*arguments).stdout.splitlines()]


def test_time_that_is_both_partial_and_late_is_unusable_once(root):
    write(
        root,
        "A",
        interval(0, 12, "continues"),
        interval(12, 15, "continues", partial=True),
        interval(15, 18, "continues", partial=True, clock_suspect=True),
        interval(18, 24, "shutdown", clock_suspect=True),
    )
    (day,) = nightly(root, 0, "--min-usable", 50)
    assert (day["coverage"], day["usable"], day["usable_seconds"]) == (1, 0.5, 12 * 3600)
    assert day["late_seconds"] == day["clock_suspect_seconds"] == 9 * 3600
    assert "below 51% usable time" in booktape("quality", "--data", root, "--min-usable", 51, code=1).stderr
    assert table("quality", "--data", root)[2].startswith("binance:A 2025-01-01 100.00% 50.00%")


@pytest.mark.parametrize("segment", [1 / 60, 0.25, 2])
def test_a_halt_counts_against_nothing_and_is_shown(root, segment):
    write(root, "A", interval(0, 18, "halted"), *seals(18, 54, segment), interval(54, 72, "shutdown"))

    days = [day for number in range(3) for day in nightly(root, number, "--min-usable", "100%")]

    assert [(day["coverage"], day["gaps"], day["halted_seconds"] / 3600) for day in days] == [
        (1, [], hours) for hours in (6, 24, 6)
    ]
    assert "binance:A 2025-01-02 halted halted" in "\n".join(table("quality", "--data", root))


@pytest.mark.parametrize("segment", [1 / 60, 0.25, 2])
def test_a_halt_excuses_a_dead_recorder_for_one_segment_only(root, segment):
    before, after = seals(4, 10, segment), [empty(20, "halted"), *seals(20, 22, segment)]
    write(root, "A", interval(0, 4, "halted"), *before, *after, interval(22, 24, "shutdown"))

    (day,) = nightly(root, 0, code=1)

    assert gap_hours(day) == [(round(10 - segment, 6), "not-built")]
    assert day["coverage"] == pytest.approx(6 / (16 - segment))


@pytest.mark.parametrize("reason", ["no-snapshot", "shutdown"])
def test_a_halt_ends_at_a_row_with_another_reason(root, reason):
    rows = interval(0, 4, "halted"), *seals(4, 6), empty(6.1, reason), interval(9, 24, "shutdown")
    write(root, "A", *rows)

    (day,) = nightly(root, 0, code=1)

    assert gap_hours(day) == [(2.9, reason)] and day["halted_seconds"] == 2.1 * 3600


@pytest.mark.parametrize(("hours", "gaps"), [(0.01, []), (2, [(2, "shutdown")])])
def test_a_quick_restart_is_part_of_a_halt_but_a_long_stop_is_not(root, hours, gaps):
    restart = empty(6.1, "shutdown"), empty(6.1 + hours, "halted")
    write(root, "A", empty(0, "halted"), *seals(0, 6), *restart, *seals(6 + int(hours), 24))

    (day,) = nightly(root, 0, code=1 if gaps else 0)

    assert gap_hours(day) == gaps


def test_a_merge_keeps_halts_and_how_they_end(root):
    rows = interval(0, 4, "halted"), *seals(4, 6), empty(6.1, "shutdown"), interval(9, 24, "shutdown")
    write(root, "A", *rows, channel="trades")
    theirs = ({**row, "source": "b"} for row in (empty(5, "halted"), *seals(5, 7)))
    write(other := root.with_name("other"), "A", *theirs, channel="trades")

    merged = as_json("merge", root, other, "--out", out := root.with_name("merged"))

    (day,) = nightly(out, 0, code=1)
    assert day["halted_seconds"] == pytest.approx(3.25 * 3600)
    assert merged["channels"][0]["after"]["coverage"] == day["coverage"] == pytest.approx(19 / 20.75)
    verified(out)


def test_listings_and_delistings_raise_no_alarm(root):
    write(root, "KEPT", interval(0, 72, "shutdown"))
    write(root, "NEW", interval(36, 72, "shutdown"))
    write(root, "OLD", interval(0, 12, "delisted"))
    write(root, "HALTED", interval(0, 12, "halted"), *seals(12, 30), empty(30.1, "delisted"))

    assert [sorted(day["market"][8:] for day in nightly(root, number)) for number in range(3)] == [
        ["HALTED", "KEPT", "OLD"],
        ["HALTED", "KEPT", "NEW"],
        ["KEPT", "NEW"],
    ]
    nightly(root, 2, "binance:OLD", code=1)


@pytest.mark.parametrize(
    "rows",
    [
        [interval(0, 20, "crash"), interval(50, 72, "shutdown")],
        [interval(0, 20, "continues")],
        [interval(0, 20, "halted"), *seals(20, 22)],
        [interval(0, 20, "shutdown"), empty(21, "no-snapshot"), empty(30, "no-snapshot")],
    ],
)
def test_a_dead_day_fails_the_check_beside_a_healthy_market(root, rows):
    write(root, "KEPT", interval(0, 72, "shutdown"))
    write(root, "DEAD", *rows)

    assert [(day["market"], day["coverage"]) for day in nightly(root, 1, code=1)] == [
        ("binance:DEAD", 0),
        ("binance:KEPT", 1),
    ]


def test_a_recorder_that_started_late_fails_the_check(root):
    write(root, "A", interval(6, 24, "shutdown"))
    write(root, "B", interval(7, 24, "shutdown"))

    assert [day["coverage"] for day in nightly(root, 0, code=1)] == [17 / 24, 18 / 24]


def brief_recording(symbol, start, seconds):
    script = BinanceScript(symbol, start=start - SECOND)
    script.start(at=start)
    script.diff(2, [(99, 1)], at=start + seconds * SECOND - 1)
    return script


def test_the_day_of_the_installation_can_be_skipped_but_no_later_one(root, tmp_path):
    brief_recording("A", at(12), 5).load(root)
    nightly(root, 0, code=1)
    for day in (-1, 0):
        nightly(root, day, "--skip-first-day")
    nightly(root, 1, "--skip-first-day", code=1)
    said = booktape("quality", "--data", root, "--min-coverage", 99, "--skip-first-day").stdout
    assert "began on 2025-01-01" in said

    # The day after does not become the first when the first is pruned.
    brief_recording("A", at(36), 5).load(root)
    booktape("archive", root, tmp_path / "archive", "--prune", "--keep-days", "0")
    brief_recording("B", at(37), 5).load(root)
    assert nightly(root, 1, "--skip-first-day", code=1)


def test_a_retired_market_stays_retired_after_its_last_day_is_pruned(root, tmp_path):
    brief_recording("OLD", at(-30), 5).load(root)
    booktape("archive", root, tmp_path / "archive", "--prune", "--keep-days", "0")
    write(root, "KEPT", interval(0, 24, "shutdown"))
    write(root, "QUIET", {**empty(-30, "delisted"), "ts_recv": at(-1)}, channel="trades")
    (root / "book/venue=binance/symbol=PRUNED-BY-THE-RELEASE").mkdir(parents=True)

    assert [day["market"] for day in nightly(root, 0)] == ["binance:KEPT"]


@pytest.mark.parametrize(("status", "code"), [("delisted", 0), ("trading", 1)])
def test_a_market_with_only_a_definition_fails_the_check_unless_it_is_delisted(root, status, code):
    write(root, "KEPT", interval(0, 24, "shutdown"))
    path = root / SegmentId(at(1), "a").table_path("instruments", "binance:BARE")
    path.parent.mkdir(parents=True)
    row = {"ts_recv": at(1), "source": "a", "status": status}
    pq.write_table(pa.Table.from_pylist([row], SCHEMAS["instruments"]), path)

    assert len(nightly(root, 0, code=code)) == 1 + code


def test_days_without_a_recording_fold_into_one_line_and_stay_out_of_the_report(root):
    brief_recording("A", at(6) - 1000 * DAY, 10).load(root)
    brief_recording("A", at(6), 30).load(root)

    shown = table("quality", "--data", root)
    assert [line.partition("%")[0] for line in shown[2:5]] == [
        "binance:A 2022-04-08 to 2024-12-31 0.00",
        "binance:A 2022-04-07 100.00",
        "binance:A 2025-01-01 100.00",
    ]
    assert len(shown) == 9
    assert "999 of 1001" in booktape("quality", "--data", root, "--min-coverage", 99, code=1).stderr
    headline, page = report(root)
    assert (headline["coverage"], headline["gaps"]) == ("100.00%", "0") and "not recorded" in headline
    assert set(re.findall('class="break" style="(.*?)"', page)) == {"left:25.000%;width:0.000%"}
    assert 'left:25.00%">2025-01-01<' in page


def test_a_merge_gives_the_figures_of_quality_and_report(root):
    dying = BinanceScript(start=at(1) - SECOND)
    dying.start(limit=1, at=at(1))
    dying.diff(2, asks=[(101, 0), (105, 1)], at=at(1) + 5 * SECOND)
    dying.diff(3, [(100, 2)], at=at(1) + 10 * SECOND - 1)
    dying.diff(9)
    dying.load(root)
    trades = BinanceScript(start=at(1))
    trades.trade(1)
    trades.trade(2, at=at(1) + 30 * SECOND)
    trades.load(other := root.with_name("other"))

    book, _ = as_json("merge", root, other, "--out", out := root.with_name("merged"))["channels"]

    (day,) = as_json("quality", "--data", out)
    assert book["after"]["coverage"] == day["coverage"] == pytest.approx(1 / 3)
    assert book["after"]["usable"] == day["usable"] == pytest.approx(1 / 6)
    assert [(before["coverage"], before["gaps"]) for before in book["before"]] == [
        (day["coverage"], 0),
        (0, 0),
    ]
    assert (
        "33.33% (16.66% usable), 0 gaps, ends in sequence-gap"
        in booktape("merge", root, other, "--out", out).stdout
    )
    assert report(out)[0].items() >= {"coverage": "33.33%", "usable": "16.66%"}.items()
