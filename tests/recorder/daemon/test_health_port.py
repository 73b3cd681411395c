import asyncio
import errno
import json
import shutil
import socket
import threading
import time
from dataclasses import replace
from decimal import Decimal

import pytest
from structlog.testing import capture_logs

from booktape.config.reader import load_config, parse_address
from booktape.daemon import disk, health_port
from booktape.daemon.health_port import copy_book
from booktape.daemon.service import monitoring
from booktape.daemon.status import DiskStatus
from booktape.live.recorder import open_recorder
from booktape.pipeline import Pipeline
from booktape.web.server import MAX_CLIENTS
from booktape_storage.errors import BooktapeError, UsageError
from booktape_storage.files import durable
from support.captures import T0
from support.commands import booktape, wait_until
from support.monitored import free_port, monitored, simulated
from support.recording import write_config


def levels(reply):
    return tuple([tuple(map(Decimal, level)) for level in reply[side]] for side in ("bids", "asks"))


def caught_up(rig, symbol):
    return wait_until(lambda: rig.book(symbol).json().get("seq") == rig.exchange.markets[symbol].number)


def test_the_live_book_is_the_exchanges(rig):
    rig.advance("AAA", 20)
    caught_up(rig, "AAA")
    bids, asks = rig.exchange.markets["AAA"].book()
    reply = rig.book("AAA").json()
    assert levels(reply) == (bids, asks)
    assert reply["checks"] == ["sequence", "checksum"]
    assert levels(rig.book("AAA", "?depth=3").json()) == (bids[:3], asks[:3])


def test_a_broken_book_is_refused_and_counted_until_it_is_back(rig, monkeypatch):
    monkeypatch.setattr("booktape.daemon.health.RESYNC_GRACE", 0)
    with monkeypatch.context() as deaf:
        deaf.setattr(rig.exchange, "answer", lambda client, text: [])
        rig.exchange.spoil("AAA", "drop")
        rig.advance("AAA", 2)
        assert rig.until_problem("out of sync") == "book out of sync: oxfun:AAA"
        for query in ("", "?partial=true"):
            reply = rig.book("AAA", query)
            assert reply.status_code == 503
            assert "bids" not in reply.json()
        assert rig.book("BBB").status_code == 200
        wait_until(lambda: rig.metrics()["booktape_resnapshots_total", "oxfun:AAA"] >= 1)
        metrics = rig.metrics()
        assert metrics["booktape_gaps_total", "oxfun:AAA", "sequence-gap"] == 1
        assert [metrics["booktape_book_in_sync", f"oxfun:{symbol}"] for symbol in ("AAA", "BBB")] == [0, 1]
        assert metrics["booktape_resnapshots_total", "oxfun:BBB"] == metrics["booktape_healthy",] == 0
    rig.call(rig.exchange.disconnect)
    caught_up(rig, "AAA")
    assert levels(rig.book("AAA").json()) == rig.exchange.markets["AAA"].book()


def test_no_book_is_served_while_the_frame_that_breaks_it_waits_for_validation(rig, monkeypatch):
    appender = rig.recorder.appender
    with monkeypatch.context() as backlog:
        backlog.setattr(health_port, "LOOP_TIMEOUT", 0.2)
        backlog.setattr(appender, "work", lambda enough=None: None)
        rig.exchange.spoil("AAA", "corrupt")
        rig.advance("AAA")
        wait_until(lambda: appender.behind)
        assert rig.book("AAA").status_code == 503


def test_levels_beyond_a_cut_off_snapshot_are_served_only_on_request():
    pipeline, stamps = Pipeline(), iter(range(T0, T0 + 10**6, 1000))

    def diff(number, bids, asks):
        frame = {"e": "depthUpdate", "E": T0 // 10**6, "s": "X", "U": number, "u": number}
        pipeline.feed((next(stamps), None, "ws", "binance", "c", json.dumps(frame | {"b": bids, "a": asks})))

    def prices(partial):
        reply = copy_book(pipeline.market("binance:X"), None, partial)
        return reply.get("error") or [[int(price) for price, _ in reply[side]] for side in ("bids", "asks")]

    diff(1, [], [])
    snapshot = {"lastUpdateId": 1, "bids": [["99", "1"], ["98", "1"]], "asks": [["101", "1"], ["102", "1"]]}
    url = "http://127.0.0.1/api/v3/depth?symbol=X&limit=2"
    pipeline.feed((next(stamps), None, "http", "binance", url, json.dumps(snapshot)))
    diff(2, [["90", "1"]], [["108", "1"]])
    assert prices(partial=False) == [[99, 98], [101, 102]]
    assert prices(partial=True) == [[99, 98, 90], [101, 102, 108]]
    diff(3, [], [["101", "0"], ["102", "0"]])
    assert "true best is unknown" in prices(partial=False)
    assert prices(partial=True) == [[99, 98, 90], [108]]


def test_odd_symbols_round_trip_through_metrics_urls_and_status(root):
    symbols = ["示例USDT", "样本USDT", "A/B:C", 'Q"\\%2F+']
    with monitored(root, simulated(*symbols)) as rig:
        rig.until_healthy()
        markets = {f"oxfun:{symbol}" for symbol in symbols}
        assert {key[1] for key in rig.metrics() if key[0] == "booktape_book_in_sync"} == markets
        assert {market["market"] for market in rig.get("/status").json()["markets"]} == markets
        for symbol in symbols:
            assert levels(rig.book(symbol).json()) == rig.exchange.markets[symbol].book()
        with socket.create_connection(("127.0.0.1", rig.port)) as raw:
            raw.sendall("GET /book/oxfun:示例USDT HTTP/1.0\r\n\r\n".encode())
            assert raw.makefile("rb").readline().split()[1] == b"200"


def test_lag_is_our_time_less_the_venues(rig, monkeypatch):
    began = time.time()
    monkeypatch.setattr("booktape.simulator.exchange._millis", lambda: int(began - 100) * 1000)
    rig.advance("AAA")
    caught_up(rig, "AAA")
    assert 100 <= rig.metrics()["booktape_feed_lag_seconds", "oxfun:AAA"] <= 101 + time.time() - began


def test_bad_requests_are_told_what_is_wrong(rig):
    for path, code, hint in [
        ("/nothing", 404, "/healthz"),
        ("/book/oxfun:AAB", 404, "Did you mean"),
        ("/book/", 404, "Choose from"),
        ("/book/%ff", 404, "No book"),
        ("/book/oxfun:AAA?depth=0", 400, "whole number"),
        ("/book/oxfun:AAA?partial=maybe", 400, "true or false"),
    ]:
        reply = rig.get(path)
        assert (reply.status_code, hint in reply.json()["error"]) == (code, True), path
    assert rig.client.post("/status").status_code == 405
    assert rig.client.head("/healthz").status_code == 200


BROWSER = {"User-Agent": "Mozilla/5.0 (X11; Linux x86_64) Gecko/20100101", "Accept-Language": "en"}


def test_programs_may_call_it_by_any_name(rig):
    for headers in (
        {"User-Agent": "Prometheus/3.1.0", "X-Prometheus-Scrape-Timeout-Seconds": "10"},
        {"User-Agent": "kube-probe/1.31"},
        {"User-Agent": "Mozilla/5.0 (compatible; an uptime monitor)"},
        {"User-Agent": "node", "Accept-Language": "*", "Sec-Fetch-Mode": "cors"},
        {},
    ):
        for host in ("booktape.monitoring.svc:9478", "recorder_1", ""):
            assert rig.client.get("/metrics", headers=headers | {"Host": host}).status_code == 200


def test_web_pages_are_refused(rig):
    rebound = {"Host": f"page.example:{rig.port}"}
    for headers in (
        BROWSER | {"Origin": "https://page.example"},
        BROWSER | {"Sec-Fetch-Site": "cross-site"},
        BROWSER | rebound,
        rebound | {"User-Agent": "Prometheus/3.1.0", "Accept-Language": ""},  # As far as a page can hide.
        rebound | {"Origin": f"http://page.example:{rig.port}"},
    ):
        for path in ("/status", "/book/oxfun:AAA"):
            assert rig.client.get(path, headers=headers).status_code == 403, headers
    assert "allow_hosts" in rig.client.get("/", headers=BROWSER | rebound).json()["error"]
    for host in ("localhost:1234", "[::1]", "tape.example:9478"):
        assert rig.client.get("/status", headers=BROWSER | {"Host": host}).status_code == 200


def test_an_allowed_host_is_a_bare_name(root):
    path = write_config(root, {"venue": "binance", "symbols": ["BTCUSDT"]})
    path.write_text(f'{path.read_text()}\n[health]\nallow_hosts = ["http://tape.example:9478"]')
    with pytest.raises(UsageError, match="not a host name"):
        load_config(path)


def test_idle_clients_take_only_so_many_descriptors(rig):
    idle = [socket.create_connection(("127.0.0.1", rig.port)) for _ in range(MAX_CLIENTS + 1)]
    idle[-1].settimeout(8)
    assert idle[-1].recv(1) == b""
    rig.advance("AAA")
    wait_until(lambda: rig.recorder.resources.pipeline.market("oxfun:AAA").sync.seq == 1001)
    for client in idle:
        client.close()


def test_a_hung_event_loop_is_reported(rig, monkeypatch):
    monkeypatch.setattr(health_port, "LOOP_TIMEOUT", 0.2)
    hung, release = threading.Event(), threading.Event()
    threading.Thread(target=rig.call, args=(lambda: (hung.set(), release.wait(30)),)).start()
    try:
        hung.wait()
        assert rig.get("/healthz").status_code == rig.book("AAA").status_code == 503
        assert "hangs" in booktape("status", "--url", rig.port, code=1).stdout
    finally:
        release.set()


def test_a_disk_that_refuses_shows_with_its_queue(rig, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as full:
        full.setattr(durable, "write_at", refuse)
        rig.advance("AAA")
        rig.until_problem("No space left")
        metrics = rig.metrics()
        assert metrics["booktape_journal_failing",] == 1
        assert metrics["booktape_queue_bytes",] > 0
    rig.until_healthy()


def test_low_space_is_unhealthy_long_before_anything_is_lost(root):
    with monitored(root, simulated("AAA"), min_free="9000TB") as rig:
        rig.until_problem("disk space is low")
        free = rig.metrics()["booktape_disk_free_bytes",]
        assert free == pytest.approx(shutil.disk_usage(root).free, rel=0.25)


def test_the_disk_warning_comes_again_each_time_the_space_halves(tmp_path, monkeypatch):
    readings = iter([2000, 900, 800, 400, 300])
    monkeypatch.setattr(disk, "measure_disk", lambda _, least: DiskStatus(next(readings), least, None))
    with capture_logs() as logs:
        monitor = disk.DiskMonitor(tmp_path, "rig", 1000)
        for free in (900, 800, 400, 300):
            monitor.publish({})
            wait_until(lambda free=free: monitor.disk.free == free)
        monitor.close()
    assert [line["free_bytes"] for line in logs if line["event"] == "disk space is low"] == [900, 400]


def test_no_secret_is_shown(root, monkeypatch):
    monkeypatch.setenv("KEY", "key-of-the-user")
    monkeypatch.setenv("SECRET", "secret-of-the-user")
    dead = f"127.0.0.1:{free_port()}"
    keys = {
        "proxy": f"http://me:proxy%40password@{dead}",
        "ws_url": f"ws://me:url-password@{dead}",
        "api_key_env": "KEY",
        "api_secret_env": "SECRET",
    }
    with monitored(root, simulated("AAA"), keys) as rig:
        rig.until_problem("cannot connect")
        wait_until(lambda: "cannot connect" in booktape("status", "--data", root, code=1).output)
        shown = [rig.get(path).text for path in ("/status", "/healthz", "/metrics")]
        shown += [path.read_text() for path in root.rglob(".status.json")]
    shown.append(booktape("doctor", "--config", rig.config_file, "--duration", 1, code=1).output)
    assert "cannot connect" in shown[-1]
    assert not [text for text in shown if "password" in text or "of-the-user" in text]


def test_a_bare_port_is_on_loopback_and_a_taken_one_is_explained(rig):
    config = replace(load_config(rig.config_file), name="second", health=parse_address(str(rig.port)))
    assert config.health == ("127.0.0.1", rig.port)
    with pytest.raises(BooktapeError, match="--health"):
        asyncio.run(start_monitoring(config))


async def start_monitoring(config):
    with open_recorder(config) as recorder:
        async with monitoring(recorder):
            pass
