"""Backfilled batches and recordings of a Binance market that trades twice a second, made without a server."""

import json

from booktape.segments.batches import FetchedPage, writing_batches
from booktape.venues.kit import HistoryQuery, Request
from booktape_book.channels import Candle
from booktape_book.markets import split_market
from booktape_storage.files.backfill import Batch
from booktape_storage.files.layout import prepare_root
from support.captures import SECOND, T0, BinanceScript

MARKET = "binance:BTCUSDT"
EVERY, MINUTE = SECOND // 2, 60 * SECOND


def numbers(start, end):
    """The ids of the trades in a range of the venue's time."""
    return range(-(-(start - T0) // EVERY), -(-(end - T0) // EVERY))


def _terms(number):
    return {"p": str(100 + number % 7), "q": "1", "T": (T0 + number * EVERY) // 10**6, "m": False}


def add_trades(root, start, end, market=MARKET):
    """As one reply of the venue."""
    rows = [
        {"id": n, "price": t["p"], "qty": t["q"], "time": t["T"], "isBuyerMaker": t["m"]}
        for n in numbers(start, end)
        for t in [_terms(n)]
    ]
    query = HistoryQuery(split_market(market)[1], "trades", "ordinary", start, end, end)
    page = FetchedPage(end, Request("/api/v3/historicalTrades?fromId=0&limit=1000", 25), json.dumps(rows))
    prepare_root(root)
    with writing_batches(root, market) as writer:
        return writer.add_pages(Batch(start, end, market, "trades", "ordinary", "backfill"), query, [page])


def add_candles(root, start, end, market=MARKET):
    """As rows from a file."""
    candles = [
        Candle(split_market(market)[1], ts, "1m", ts, "1", "3", "1", "2", 5.0, 10.0, 4, True)
        for ts in range(start, end, MINUTE)
    ]
    prepare_root(root)
    with writing_batches(root, market) as writer:
        return writer.add_events(Batch(start, end, market, "candles", "1m", "file"), candles)[0]


def add_unavailable(root, start, end):
    with writing_batches(root, MARKET) as writer:
        writer.add_unavailable(
            Batch(start, end, MARKET, "trades", "ordinary", "backfill", unavailable="too old")
        )


def record_trades(root, *parts, delay=SECOND // 5):
    """One connection for each (start, end) of the venue's time."""
    script = BinanceScript()
    for start, end in parts:
        for number in numbers(start, end):
            script.trade(number, extra=_terms(number), at=T0 + number * EVERY + delay)
        script.add("close")
    script.load(root)
    return root
