import json
import time

import pytest

from booktape.daemon.doctor.start import StartTimes, forecast_start
from booktape.live import spooling
from booktape.live.rest_budget import RestBudget, ban_file
from booktape.live.snapshots import snapshot_requests
from booktape.simulator.exchange import SimulatedExchange
from booktape.simulator.market import SimulatedMarket
from booktape.venues import get_venue
from booktape.venues.kit import Selection
from booktape_book.kernel import IS_COMPILED
from booktape_book.times import DAY, SECOND
from booktape_storage.files import durable
from support.binance import Binance
from support.commands import booktape
from support.monitored import simulated
from support.recording import feed, hurry, write_config
from support.serving import in_background
from support.stand_ins import BinanceFutures


class NoQuotesForBBB(SimulatedExchange):
    """It acknowledges the subscription all the same."""

    def publish(self, topic, text):
        if topic != "bestBidAsk:BBB":
            super().publish(topic, text)


def examine(root, code, kind=SimulatedExchange, min_free="1MB"):
    exchange = simulated("AAA", "BBB", interval=0.05, kind=kind)
    with in_background(exchange.running()):
        config = write_config(root, feed(exchange, "*", channels=["book", "quotes"]), min_free=min_free)
        result = booktape("doctor", "--config", config, "--duration", 2, "--json", code=code)
    report = json.loads(result.stdout)
    return report, {check["name"]: check for check in report["checks"]}


def test_a_sound_setup_passes_and_the_data_folder_is_left_alone(root):
    report, checks = examine(root, code=0)
    assert {"config", "disk", "oxfun", "start", "book", "quotes", "clock", "disk use"} <= set(checks)
    result, book = ("ok", "uses the compiled book") if IS_COMPILED else ("warning", "uses the Python book")
    assert checks["kernel"]["result"] == result and book in checks["kernel"]["detail"]
    assert report["channels"] == {f"oxfun:{s}": {"book": True, "quotes": True} for s in ("AAA", "BBB")}
    # At most 80 messages a second, of well under 300 bytes; and surely one a second, of 10.
    for part in ("journal_bytes", "parquet_bytes"):
        assert 10 < report["per_day"][part] / (DAY // SECOND) < 80 * 300
    assert not root.exists()


def test_a_feed_that_is_only_polled_needs_no_connection_but_its_polls_must_work(root, monkeypatch):
    def finish_slowly(spool, decoders, finish=spooling._LiveSpool.finish):
        time.sleep(0.2)
        finish(spool, decoders)
        had_folder.append(spool.file is not None)

    server, had_folder = BinanceFutures(), []
    monkeypatch.setattr(spooling._LiveSpool, "finish", finish_slowly)
    with in_background(server.running()):
        config = write_config(root, feed(server, server.refused, channels=["open_interest"]), min_free="1MB")
        result = booktape("doctor", "--config", config, "--duration", 2, "--json", code=1)
    failed = [check for check in json.loads(result.stdout)["checks"] if check["result"] == "failed"]
    assert [check["name"] for check in failed] == ["open_interest"]
    assert "The polls of binance-usdm:GONEUSDT fail" in failed[0]["detail"]
    assert had_folder == [True], "the trial's folder was deleted while it was written to"


def test_a_glob_without_a_listing_fails_although_the_named_market_works(root):
    class Unlisted(SimulatedExchange):
        def reply_to(self, path):
            return None

    exchange = simulated("AAA", "BBB", interval=0.05, kind=Unlisted)
    with in_background(exchange.running()):
        config = write_config(root, feed(exchange, "AAA", "B*", channels=["book"]), min_free="1MB")
        result = booktape("doctor", "--config", config, "--duration", 1, "--json", code=1)
    checks = {check["name"]: check for check in json.loads(result.stdout)["checks"]}
    assert checks["oxfun"]["result"] == "failed" and "the markets of B*" in checks["oxfun"]["detail"]


def test_a_silent_channel_a_wrong_clock_and_a_short_disk_are_each_named(root, monkeypatch):
    monkeypatch.setattr("booktape.simulator.exchange._millis", lambda: int((time.time() + 90) * 1000))
    _, checks = examine(root, code=1, kind=NoQuotesForBBB, min_free="9000TB")
    failed = {name: check["detail"] for name, check in checks.items() if check["result"] == "failed"}
    assert set(failed) == {"quotes", "clock", "disk"}
    assert "None from oxfun:BBB." in failed["quotes"]
    assert "Our clock is behind" in failed["clock"]
    assert "disk space is low" in failed["disk"]


def test_books_that_only_wait_for_the_rest_budget_are_no_failure(root, monkeypatch):
    hurry(monkeypatch, "binance", rest_weight=35)  # Room for the listing and one shallow snapshot.
    exchange = Binance([SimulatedMarket("AAA", 1), SimulatedMarket("BBB", 2)], interval=0.1)
    with in_background(exchange.running()):
        config = write_config(
            root, feed(exchange, "*", channels=["book"]), min_free="1MB", refresh_every="1m"
        )
        report = booktape("doctor", "--config", config, "--duration", 2).stdout
    assert "to bring them to full depth. The REST limit allows each book a refresh only every 2 min" in report
    assert "Data from 1 of 2 markets. The others send diffs, and wait" in report


def test_a_ban_on_the_recorder_binds_the_doctor(root):
    durable.write_file(ban_file(root, "binance"), str(time.time() + 1000).encode())
    exchange = Binance([SimulatedMarket("AAA", 1)], interval=0.1)
    with in_background(exchange.running()):
        config = write_config(root, feed(exchange, "AAA", channels=["book"]))
        assert "has banned" in booktape("doctor", "--config", config, "--duration", 1, code=1).stdout
    assert exchange.requests == []


@pytest.mark.parametrize(("keys", "hint"), [({}, "does not list 'AAB'"), ({"dept": 5}, "'depth'")])
def test_a_bad_config_is_a_usage_error(root, keys, hint):
    exchange = simulated("AAA")
    with in_background(exchange.running()):
        config = write_config(root, feed(exchange, "AAB", **keys))
        assert hint in booktape("doctor", "--config", config, code=2).stderr


def spot_start(books):
    venue, selection = get_venue("binance"), Selection(("book",), (), None, False, {})
    budget = RestBudget(venue.limits)
    budget.resync_weight = 5 * books
    return forecast_start(budget, [snapshot_requests(venue, "A", selection)] * books, 1, seen=3)


def test_the_forecast_of_a_start_follows_binances_weights():
    # Of 4,800 a minute, 400 books keep 2,000 in reserve, which leaves ten snapshots of 250.
    assert spot_start(400) == StartTimes(in_sync=3, full_depth=3 + 40 * 60, refresh_round=40 * 60)
    assert spot_start(15) == StartTimes(in_sync=3, full_depth=3, refresh_round=60)
    # 960 of the cheapest snapshots fit in a minute.
    assert [spot_start(books).in_sync for books in (960, 961, 2000)] == [3, 60, 120]
