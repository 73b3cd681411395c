"""The real recorder in the test's own event loop, which spares a process."""

import asyncio
import json
import time
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from booktape.config.reader import load_config
from booktape.daemon.disk import measure_disk
from booktape.daemon.inspection import inspect_recorder
from booktape.live.recorder import open_recorder
from booktape.pipeline import Pipeline
from booktape.segments.building import build_outstanding, stage
from booktape.venues import get_venue
from booktape_storage.files.layout import list_segments
from booktape_storage.files.manifest import decode_manifest
from support.stand_ins.rest_limits import REST_LIMITS


def write_config(root, *feeds, segment="1d", **recorder):
    """A config file beside `root`. Feeds are dicts; other keywords go under [recorder]."""
    recorder = {"backfill": False, **recorder}  # It starts a process after each gap.
    sections = [("[storage]", {"path": str(root), "segment": segment}), ("[recorder]", recorder)]
    lines = []
    for title, values in [*sections, *(("[[feed]]", feed) for feed in feeds)]:
        lines += [title, *(f"{key} = {json.dumps(value)}" for key, value in values.items())]
    path = root.with_name(f"{root.name}.toml")
    path.write_text("\n".join(lines) + "\n")
    return path


def feed(server, *symbols, venue=None, channels=("book", "trades"), **keys):
    urls = {"ws_url": server.ws_url, "rest_url": server.rest_url}
    venue = venue or getattr(server, "venue", "oxfun")
    return {"venue": venue, "symbols": list(symbols), "channels": list(channels), **urls, **keys}


def hurry(monkeypatch, venue, **limits):
    """Shorten the real venue's pauses. A larger `rest_weight` lifts the stand-in's limit too."""
    kind = type(get_venue(venue))
    if venue in REST_LIMITS and limits.get("rest_weight", 0) > kind.limits.rest_weight:
        monkeypatch.setattr(REST_LIMITS[venue], "rules", lambda self, path, query: [])
    quick = {"send_interval": 0.01, "connect_interval": 0.01, "reconnect_delay": 0.05}
    quick |= {"shared_send_interval": 0, **limits}
    monkeypatch.setattr(kind, "limits", replace(kind.limits, **quick))


@asynccontextmanager
async def recording(config_file, wall=time.time_ns, build=True):
    """Yields the running `Recorder`. Afterwards all that it received is in Parquet, if `build`."""
    config = load_config(config_file)
    with open_recorder(config, wall) as recorder:
        running = asyncio.create_task(recorder.run())
        try:
            yield recorder
        finally:
            recorder.resources.stopping.set()
            await running
    if build:
        spools = await recorder.spools.unbuilt()
        assert build_outstanding(config.root, wait_for=recorder.name, spools=spools)[1] == []
        assert_same_as_from_the_journal(config.root)


def assert_same_as_from_the_journal(root):
    """The files that were written live are, byte for byte, those that a build would make."""
    for segment in list_segments(root):
        if (root / segment.manifest_path).exists():
            with TemporaryDirectory() as folder:
                _, staged = stage(root / segment.journal_path, segment, Pipeline(), Path(folder))
            manifest = decode_manifest((root / segment.manifest_path).read_bytes(), root)
            assert manifest.files == [entry for _, entry in staged]


class Clock:
    """The time of day, for a test to set."""

    def __init__(self, now):
        self.offset = now - time.time_ns()

    def __call__(self):
        return time.time_ns() + self.offset


async def status_of(recorder):
    return await inspect_recorder(recorder, measure_disk(recorder.resources.config.root, 0), 0)


async def until(condition, timeout=45):
    async with asyncio.timeout(timeout):
        while not (value := condition()):
            await asyncio.sleep(0.01)
    return value


def position(recorder, market):
    """The number of the market's live book; None while it is unknown."""
    found = recorder.resources.pipeline.market(market)
    return found and found.sync.position


async def in_sync(recorder, *markets):
    """Wait until each book is known, and has moved on since."""
    await recorder.resources.stamper.validated()  # Or a frame from before the call could pass for news.
    for market in markets:
        first = await until(lambda market=market: position(recorder, market))
        await until(lambda market=market, first=first: (position(recorder, market) or 0) > first)


@asynccontextmanager
async def trading(*stand_ins):
    """Their markets move on by themselves."""

    async def trade():
        while True:
            await asyncio.sleep(0.03)
            for server in stand_ins:
                server.step()

    task = asyncio.create_task(trade())
    try:
        yield
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task
