"""Where booktape connects and what it asks for, in the cases that the conformance suite does not reach."""

import json

import pytest

from booktape.config.reader import load_config
from booktape.venues import Quote, get_venue
from support.decoding import check, one, quote
from support.recording import write_config


def asked(root, venue, symbol, **keys):
    """The URL and the subscriptions of each connection."""
    [feed] = load_config(write_config(root, {"venue": venue, "symbols": [symbol], **keys})).feeds
    venue, routes = get_venue(venue), {}
    for topic in venue.topics(venue.spell(symbol), feed.selection):
        routes.setdefault(topic.route, []).append(topic)
    return [
        (venue.url(feed.endpoint.ws_url, topics), [json.loads(text) for text in venue.requests(topics, True)])
        for topics in routes.values()
    ]


@pytest.mark.parametrize("base", [{}, {"ws_url": "wss://ws.okx.com/ws/v5/public"}])
def test_okx_has_a_route_for_candles_and_all_trades_and_no_funding_for_spot(root, base):
    channels = ["book", "trades", "candles", "funding", "liquidations"]
    found = asked(
        root,
        "okx",
        "btc-usdt",
        channels=channels,
        candles=["1h", "1d"],
        trade_source="trades-all",
        depth=5,
        **base,
    )

    assert [(url, [arg["channel"] for arg in request["args"]]) for url, [request] in found] == [
        ("wss://ws.okx.com/ws/v5/public", ["books5"]),
        ("wss://ws.okx.com/ws/v5/business", ["trades-all", "candle1H", "candle1Dutc"]),
    ]


def test_kraken_takes_one_candle_period_a_connection(root):
    found = asked(root, "kraken", "xdg/usd", channels=["candles"], candles=["1m", "1h"])

    assert [
        (url, request["params"]["symbol"], request["params"]["interval"]) for url, [request] in found
    ] == [
        ("wss://ws.kraken.com/v2", ["DOGE/USD"], 1),
        ("wss://ws.kraken.com/v2", ["DOGE/USD"], 60),
    ]


@pytest.mark.parametrize(
    ("version", "symbol", "channel", "expected"),
    [
        (1, "ebob", "dashboards", "dashboards"),
        (
            1,
            "EBOB:Desk7",
            "product_risk",
            {"product_risk": {"product_symbol": "ebob", "account_id": "Desk7"}},
        ),
        (1, "brtu24@ice@10", "quotes", {"rfq": {"symbol": "brtu24", "exchange": "ice", "size": 10}}),
        (
            1,
            "a-b@ice",
            "quotes",
            {"rfq": {"symbol": {"front": "a", "back": "b"}, "exchange": "ice", "size": 1}},
        ),
        (2, "a-b-c@cme@2.5", "quotes", {"rfq": {"symbol": "a-b-c", "exchange": "cme", "size": "2.5"}}),
    ],
)
def test_onyx_is_asked_in_the_version_of_its_url(root, monkeypatch, version, symbol, channel, expected):
    monkeypatch.setenv("ONYX_TOKEN", "a-made-up-token")
    keys = {"ws_url": f"ws://127.0.0.1/stream/v{version}", "api_key_env": "ONYX_TOKEN"}

    [(_, [request])] = asked(root, "onyx", symbol, channels=[channel], **keys)

    assert request["channel"] == expected


def test_an_onyx_price_that_is_withdrawn_or_one_sided_is_not_made_up():
    def frame(kind, **sides):
        return json.dumps({"channel": "tickers", "message": [{"symbol": "a", **sides}], "message_type": kind})

    side = {"price": "-0.5", "amount": "2"}

    check("onyx", frame(3, bid=side), one(Quote, "a", bid_price=None, ask_price=None))
    check("onyx", frame(1, bid=None, ask=side), quote("a", (None, None), ("-0.5", "2")))
    check(
        "onyx",
        frame(1, buy=side),
        "ValueError: with one side only, it is unknown whether that is the bid or the ask",
    )


@pytest.mark.parametrize(("typed", "spelled"), [("AAPLx/USD", "AAPLx/USD"), ("trx/usd", "TRX/USD")])
def test_kraken_keeps_the_small_x_of_a_tokenised_share(typed, spelled):
    assert get_venue("kraken").spell(typed) == spelled
