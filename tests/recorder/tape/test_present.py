"""Readers of segments that are not Parquet yet, compared with the same reads after the build."""

import asyncio
import os
import pickle
import signal
import socket
import stat
import time

import pytest

import booktape
from booktape import Gap, NoTrustedBook
from booktape.live import readers, spooling
from booktape.segments.building import build_outstanding
from booktape.tape import present, recorders, unbuilt
from booktape_book.times import DAY, SECOND
from booktape_storage.files.locks import exclusive
from booktape_storage.journal.blocks import last_stamp
from booktape_storage.reading.store import Store
from booktape_storage.writing import spool
from support import naive
from support.binance import Binance
from support.commands import Daemon, wait_until
from support.recording import Clock, feed, hurry, in_sync, position, recording, until, write_config
from support.serving import in_background
from support.streams import plain
from support.truth import TrueMarket

A = "binance:A"


@pytest.fixture
def server(monkeypatch):
    hurry(monkeypatch, "binance", rest_weight=10**6)
    return Binance([TrueMarket("A")], interval=0.005)


def everything(tape, end):
    return {
        "markets": tape.markets(),
        "book_at": plain(next(e for e in tape.replay(A, end - 1, end, tables="book"))),
        "levels": list(tape.book_at(A, end - 1).bids),
        "replay": list(map(plain, tape.replay(A, None, end, tables=["book", "trades", "instruments"]))),
        "book": tape.read("book", A, None, end),
        "trades": tape.read("trades", A, None, end),
        "snapshots": tape.snapshots(A, None, end, every="20ms"),
        "bars": tape.bars(A, None, end, every="50ms"),
        "trusted": tape.trusted(A, None, end),
    }


def latest_stamp(root):
    return max(map(last_stamp, root.glob("journal/*/*.journal")), default=0)


def contents(root):
    return {path: (path.lstat().st_mtime_ns, path.lstat().st_size) for path in root.rglob("*")}


async def refuse(path, query):
    return 503, "", {}


def is_true(server, book):
    return naive.NaiveBook(book.bids, book.asks) == server.markets["A"].books[book.seq]


@pytest.mark.parametrize("way", ["spool", "no spool", "no socket"])
async def test_every_reader_gives_of_the_open_segment_what_it_will_give_of_its_files(
    root, server, monkeypatch, way
):
    monkeypatch.setattr(spool, "ROW_GROUP_ROWS", 10)
    monkeypatch.setattr(spooling, "MAX_QUEUED", -1 if way == "no spool" else 10**8)
    monkeypatch.setattr(readers, "MAX_READERS", 0 if way == "no socket" else 10)
    # Midnight ends the first segment, so the open one is on a day that has no folders yet.
    clock = Clock(time.time_ns() // DAY * DAY - SECOND // 2)
    async with server.running(), recording(write_config(root, feed(server, "A")), clock) as recorder:
        await in_sync(recorder, A)
        server.disconnect()
        await until(lambda: server.connects == 2 and clock() % DAY < DAY // 2)
        await in_sync(recorder, A)
        await until(lambda: recorder.resources.pipeline.market(A).is_trusted("trades"))
        end, trades = clock(), len(server.markets["A"].fills)
        await until(lambda: len(server.markets["A"].fills) > trades + 3)
        await (await next(iter(server.clients)).ping())
        await in_sync(recorder, A)
        proved = clock()
        await until(lambda: latest_stamp(root) > proved)
        live = await asyncio.to_thread(everything, booktape.open(root), end)
        assert not (root / "manifests" / f"date={time.strftime('%F', time.gmtime(end // SECOND))}").exists()

    assert live == everything(booktape.open(root), end)
    assert len(live["trades"]) and ("Gap", "disconnect") in {
        (event[0], event[-1]) for event in live["replay"]
    }


async def test_now_is_the_latest_book_with_its_age_until_the_feed_is_down(root):
    server = Binance([TrueMarket("A")], interval=3600)
    market = server.markets["A"]
    async with server.running(), recording(write_config(root, feed(server, "A"))) as recorder:
        while position(recorder, A) != market.number:
            server.advance(market)
            await asyncio.sleep(0.05)
        tape, asked = booktape.open(root), time.time_ns()
        book = await asyncio.to_thread(tape.book_at, A, "now")
        with pytest.raises(NoTrustedBook, match="no later message has proved it yet"):
            await asyncio.to_thread(tape.book_at, A, asked)
        server.advance(market)
        await until(lambda: position(recorder, A) == market.number)
        proved = await asyncio.to_thread(tape.book_at, A, book.at)
        server.reply = refuse
        server.disconnect()
        await until(lambda: position(recorder, A) is None)
        with pytest.raises(NoTrustedBook) as down:
            await asyncio.to_thread(tape.book_at, A, "now")
    with pytest.raises(NoTrustedBook, match="no recorder") as stopped:
        tape.book_at(A, "now")

    assert is_true(server, book) and book.seq == market.number - 1 == proved.seq
    assert book.ts_recv < asked <= book.at == book.ts_recv + book.age
    assert (down.value.reason, stopped.value.reason) == ("disconnect", "not-running")
    assert tape.book_at(A, stopped.value.before).seq == market.number


def test_a_hung_or_dead_recorder_has_no_now_and_its_journal_is_read_without_a_change(
    root, tmp_path, monkeypatch
):
    server = Binance([TrueMarket("A")], interval=0.01)
    with in_background(server.running()):
        config = write_config(root, feed(server, "A"))
        with Daemon(tmp_path, "record", "--config", config) as daemon:
            daemon.wait_for("book in sync")
            tape = booktape.open(root)
            book = tape.book_at(A, "now")
            assert is_true(server, book)
            wait_until(lambda: latest_stamp(root) > book.at + SECOND // 2)
            os.kill(daemon.process.pid, signal.SIGSTOP)
            with monkeypatch.context() as patch, pytest.raises(NoTrustedBook) as hung:
                patch.setattr(recorders, "ANSWER_TIMEOUT", 0.2)
                tape.book_at(A, "now")
    before = contents(root)
    with pytest.raises(NoTrustedBook) as dead:
        tape.book_at(A, "now")
    replayed = list(tape.replay(A))
    unbuilt._followers.clear()
    too_long = present.PresentStore(Store(root), max_bytes=0)

    assert (hung.value.reason, dead.value.reason) == ("not-running", "not-running")
    assert {event.reason for event in replayed if isinstance(event, Gap)} == {"crash"}
    assert too_long.markets() == []
    assert pickle.loads(pickle.dumps(too_long)).markets() == [A]
    assert contents(root) == before
    assert build_outstanding(root)[1] == []
    assert replayed and list(map(plain, replayed)) == list(map(plain, tape.replay(A)))


@pytest.mark.parametrize(("most_readers", "reason"), [(10, "crash"), (0, "not-built")])
async def test_a_crashed_segment_that_is_being_built_does_not_pass_for_the_present(
    root, server, monkeypatch, most_readers, reason
):
    monkeypatch.setattr(readers, "MAX_READERS", most_readers)
    async with server.running():
        config = write_config(root, feed(server, "A"))
        async with recording(config, build=False) as recorder:
            await in_sync(recorder, A)
            synced = time.time_ns()
            await until(lambda: latest_stamp(root) > synced)
            journal = max(root.glob("journal/*/*.journal"))
            unsealed = journal.read_bytes()
        journal.write_bytes(unsealed)
        server.reply = refuse
        with exclusive(journal, wait=True):
            async with recording(config, build=False):
                await until(lambda: server.connects == 2)
                restarted = time.time_ns()
                await until(lambda: latest_stamp(root) > restarted)
                with pytest.raises(NoTrustedBook) as refusal:
                    await asyncio.to_thread(booktape.open(root).book_at, A, "now")

    assert refusal.value.reason == reason


@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o666), (0o027, 0o660), (0o077, 0o600)])
async def test_whoever_may_read_the_files_may_connect_however_long_the_path(tmp_path, server, umask, mode):
    root, usual = tmp_path / ("long" * 40) / "data", os.umask(umask)
    try:
        root.parent.mkdir()
        async with server.running(), recording(write_config(root, feed(server, "A"))) as recorder:
            await in_sync(recorder, A)
            (folder,) = recorders.recorder_folders(Store(root))
            assert stat.S_IMODE((folder.path / ".socket").stat().st_mode) == mode
            connection = await asyncio.to_thread(recorders.RecorderConnection.ask, folder, A)
            with pytest.raises(OSError, match="Bad file descriptor"):
                os.write(connection.spools[0].fileno(), b"x")
    finally:
        os.umask(usual)

    assert not (folder.path / ".socket").exists()


async def test_nonsense_on_the_socket_ends_only_that_connection(root, server):
    def send(data):
        with socket.socket(socket.AF_UNIX) as client, recorders.socket_address(folder.path) as address:
            client.connect(address)
            client.sendall(data)
            return client.recv(100)

    async with server.running(), recording(write_config(root, feed(server, "A"))) as recorder:
        await in_sync(recorder, A)
        (folder,) = recorders.recorder_folders(Store(root))
        other_version = recorders.encode_message(recorders.Question(0, A))
        for data in (
            b"GET / HTTP/1.1\r\n\r\n",
            b"\x01\x00\x00\x00\xc1",
            b"\x01\x00\x00\x00\x01",
            other_version,
        ):
            assert await asyncio.to_thread(send, data) == b""
        assert is_true(server, await asyncio.to_thread(booktape.open(root).book_at, A, "now"))
