"""`booktape record` as a process: signals, kills, and a second recorder."""

import asyncio
import os
import random
import signal
import time
from itertools import groupby

import duckdb
import httpx
import pytest

from booktape_storage.journal.blocks import read_records
from support import naive
from support.binance import Binance
from support.commands import Daemon, booktape, booktape_process, wait_until
from support.recording import feed, write_config
from support.serving import in_background
from support.truth import TrueMarket, assert_true_books


def send_trades(server, numbers):
    for number in numbers:
        server.publish("a@trade", e="trade", s="A", t=number, p="1", q="1", m=True, T=time.time_ns() // 10**6)


@pytest.mark.parametrize(
    ("number", "group"), [(signal.SIGTERM, False), (signal.SIGTERM, True), (signal.SIGINT, True)]
)
def test_a_signal_loses_nothing_and_exits_0(root, tmp_path, number, group):
    server = Binance([TrueMarket("A")], interval=3600)
    with in_background(server.running()) as call:
        urls = ("--ws-url", server.ws_url, "--rest-url", server.rest_url)
        with Daemon(tmp_path, "record", "Binance:a", "--channels", "trades", "--data", root, *urls) as daemon:
            wait_until(lambda: server.clients)
            call(send_trades, server, range(1000))
            os.kill(daemon.process.pid, number)
            daemon.wait_for("stopping")
            daemon.stop(number, group)  # An impatient second one changes nothing.

    assert [row["trade_id"] for row in naive.rows(root, "trades")] == [str(n) for n in range(1000)]
    assert naive.end_reasons(root, "binance:A", "trades") == ["shutdown"]


async def trades_before_the_last_second(server, market, status_url):
    """The ids of the trades that are sent in the next moment. It returns a second after they arrived.

    That second is the recorder's own: time in which a busy machine holds up its loop or disk does not count.
    """
    (client,), first = server.clients, len(market.fills)
    while len(market.fills) < first + 10:
        await asyncio.sleep(0.05)
    sent = [str(fill.number) for fill in market.fills[first:]]
    await (await client.ping())  # Its answer proves that they have arrived.
    for _ in range(10):
        await asyncio.sleep(0.1)
        await (await client.ping())
    async with httpx.AsyncClient(timeout=30) as health:
        while (await health.get(status_url)).json()["journal"]["blocked_for"]:
            await asyncio.sleep(0.01)
    return sent


def test_a_kill_loses_at_most_the_last_second_and_doubles_nothing_and_each_gap_is_marked(root, tmp_path):
    market, dice = TrueMarket("A"), random.Random(1)
    server = Binance([market], interval=0.005)
    sent = []
    with in_background(server.running()) as call:
        # The end of a segment writes everything out, so one kill must come far from any.
        for segment in ("1s", "1d", "1s"):
            config = write_config(root, feed(server, "A"), segment=segment)
            with Daemon(tmp_path, "record", "--config", config, "--health", 0) as daemon:
                daemon.wait_for("book in sync")
                (health,) = daemon.events("serving health")
                time.sleep(dice.random() / 2)
                sent += call(trades_before_the_last_second, server, market, f"{health['url']}/status")
            if naive.files(root, "book"):
                assert duckdb.sql(f"select count(*) > 0 from '{root}/book/**/*.parquet'").fetchall() == [
                    (True,)
                ]
        with Daemon(tmp_path, "record", "--config", config) as daemon:
            daemon.wait_for("book in sync")
            daemon.stop()

    numbers = assert_true_books(root, "binance", market)
    frames = [record[5] for path in sorted(root.glob("journal/*/*.journal")) for record in read_records(path)]
    journaled = [frame.split('"t": ')[1].split(",")[0] for frame in frames if '"e": "trade"' in frame]
    assert [row["trade_id"] for row in naive.rows(root, "trades")] == journaled != []
    assert set(sent) <= set(journaled)
    assert numbers == sorted(numbers)
    # A kill just as a segment ends marks both it and its successor.
    assert [reason for reason, _ in groupby(naive.end_reasons(root, "binance:A"))] == ["crash", "shutdown"]
    kinds = [step.kind for step in naive.steps(root, "binance:A") if step.kind in ("snapshot", "invalid")]
    assert [kind for kind, _ in groupby(kinds)] == ["snapshot", "invalid"] * 4
    booktape("verify", "--data", root)


def test_a_second_recorder_of_the_same_market_is_refused_and_sighup_reloads(root, tmp_path):
    server = Binance([TrueMarket("A"), TrueMarket("示例")])
    with in_background(server.running()):
        config = write_config(root, feed(server, "A"))
        with Daemon(tmp_path, "record", "--config", config, env={"LANG": "C", "LC_ALL": "C"}) as daemon:
            daemon.wait_for("book in sync")

            refusal = booktape_process("record", "--config", config, code=1).stderr
            config.write_text(config.read_text().replace(str(root), "~no-such-user"))
            daemon.process.send_signal(signal.SIGHUP)
            daemon.wait_for("the new config is refused; the old one stays")
            write_config(root, feed(server, "A", "示例"))
            daemon.process.send_signal(signal.SIGHUP)
            daemon.wait_for("book in sync", market="binance:示例")
            daemon.stop()

    assert "already recording binance:A" in refusal and "Traceback" not in refusal + daemon.log
    assert [naive.end_reasons(root, f"binance:{symbol}") for symbol in server.markets] == [["shutdown"]] * 2
