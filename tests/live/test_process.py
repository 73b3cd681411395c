"""`booktape record` as a process: signals, kills, and a second recorder."""

import os
import random
import signal
import time
from itertools import groupby

import duckdb
import pytest

from booktape_storage.journal import read_records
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


def test_after_kills_every_durable_frame_appears_once_and_each_gap_is_marked(root, tmp_path):
    market, dice = TrueMarket("A"), random.Random(1)
    server = Binance([market], interval=0.005)
    with in_background(server.running()):
        config = write_config(root, feed(server, "A"), segment="1s")
        for _ in range(3):
            with Daemon(tmp_path, "record", "--config", config) as daemon:
                daemon.wait_for("book in sync")
                time.sleep(1.1 + dice.random())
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
            write_config(root, feed(server, "A", "示例"))
            daemon.process.send_signal(signal.SIGHUP)
            daemon.wait_for("book in sync", market="binance:示例")
            daemon.stop()

    assert "already recording binance:A" in refusal and "Traceback" not in refusal
    assert [naive.end_reasons(root, f"binance:{symbol}") for symbol in server.markets] == [["shutdown"]] * 2
