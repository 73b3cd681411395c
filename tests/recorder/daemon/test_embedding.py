"""`booktape.record`, with real child processes. They are dear, so a test checks several things."""

import asyncio
import json
import os
import pty
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import timedelta
from decimal import Decimal
from pathlib import Path

import pytest

import booktape
from booktape import BooktapeError, UsageError
from booktape.config.reader import config_for_keywords, load_config
from booktape.simulator.exchange import SimulatedExchange
from booktape.simulator.market import SimulatedMarket
from booktape_storage.files.layout import list_segments, unbuilt_segments
from support import plug_in
from support.commands import PROJECT
from support.commands import booktape as command
from support.pages import blocks
from support.recording import until, write_config

SYMBOL = "BTC-USD-SWAP-LIN"
MARKET = f"oxfun:{SYMBOL}"
NOWHERE = {"ws_url": "ws://127.0.0.1:1", "rest_url": "http://127.0.0.1:1"}


def simulated():
    return SimulatedExchange([SimulatedMarket(SYMBOL, 1, "64000", "0.5", depth=10, number=1)], 0.03).running()


def keys_for(exchange):
    """With timeouts that a stalled machine does not reach."""
    patience = dict.fromkeys(("connect_timeout", "snapshot_timeout", "stall_after", "quiet_after"), "1h")
    return {"ws_url": exchange.ws_url, "rest_url": exchange.rest_url, **patience}


def pid_of(recorder):
    return recorder._child._process.pid


def has_ended(pid):
    with suppress(FileNotFoundError, ProcessLookupError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    return True


async def received_so_far(exchange):
    """Returns the market, which now stands still, once the recorder has read all that it sent."""
    await until(lambda: any(f"depthUpdate:{SYMBOL}" in topics for topics in exchange.clients.values()))
    market = exchange.markets.pop(SYMBOL)
    trades = market._trades
    while market._trades < trades + 5:
        exchange.advance(market)
    for client in list(exchange.clients):
        await (await client.ping())
    return market


def assert_all_built(root):
    assert list_segments(root) and not unbuilt_segments(root)
    command("verify", "--data", root)


def last_book(tape):
    book = tape.book_at(MARKET, tape.trusted(MARKET)["ts_end"][-1].value - 1)
    return list(book.bids), list(book.asks)


def test_keywords_mean_what_the_keys_of_a_file_do(root):
    feeds = [
        {"venue": "binance", "symbols": ["BTCUSDT", "ETH*"], "channels": ["book"], "book_source": "depth"},
        {"venue": "binance-usdm", "symbols": ["BTCUSDT"], "channels": ["book"], "book_source": "depth"},
    ]
    file = write_config(root, *feeds, segment="1m", name="a", shard="1/2", stall_after="1500ms")
    file.write_text(file.read_text() + "[health]\nport = 9478\n")
    markets = ("binance:BTCUSDT", "binance-usdm:BTCUSDT", "binance:ETH*")
    keys = {"channels": ("book",), "book_source": "depth", "segment": "1m", "name": "a", "shard": "1/2"}
    keys |= {"stall_after": timedelta(seconds=1.5), "depth": None, "backfill": False}

    assert config_for_keywords(markets, keys | {"data": root, "health": 9478}) == load_config(file)
    assert config_for_keywords(iter(markets), keys | {"path": root, "port": 9478}) == load_config(file)
    assert config_for_keywords(None, {"config": file}) == load_config(file)
    assert config_for_keywords(None, {"venue": "okx", "symbols": "A"}) == config_for_keywords("okx:A", {})
    changed = config_for_keywords(None, {"config": file, "name": "b", "quiet_after": "5s"})
    assert (changed.root, changed.name) == (root, "b")
    assert (changed.tuning.stall_after, changed.tuning.quiet_after) == (1.5, 5)


@pytest.mark.parametrize(
    ("markets", "keys", "complaint"),
    [
        (MARKET, {"chanels": ["book"]}, "Did you mean 'channels'"),
        (MARKET, {"segmnet": "1m"}, "Did you mean 'segment'"),
        (MARKET, {"channels": ["trade"]}, "Did you mean 'trades'"),
        (MARKET, {"segment": 60}, r"\(segment\).*not a duration"),
        (MARKET, {"depth": "5"}, "whole number"),
        (MARKET, {"log_level": "warn"}, "Did you mean 'warning'"),
        (MARKET, {"data": "s3://bucket/x"}, "local folder"),
        (MARKET, {"health": "x"}, "not an address"),
        (MARKET, {"health": 1, "port": 2}, "not both"),
        (MARKET, {"api_key": "hunter2"}, "Use api_key_env"),
        (MARKET, {"config": "x.toml"}, "either markets"),
        (None, {}, "either markets"),
        (None, {"config": "x.toml"}, "Cannot read x.toml"),
        (None, {"config": "x.toml", "depth": 5}, r"set it in the file's \[\[feed"),
        (Path("x.toml"), {}, "use config="),
        ("binanse:BTCUSDT", {}, "Did you mean 'binance'"),
        ([], {}, "at least one"),
        ([5], {}, "at least one text"),
    ],
)
def test_the_call_itself_refuses_a_bad_config(markets, keys, complaint, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UsageError, match=complaint):
        booktape.record(markets, **keys)
    assert not list(tmp_path.iterdir())


def test_nothing_runs_before_the_block(root):
    recorder = booktape.record(MARKET, data=root, **NOWHERE)
    for use in (recorder.stop, recorder.stream, lambda: recorder.tape):
        with pytest.raises(UsageError, match=r"with booktape\.record"):
            use()
    assert not root.exists()


async def test_leaving_by_an_exception_loses_nothing_and_a_second_recorder_is_refused(root):
    async with simulated() as exchange:
        with pytest.raises(ZeroDivisionError) as raised:
            async with booktape.record("oxfun:btc*", data=root, name="a", **keys_for(exchange)) as recorder:
                stream = recorder.stream()
                await anext(event async for event in stream if isinstance(event, booktape.BookUpdate))
                market = await received_so_far(exchange)
                with pytest.raises(BooktapeError, match="'a' is already running") as refused:
                    async with booktape.record(MARKET, data=root, name="a", **keys_for(exchange)):
                        pass
                raise ZeroDivisionError

    assert not isinstance(refused.value, UsageError) and not hasattr(raised.value, "__notes__")
    assert_all_built(root)
    assert last_book(recorder.tape) == market.book()
    rest = [event async for event in stream]
    book = [event.book for event in rest if isinstance(event, booktape.BookUpdate)][-1]
    assert (list(book.bids), list(book.asks)) == market.book()
    assert rest[-1].reason == "shutdown"
    recorder.stop()
    with pytest.raises(UsageError, match="started before"), recorder:
        pass


async def test_entering_refuses_an_unlisted_symbol(root):
    async with simulated() as exchange:
        recorder = booktape.record("oxfun:BTC-USD-SWAP", data=root, **keys_for(exchange))
        with pytest.raises(UsageError, match=f"does not list 'BTC-USD-SWAP'.*'{SYMBOL}'"):
            await asyncio.to_thread(recorder.__enter__)


def test_a_plug_in_is_found_and_a_death_is_reported_without_masking_the_blocks_exception(root, install):
    install(plug_in.CODE)
    with pytest.raises(KeyError) as raised, booktape.record("acme:BTC-USD", data=root, **NOWHERE) as recorder:
        stream = recorder.stream()
        os.kill(pid_of(recorder), signal.SIGKILL)
        with pytest.raises(BooktapeError, match="SIGKILL"):
            list(stream)
        raise KeyError

    with pytest.raises(BooktapeError, match=f"SIGKILL.*`booktape build --data {root}`") as failure:
        recorder.stop()
    assert raised.value.__notes__ == [str(failure.value)]


def test_a_thread_records_an_unreachable_venue_and_hears_of_a_failed_build(root, monkeypatch, capfd):
    def record():
        with booktape.record(MARKET, data=root, ws_url=NOWHERE["ws_url"], rest_url=rest_url) as recorder:
            assert "hunter2" not in Path(f"/proc/{pid_of(recorder)}/cmdline").read_text()
            (root / "manifests").write_text("in the way")

    rest_url = "http://user:hunter2@127.0.0.1:1"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd, ThreadPoolExecutor() as threads:
        systemd.bind(str(root.with_name("notify")))
        monkeypatch.setenv("NOTIFY_SOCKET", systemd.getsockname())
        with pytest.raises(BooktapeError, match=r"manifests.*booktape build"):
            threads.submit(record).result()
        with pytest.raises(BlockingIOError):
            systemd.recv(100, socket.MSG_DONTWAIT)

    log = capfd.readouterr().err
    assert "cannot fetch the listing" in log and '"info"' not in log and "hunter2" not in log


async def test_a_cancelled_start_leaves_no_recorder_behind(root):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        keys = NOWHERE | {"rest_url": f"http://127.0.0.1:{silent.getsockname()[1]}", "connect_timeout": "1h"}
        recorder = booktape.record(MARKET, data=root, **keys)
        entering = asyncio.create_task(recorder.__aenter__())
        await until(root.exists)
        entering.cancel()
        with pytest.raises(asyncio.CancelledError):
            await entering

    assert has_ended(pid_of(recorder))
    recorder.stop()


HOST = """
import gc, json, logging, os, signal, sys, time
import structlog
import booktape

def state():
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    loggers = [(each.level, each.handlers[:]) for each in (logging.root, *map(logging.getLogger, LIBRARIES))]
    collector = gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()
    process = sys.excepthook, sys.getswitchinterval(), dict(os.environ)
    return handlers, loggers, structlog.is_configured(), collector, process

def fork_that_lingers():
    if not (pid := os.fork()):
        time.sleep(300)
        os._exit(0)
    return pid

LIBRARIES = "websockets", "httpx"
signal.signal(signal.SIGINT, signal.default_int_handler)
before = state()
with booktape.record(sys.argv[1], **json.loads(sys.argv[2])) as recorder:
    if not os.fork():
        sys.exit()  # Through the end of the block.
    os.wait()
    assert state() == before and "pyarrow" not in sys.modules
    try:
        print(recorder._child._process.pid, fork_that_lingers(), flush=True)
        while True:
            time.sleep(0.01)
    except KeyboardInterrupt:
        print("interrupted", flush=True)
        input()
assert state() == before
"""


@pytest.mark.parametrize("ending", ["leaves", "is killed"])
async def test_a_host_with_forks_is_left_alone_and_its_recorder_ends_in_good_order(root, ending):
    terminal, stderr = pty.openpty()
    async with simulated() as exchange:
        keys = json.dumps({"data": str(root), "log_level": "info", **keys_for(exchange)})
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": stderr}
        with subprocess.Popen([sys.executable, "-c", HOST, MARKET, keys], process_group=0, **pipes) as host:
            try:
                child, fork = map(int, (await asyncio.to_thread(host.stdout.readline)).split())
                assert os.getpgid(child) != host.pid
                host.send_signal(signal.SIGINT)
                assert await asyncio.to_thread(host.stdout.readline) == b"interrupted\n"
                market = await received_so_far(exchange)
                if ending == "leaves":
                    os.write(host.stdin.fileno(), b"\n")
                    assert await asyncio.to_thread(host.wait, 60) == 0, os.read(terminal, 9999)
                    assert has_ended(child)
                else:
                    os.close(terminal)  # Its window is closed, so that every line of the log fails.
                    terminal = os.open(os.devnull, os.O_RDONLY)
                    host.kill()
                    await until(lambda: has_ended(child))
                assert not has_ended(fork)
            finally:
                os.killpg(host.pid, signal.SIGKILL)
                os.close(terminal)
                os.close(stderr)

    assert_all_built(root)
    assert last_book(booktape.open(root)) == market.book()


async def test_the_documented_example_stores_the_trades_that_it_prints(tmp_path, monkeypatch, capsys):
    page = (PROJECT / "docs/reference/python.md").read_text().partition("## Recording from Python")[2]
    exec(blocks(page)[0][1], example := {"booktape": booktape})
    monkeypatch.chdir(tmp_path)
    async with simulated() as exchange:
        trades = await asyncio.to_thread(example["sample"], MARKET.lower(), 3, **keys_for(exchange))

    printed, stored = list(map(Decimal, capsys.readouterr().out.split())), trades["price"].to_pylist()
    assert len(printed) == 3 and any(stored[at : at + 3] == printed for at in range(len(stored)))
