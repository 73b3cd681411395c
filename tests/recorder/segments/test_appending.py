"""Work that grows with the markets is done in steps, and changes nothing that is stored."""

import json
import random
import shutil
import threading
from contextlib import closing

import pytest

import booktape as api
from booktape.live.resume import inherit
from booktape.pipeline import Pipeline
from booktape.segments import appending
from booktape.segments.appending import SegmentAppender
from booktape.segments.building import build_outstanding
from booktape_book.events import Reason
from booktape_storage.files.layout import prepare_root
from booktape_storage.journal.blocks import read_blocks, read_records
from booktape_storage.journal.writer import BackgroundWriter, SegmentFiles
from support import naive
from support.captures import SECOND, T0, BinanceScript
from support.commands import booktape


def busy_lines(markets=20, depth=5, rounds=12):
    lines = []
    for index in range(markets):
        script = BinanceScript(f"S{index}USDT", start=T0 + index * 10**6, step=SECOND // 4)
        script.start([(1000 - n, 1) for n in range(depth)], [(1001 + n, 1) for n in range(depth)])
        for number in range(2, rounds):
            script.diff(number, bids=[(1000, number)])
            script.trade(number)
        lines += script.lines
    return sorted(lines, key=lambda line: line["t"])


def add(appender, line):
    appender.add(line["t"], line["t"], line["kind"], "binance", line.get("url", "socket"), line["data"])


def journal_files(root):
    prepare_root(root)
    return closing(SegmentFiles(root / "journal" / "test"))


def record(root, lines, dice=None):
    """With `dice`, only a few steps are taken between two records. Returns how many records had to wait."""
    waited = 0
    with journal_files(root) as files:
        appender = SegmentAppender(files, Pipeline(), 2 * SECOND, on_behind=dice and (lambda: None))
        for line in lines:
            add(appender, line)
            appender.flush()
            waited += appender.behind
            appender.work(enough=lambda: dice.random() < 0.3)
        appender.close(Reason.SHUTDOWN)
    assert build_outstanding(root)[1] == []
    return waited


@pytest.mark.parametrize("seed", range(3))
def test_records_that_come_between_the_steps_give_the_same_rows(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(appending, "STATE_INTERVAL", SECOND // 2)
    monkeypatch.setattr(appending, "STATE_SHARE", seed)
    lines = busy_lines(markets=10)

    assert record(tmp_path / "at-once", lines) == 0
    assert record(tmp_path / "in-steps", lines, random.Random(seed)) > 50

    for table in ("book", "trades", "quality"):
        assert naive.rows(tmp_path / "in-steps", table) == naive.rows(tmp_path / "at-once", table)
    for path in tmp_path.glob("in-steps/journal/*/*.journal"):
        stamps = [record[0] for record in read_records(path)]
        assert stamps == sorted(stamps)


def test_only_so_many_records_wait(root, monkeypatch):
    lines = busy_lines()[:20]  # Each is the first of a market.
    room = sum(len(line["data"]) + appending.RECORD_OVERHEAD for line in lines[11:])
    monkeypatch.setattr(appending, "MAX_WAITING", room)
    with journal_files(root) as files:
        appender = SegmentAppender(files, pipeline := Pipeline(), on_behind=lambda: None)
        for line in lines:
            add(appender, line)

    assert len(list(pipeline.markets())) == 11


def test_records_that_come_together_are_all_stamped_before_any_is_validated(root):
    lines = busy_lines(markets=3, depth=1000)
    with journal_files(root) as files:
        appender = SegmentAppender(files, pipeline := Pipeline(), on_behind=lambda: None)
        for line in lines[:3]:
            add(appender, line)
            appender.work()
        for line in lines[3:9]:
            add(appender, line)
        assert [market.sync.position for market in pipeline.markets()] == [None] * 3
        appender.work()

    assert [market.sync.position for market in pipeline.markets()] == [2] * 3


def test_no_save_begins_so_late_that_the_rotation_would_have_to_finish_it(root, monkeypatch):
    monkeypatch.setattr(appending, "STATE_SHARE", 0)
    began = {}
    for second in (40, 55):
        with journal_files(root / str(second)) as files:
            appender = SegmentAppender(files, Pipeline(), 60 * SECOND, on_behind=lambda: None)
            for at in (T0, T0 + second * SECOND):
                appender.work()
                appender.add(at, at, "sent", "binance", "socket", "{}")
            appender.work()
            appender.flush()
            began[second] = appender.behind

    assert began == {40: True, 55: False}


def test_a_state_that_is_larger_than_the_queue_loses_no_frame(root):
    """The disk takes nothing while the state is queued, as if it were still writing it."""
    lines, disk_is_ready = busy_lines(markets=10, depth=1000, rounds=6), threading.Event()

    class SlowFiles(SegmentFiles):
        def open_segment(self, state, seal):
            assert seal is None or disk_is_ready.wait(30)
            super().open_segment(state, seal)

    writer = BackgroundWriter(SlowFiles(root / "journal" / "test"), max_bytes=50_000)
    appender = SegmentAppender(writer, Pipeline(), 2 * SECOND)
    for line in lines:
        add(appender, line)
        appender.flush()
        while line["t"] < T0 + 2 * SECOND and writer.queued_bytes:
            disk_is_ready.wait(0.001)
    queued = writer.queued_bytes
    disk_is_ready.set()
    appender.close(Reason.SHUTDOWN)

    assert writer.close(30) and queued > 2 * 50_000
    assert (appender.dropping, appender.lost_records) == (False, 0)


def test_a_restart_learns_the_latest_trades_from_a_state_without_books(root, monkeypatch):
    monkeypatch.setattr(appending, "STATE_INTERVAL", SECOND)
    monkeypatch.setattr(appending, "STATE_SHARE", 3)
    with journal_files(root) as files:
        appender = SegmentAppender(files, Pipeline())
        for line in busy_lines(markets=3, depth=1000, rounds=20):
            add(appender, line)
            appender.flush()
    (path,) = root.glob("journal/test/*.journal")
    *_, light = (block for block in read_blocks(path) if block.is_light_state)
    assert light.offset > max(block.offset for block in read_blocks(path) if block.is_state)
    assert all(json.loads(line)[2]["sync"]["book"] is None for line in light.records()[0][5].split("\n")[1:])
    assert build_outstanding(shutil.copytree(root, root.with_name("whole")))[1] == []
    path.write_bytes(path.read_bytes()[light.offset :])

    state, _ = inherit(root, "test", T0)

    assert [history.trades.series["ordinary"].runs for history in state.dormant.values()] == [[[2, 19]]] * 3
    assert naive.end_reasons(root.with_name("whole"), "binance:S0USDT") == ["crash"]


def test_a_recording_that_ends_in_a_segments_last_nanosecond_can_be_replayed(root):
    script = BinanceScript()
    script.start()
    last = script.diff(2, bids=[(100, 2)], at=T0 + 10 * SECOND - 1)
    script.load(root, "--segment", "10s")

    updates = [event for event in api.open(root).replay(script.market) if isinstance(event, api.BookUpdate)]
    assert updates[-1].ts_recv == last


def test_a_diff_that_is_repeated_in_the_next_segment_gives_the_rows_that_a_build_gives(root):
    script = BinanceScript()
    script.diff(2, bids=[(100, 2)])
    script.diff(3, bids=[(100, 3)])
    script.lines[0]["data"] = f'{{"stream":"btcusdt@depth","data":{script.lines[0]["data"]}}}'
    script.ws(script.lines[0]["data"], at=T0 + 10 * SECOND)
    script.diff(4, bids=[(100, 4)])
    script.snapshot(1, [(100, 1)], [(101, 1)])
    script.load(root, "--segment", "10s")

    assert json.loads(booktape("verify", "--data", root, "--json").stdout)["derived"] == 2
