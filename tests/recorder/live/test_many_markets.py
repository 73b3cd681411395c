"""Work on all markets must not be quadratic, and must let the event loop run in between."""

import sys
from contextlib import suppress

import pytest

from booktape.config.reader import load_config
from booktape.daemon.disk import measure_disk
from booktape.daemon.inspection import inspect_recorder
from booktape.live.collector import Collector, MarketPlan
from booktape.live.recorder import open_recorder
from support.recording import write_config


@pytest.fixture(autouse=True)
def shortest_slices(monkeypatch):
    monkeypatch.setattr("booktape.live.pacing.SLICE", 0)


def lines_run(work):
    """In each of a coroutine's slices. It is driven by hand, so no other task runs."""
    counts, before = [0], sys.gettrace()

    def trace(frame, event, arg):
        counts[-1] += 1
        return trace

    def on_call(frame, event, arg):
        counts[-1] += 1
        path = frame.f_code.co_filename
        return trace if "/live/" in path or "/daemon/" in path else None

    sys.settrace(on_call)
    try:
        with suppress(StopIteration):
            while work.send(None) is None:
                counts.append(0)
            pytest.fail("it waits for something else than its next slice")
    finally:
        sys.settrace(before)
    return counts


async def work_on(root, count):
    urls = {"ws_url": "ws://127.0.0.1:1", "rest_url": "http://127.0.0.1:1"}
    config = load_config(write_config(root, {"venue": "coinbase", "symbols": ["A-B"], **urls}))
    (feed,) = config.feeds
    plans = [
        MarketPlan([feed], {f"S{n}-B": [feed.selection] for n in range(k)}, []) for k in (count, count // 2)
    ]
    with open_recorder(config) as recorder:
        collector = recorder.collectors[feed.endpoint] = Collector(recorder.resources, feed.endpoint)
        jobs = (
            collector.apply(plans[0]),
            collector.subscriptions.check_liveness(),
            inspect_recorder(recorder, measure_disk(root, 0), 0),
            collector.apply(plans[1]),
        )
        work = list(map(lines_run, jobs))
        await recorder._stop()  # Before any task has begun, so nothing connects.
    return work


async def test_four_times_the_markets_take_four_times_the_work_in_short_slices(tmp_path):
    few = await work_on(tmp_path / "few", 150)
    many = await work_on(tmp_path / "many", 600)

    assert [round(sum(large) / sum(small)) for small, large in zip(few, many, strict=True)] == [4] * 4
    assert all(max(slices) < sum(slices) / 4 for slices in many)
