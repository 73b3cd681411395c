"""Generations of markets come and go under a glob, and the recorder keeps nothing of the old ones."""

import asyncio
import gc
import time
from types import FunctionType, ModuleType

from booktape.live.builds import BackgroundBuilds
from booktape.live.spooling import Spools
from support import naive
from support.captures import T0
from support.recording import feed, recording, status_of, write_config
from support.skipping_clock import run_skipping
from support.stand_ins.polymarket import Polymarket, token

GENERATIONS = [[token(2 * number), token(2 * number + 1)] for number in range(5)]


def texts_held_by(*roots):
    """Each with its holders, in whatever container. Spools are left out, since they go with their build."""
    seen, waiting, texts = set(), [(each, "") for each in roots], set()
    while waiting:
        each, holder = waiting.pop()
        if isinstance(each, str):
            texts.add((each, holder))
        elif id(each) in seen:
            continue
        elif isinstance(each, dict):
            waiting += ((part, holder) for part in (*each, *each.values()))
        elif isinstance(each, list | tuple | set) or (
            type(each).__module__.startswith("booktape")
            and not isinstance(each, type | ModuleType | FunctionType | Spools)
        ):
            waiting += ((part, f"{holder}/{type(each).__name__}") for part in gc.get_referents(each))
        seen.add(id(each))
    return texts


def test_nothing_is_kept_of_old_generations_and_none_raises_an_alarm(root, monkeypatch, logged):
    server = Polymarket([*(each for pair in GENERATIONS for each in pair), token(99)], depth=3)
    server.slugs = {number: f"btc-updown-{number}" for number in range(len(GENERATIONS))}
    monkeypatch.setattr("booktape.pipeline.pipeline.MAX_DELISTED", 2)
    monkeypatch.setattr(BackgroundBuilds, "run", lambda self: asyncio.Event().wait())  # It starts processes.

    async def live():
        start = T0 - int(time.monotonic() * 1e9)

        def wall():
            return start + int(time.monotonic() * 1e9)

        monkeypatch.setattr(time, "time_ns", wall)
        server.listed = [*GENERATIONS[0], server.refused]
        async with server.running():
            wanted = feed(server, "btc-updown-*", channels=server.channels)
            config = write_config(root, wanted, segment="1m", listing_every="10s")
            async with recording(config, wall) as recorder:
                for number, pair in enumerate(GENERATIONS):
                    server.closed = [each for old in GENERATIONS[:number] for each in old]
                    server.listed = [*pair, server.refused]
                    await asyncio.sleep(15)
                    assert recorder.summary() == "2 of 2 books in sync"
                    server.trade(pair[0], 1)
                    server.lose_a_book_message(pair[1])
                    await asyncio.sleep(5)
                    status = await status_of(recorder)
                    assert status.problems == [] and len(status.markets) == 2
                for _ in range(8):  # Until a new segment has begun.
                    for each in pair:
                        server.change(each, server.book(each)[0][:1], [])
                    await asyncio.sleep(10)
                collectors = recorder.collectors.values()
                return texts_held_by(recorder.resources.pipeline, recorder.observer, *collectors)

    held = run_skipping(live())

    holders = [{holder for text, holder in held for each in pair if each in text} for pair in GENERATIONS]
    assert holders[:3] == [set()] * 3
    assert len(holders[3]) == 1 and len(holders[4]) > 5  # The history of the last delisted ones stays.
    alarms = {line["event"] for line in logged if line["log_level"] in ("warning", "error")}
    assert {alarm for alarm in alarms if "will be built" not in alarm} == {"book invalid"}
    for first, second in GENERATIONS[:-1]:
        assert naive.end_reasons(root, f"polymarket:{first}") == ["delisted"]
        assert naive.end_reasons(root, f"polymarket:{second}") == ["cross-check-failed", "delisted"]
