"""The event loop stands still while subscriptions change, so that work must not be quadratic."""

import sys

from booktape.config.reader import load_config
from booktape.live.collector import Collector, MarketPlan
from booktape.live.recorder import open_recorder
from support.recording import write_config


def lines_run(work, *args):
    count, before = 0, sys.gettrace()

    def trace(frame, event, arg):
        nonlocal count
        count += 1
        return trace if "/live/" in frame.f_code.co_filename else None

    sys.settrace(trace)
    try:
        work(*args)
    finally:
        sys.settrace(before)
    return count


async def work_to_add_and_halve(root, count):
    urls = {"ws_url": "ws://127.0.0.1:1", "rest_url": "http://127.0.0.1:1"}
    config = load_config(write_config(root, {"venue": "coinbase", "symbols": ["A-B"], **urls}))
    (feed,) = config.feeds
    plans = [
        MarketPlan([feed], {f"S{n}-B": [feed.selection] for n in range(k)}, []) for k in (count, count // 2)
    ]
    with open_recorder(config) as recorder:
        collector = recorder.collectors[feed.endpoint] = Collector(recorder.resources, feed.endpoint)
        work = [lines_run(collector.apply, plan) for plan in plans]
        await recorder._stop()  # Before any task has begun, so nothing connects.
    return work


async def test_four_times_the_markets_take_four_times_the_work(tmp_path):
    few = await work_to_add_and_halve(tmp_path / "few", 150)
    many = await work_to_add_and_halve(tmp_path / "many", 600)

    assert [round(large / small) for small, large in zip(few, many, strict=True)] == [4, 4]
