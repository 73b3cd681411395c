"""Short ways to say what a frame must decode to."""

import json

from msgspec import to_builtins

from booktape.venues import (
    Acknowledged,
    BookDiff,
    BookSnapshot,
    Candle,
    Context,
    Quote,
    Ticker,
    Trade,
    get_venue,
)

MS, S = 10**6, 10**9


def one(kind, symbol=None, /, **fields):
    """An event that has at least these values."""
    return [(kind, {"symbol": symbol, **fields} if symbol else fields)]


def trade(symbol, trade_id, side, price, size, ts_event, **more):
    return one(Trade, symbol, trade_id=trade_id, side=side, price=price, size=size, ts_event=ts_event, **more)


def quote(symbol, bid, ask, **more):
    return one(Quote, symbol, bid_price=bid[0], bid_size=bid[1], ask_price=ask[0], ask_size=ask[1], **more)


def candle(symbol, period, ts_open, prices, volume, **more):
    named = dict(zip(("open", "high", "low", "close"), prices.split(), strict=True))
    return one(Candle, symbol, period=period, ts_open=ts_open, volume=volume, **named, **more)


def book(symbol, bids, asks, **more):
    """Each side is its number of levels, and the first of them."""
    return one(BookSnapshot, symbol, bids=Side(*bids), asks=Side(*asks), **more)


def diff(symbol, bids=(), asks=(), **more):
    return one(BookDiff, symbol, bids=[*map(str.split, bids)], asks=[*map(str.split, asks)], **more)


class Side:
    def __init__(self, count, first):
        self.count, self.first = count, first.split()

    def __eq__(self, levels):
        return len(levels) == self.count and list(levels[0]) == self.first


ACK = one(Acknowledged)


def openware_examples(market, book_market, volumes):
    return [
        candle(market, "15m", 1588791600 * S, "0.025353 " * 4, 10),
        one(Ticker, "ethbtc", last="0.025353", **volumes) + one(Ticker, "bchbtc", vwap_24h=0.025353),
        trade("btcusd", "1", "buy", "1", "1", 1589211189 * S),
        book(book_market, (1, "5 1"), (1, "10 1"), position=0),
        diff(book_market, asks=["10 1"], previous=0),
    ]


def check(venue, text, expected, context=None, url=None):
    """An expected string is the reason for a rejection."""
    context, venue = context or Context({}, {}), get_venue(venue)
    try:
        events = venue.decode_reply(url, text, context) if url else venue.decode(text, context)
    except Exception as error:
        assert f"{type(error).__name__}: {error}" == expected, text[:300]
        return
    assert [type(event) for event in events] == [kind for kind, _ in expected], text[:300]
    for event, (_, fields) in zip(events, expected, strict=True):
        found = json.loads(json.dumps(to_builtins(event)))
        assert fields == {name: found[name] for name in fields}, text[:300]
