"""A disk that is slow, full, or refuses builds."""

import errno
import threading

import pytest

from booktape_storage.files import durable
from support import naive
from support.binance import Binance
from support.recording import feed, hurry, in_sync, recording, until, write_config
from support.truth import TrueMarket, assert_true_books


@pytest.fixture
def disk(monkeypatch):
    """`trouble` is None, "hangs" or "full"."""

    class Disk:
        trouble = None
        released = threading.Event()

    def write_at(*args, write=durable.write_at):
        if Disk.trouble == "hangs":
            Disk.released.wait()
        if Disk.trouble == "full":
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*args)

    hurry(monkeypatch, "binance")
    monkeypatch.setattr(durable, "write_at", write_at)
    yield Disk
    Disk.released.set()


async def test_a_short_hang_loses_nothing_and_delays_no_stamp(root, disk):
    market = TrueMarket("A")
    async with Binance([market], 0.005).running() as server:
        async with recording(write_config(root, feed(server, "A"))) as recorder:
            await in_sync(recorder, "binance:A")
            disk.trouble = "hangs"
            await until(lambda: recorder.writer.blocked_for > 1)
            released, last_number = (
                recorder.resources.stamper.wall(),
                recorder.resources.pipeline.market("binance:A").sync.seq,
            )
            disk.released.set()

    assert_true_books(root, "binance", market)
    assert naive.end_reasons(root, "binance:A") == ["shutdown"]
    assert all(s.ts <= released for s in naive.steps(root, "binance:A") if s.seq and s.seq <= last_number)


async def test_a_hang_and_then_a_full_disk_bound_the_queue_and_make_a_gap_of_our_own(root, disk, logged):
    market = TrueMarket("A")
    async with Binance([market], 0.002).running() as server:
        async with recording(write_config(root, feed(server, "A"), max_queue="50kB")) as recorder:
            await in_sync(recorder, "binance:A")
            disk.trouble = "hangs"
            await until(lambda: recorder.appender.lost_records)
            queued, lost = recorder.writer.queued_bytes, recorder.appender.lost_records
            disk.trouble = "full"
            disk.released.set()
            await until(lambda: recorder.writer.error and recorder.appender.lost_records > lost + 300)
            await (await next(iter(server.clients)).ping())
            assert recorder.writer.queued_bytes == queued
            disk.trouble = None
            await until(lambda: not (recorder.appender.dropping or recorder.appender.behind))
            await until(lambda: recorder.resources.pipeline.market("binance:A").channels["trades"].is_open)
            await in_sync(recorder, "binance:A")

    assert_true_books(root, "binance", market)
    for channel in ("book", "trades"):
        assert naive.end_reasons(root, "binance:A", channel)[0] == "recorder-overflow"
    stored = [int(row["trade_id"]) for row in naive.rows(root, "trades")]
    counted = sum(row["missing_trades"] or 0 for row in naive.intervals(root, "binance:A", "trades"))
    assert counted == stored[-1] - stored[0] + 1 - len(stored) > 0
    kinds = [step.kind for step in naive.steps(root, "binance:A") if step.kind != "delta"]
    assert kinds == ["snapshot", "invalid", "snapshot", "invalid"]
    assert (server.connects, len(server.requests)) == (1, 2)
    assert any("No space left" in line.get("error", "") for line in logged)


async def test_a_build_that_fails_is_reported_and_retried_while_capture_goes_on(root, monkeypatch, logged):
    hurry(monkeypatch, "binance")
    root.mkdir()
    (root / "book").write_text("in the way")
    market = TrueMarket("A")
    async with Binance([market]).running() as server:
        async with recording(write_config(root, feed(server, "A"), segment="1s")) as recorder:
            builds = recorder.builds
            await until(lambda: builds.failures)
            assert builds.backlog > 0
            (root / "book").unlink()
            await until(lambda: not builds.failing)

    assert any(line["event"].startswith("a build failed") for line in logged)
    assert naive.end_reasons(root, "binance:A") == ["shutdown"]
    assert_true_books(root, "binance", market)
