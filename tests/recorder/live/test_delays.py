"""A recorder that is stopped, or sent more than it can take, says so in `quality` and in its health."""

import asyncio
import json
import os
import signal
import time
from contextlib import contextmanager

import httpx
from prometheus_client.parser import text_string_to_metric_families
from websockets.frames import Frame, Opcode

from booktape.live.delays import DelayDetector
from support import naive
from support.binance import Binance
from support.captures import SECOND
from support.commands import Daemon, booktape, wait_until
from support.recording import feed, recording, until, write_config
from support.serving import in_background
from support.truth import TrueMarket

WARNING = "s late in the last minute: binance#1"
# With the usual room, a flood would need some 200,000 more frames to back up into the socket.
LITTLE_ROOM = "from booktape.segments import appending; appending.MAX_WAITING >>= 6"


@contextmanager
def recorder(root, server, *channels, prelude=None):
    """Yields the process, and the address of its health port."""
    config = write_config(root, feed(server, "A", channels=channels), min_free="1MB")
    with Daemon(root.parent, "record", "--config", config, "--health", 0, prelude=prelude) as daemon:
        daemon.wait_for("connected")
        yield daemon, daemon.wait_for("serving health")[0]["url"]
        daemon.stop()


def metric(url, name):
    families = text_string_to_metric_families(httpx.get(f"{url}/metrics", timeout=60).text)
    return next(s.value for family in families for s in family.samples if s.name == f"booktape_{name}")


def quote(number):
    """Binance spot gives a quote no time."""
    data = {"u": number, "s": "A", "b": "1", "B": "1", "a": "2", "A": "1"}
    return json.dumps({"stream": "a@bookTicker", "data": data})


async def send_quote(server, number):
    """Returns once the recorder has it."""
    server.send("a@bookTicker", quote(number))
    (client,) = server.clients
    await (await client.ping())


def test_a_stopped_recorder_flags_the_time_that_it_missed_and_warns(root):
    server = Binance([TrueMarket("A")])
    with in_background(server.running()) as call, recorder(root, server, "book") as (daemon, url):
        daemon.wait_for("book in sync")
        call(send_quote, server, 0)
        os.kill(daemon.process.pid, signal.SIGSTOP)
        os.waitpid(daemon.process.pid, os.WUNTRACED)
        stopped = time.time_ns()
        time.sleep(2)
        continued = time.time_ns()
        os.kill(daemon.process.pid, signal.SIGCONT)

        wait_until(lambda: metric(url, "late_seconds") >= 2)
        assert WARNING in httpx.get(f"{url}/healthz", timeout=60).text
        wait_until(lambda: httpx.get(f"{url}/healthz", timeout=60).status_code == 200)
        assert WARNING in " ".join(booktape("status", "--url", url).stdout.split())
        daemon.wait_for("frames are stamped late")

        def is_on_time():
            before = metric(url, "late_frames_total"), metric(url, "frames_total")
            wait_until(lambda: metric(url, "frames_total") > before[1] + 5)
            return metric(url, "late_frames_total") == before[0]

        wait_until(is_on_time)

    spans = naive.suspect(root, "binance:A")
    assert any(start <= stopped and continued < end for start, end in spans)
    assert any(not r["clock_suspect"] and r["ts_end"] > continued for r in naive.intervals(root, "binance:A"))
    assert naive.end_reasons(root, "binance:A") == ["shutdown"]
    booktape("verify", "--data", root)


async def flood(server, done):
    """Sends whenever the socket has room, which is more than any machine can take."""
    (client,), burst = server.clients, Frame(Opcode.TEXT, quote(1).encode()).serialize(mask=False) * 5000
    while not done:
        client.transport.write(burst)
        await client.drain()
        await asyncio.sleep(0)


def test_a_backlog_is_flagged_and_warned_of_though_the_venue_gives_no_times(root):
    server, done = Binance([TrueMarket("A")], interval=3600), []
    with (
        in_background(server.running()) as call,
        recorder(root, server, "quotes", prelude=LITTLE_ROOM) as (daemon, url),
    ):
        call(send_quote, server, 0)
        flooding = call(asyncio.create_task, flood(server, done))
        daemon.wait_for("frames are stamped late")
        done.append(time.time_ns())
        call(asyncio.wait, [flooding])
        call(send_quote, server, 2)

        assert WARNING in httpx.get(f"{url}/healthz", timeout=60).text

    assert any(start < done[0] for start, _ in naive.suspect(root, "binance:A", "quotes"))
    assert naive.end_reasons(root, "binance:A", "quotes") == ["shutdown"]
    booktape("verify", "--data", root)


def test_a_backlog_counts_after_a_second_or_at_once_if_a_stall_left_it():
    detector, backlog = DelayDetector(), [None]

    def waited(quarter, backlog_since=None):
        backlog[0] = backlog_since and backlog_since * SECOND // 4
        detector.tick(now := quarter * SECOND // 4)
        return [length / SECOND for _, _, length in detector.delays(now)]

    with detector.watching("venue", "one", 0, lambda: backlog[0]):
        assert [waited(quarter, 1) for quarter in range(1, 7)] == [[], [], [], [], [], [1.25]]
        assert waited(7) == waited(8) == []
        with detector.watching("venue", "opened after the stall", 6 * SECOND, lambda: None):
            assert (waited(24), waited(25, 24), waited(26)) == ([4], [4.25], [])
        detector.stop_ticking()
        assert list(detector.delays(100 * SECOND)) == []


async def test_a_stall_before_the_first_timer_counts_too(root, monkeypatch):
    monkeypatch.setattr("booktape.live.recorder.TICK", 3600)
    async with Binance([TrueMarket("A")], interval=3600).running() as server:
        async with recording(write_config(root, feed(server, "A", channels=["quotes"]))) as running:
            market = await until(lambda: server.clients and running.resources.pipeline.market("binance:A"))
            await send_quote(server, 0)
            await until(lambda: "quotes" in market.channels)
            time.sleep(1.1)
            await send_quote(server, 1)

    assert naive.suspect(root, "binance:A", "quotes")
