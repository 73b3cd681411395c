"""The examples in the venues' own documents."""

import json
import re

import pytest

from booktape.venues import (
    Context,
    Instrument,
    Liquidation,
    Message,
    Refused,
    Ticker,
)
from booktape.venues.kit import Closing, LoggedIn
from booktape_book.events import Fault
from support.captures import shared
from support.decoding import ACK, MS, S, book, candle, check, diff, one, openware_examples, quote, trade


def examples(spec, start):
    """The JSON that begins where the pattern matches. The documents elide items, and misplace commas."""
    text = re.sub(r" +//[a-z ]+", "", shared(f"venues/specs/{spec}.txt").read_text())
    text = re.sub(r",\s*(?:\.{3,}\s*)?([\]}])", r"\1", text)
    text = re.sub(r'"(\s*\n\s*")', r'",\1', text).replace("True", "true").replace("1 | 2 | 3", "1")
    found = (json.JSONDecoder().raw_decode(text, m.start())[1] for m in re.finditer(start, text))
    return [text[m.start() : end] for m, end in zip(re.finditer(start, text), found, strict=True)]


def test_the_examples_of_the_opnx_document():
    swap = "BTC-oUSD-SWAP-LIN"
    account = [
        one(Message, channel=table, reason="no-table") for table in ("balance", "position", *["order"] * 6)
    ]
    public = [
        book(swap, (3, "18986.0 1.0"), (3, "19024.0 1.0"), window=10),
        one(Fault, swap, reason="bad-checksum"),  # The checksum was added to the example afterwards.
        diff(swap, position=2166539633794591, checks=2),
        book(swap, (1, "19003.0 1.0"), (1, "19042.0 1.0"), checks=2),
        quote(swap, ("19015.0", "1.0"), ("19045.0", "1.0")),
        trade(swap, "2778148208082945", "sell", "5556.91", "5", 1594299886890 * MS),  # A maker bought.
        one(Ticker, "1INCH-USDT", open_24h=2.805, mark_price=3.304)
        + one(Ticker, "1INCH-oUSD-SWAP-LIN", open_24h=2.806),
        candle(swap, "1m", 1594313762698 * MS, "9633.1 9693.9 9238.1 9630.2", 5.3, quote_volume=45247),
        one(Liquidation, swap, kind="warning", ts_event=1613774607889 * MS),
        one(Instrument, "OX-USDT", tick_size="0.001", size_step="0.1", settle="USDT")
        + one(Message, "OX-USDT", channel="market"),
    ]
    for text, expected in zip(examples("opnx-api", r'\{\s*"table"'), account + public, strict=True):
        check("opnx", text, expected)
    logins = examples("oxfun-login", r'\{\s*"event": "login"')
    for text in logins:
        check("oxfun", text, one(LoggedIn) if json.loads(text)["success"] else one(Refused, login=True))
    assert len(logins) >= 3


def test_the_examples_of_the_openware_draft():
    context = Context({}, {})
    texts = examples("open-finance-protocol", r'\[\s*(?:[34],\s*"|2,4\d,"subscribe")')
    private = [one(Message, channel=name, reason="no-table") for name in ("order", "trade", "balanceUpdate")]
    expected = [ACK, ACK, *openware_examples("ethbtc", "eurusd", {"volume_24h": 10}), *private]

    for text, wanted in zip(texts, expected, strict=True):
        check("openware", text, wanted, context)
    check(
        "openware", texts[5], "ValueError: it names no market, and the connection has subscribed to 0 books"
    )


def test_the_examples_of_the_mtgox_document():
    sale, change = examples("mtgox-streaming", r'\{\s*"channel":"(?:dbf1|24e6)')

    check(
        "mtgox",
        sale,
        trade("BTCUSD", "1310279340877902", "buy", "14.43000", "2.71000000", 1310279340877902000),
    )
    check("mtgox", change, diff("BTCUSD", asks=["14.43000 8.49766000"], size_before="11.20766000"))


def test_the_examples_of_the_onyx_document_with_their_blanks_filled():
    def filled(text):
        for blank, value in (
            ('"symbol": "[^"]+"', "brtu24"),
            ('"timestamp_millis": "[^"]+"', 1720000000000),
            ('"mid": "[^"]+"', "80.5"),
        ):
            text = re.sub(blank, f"{blank.partition(':')[0]}: {json.dumps(value)}", text)
        numbers = iter(("80", "5", "81", "6"))
        return re.sub(r'("price"|"amount"): "<string>"', lambda m: f'{m[1]}: "{next(numbers)}"', text)

    texts = examples("onyx-v1", r'\{\s*"channel": "[a-z_]+",\s*"message"')
    expected = [
        one(Message, channel="server_info", reason="no-table"),
        *[one(Message, channel="dashboards", reason="no-table")] * 3,
        one(Ticker, "brtu24", mid=80.5, ts_event=1720000000 * S) + quote("brtu24", ("80", "5"), ("81", "6")),
        quote("brtu24@ice", ("80", "5"), ("81", "6")),
    ]
    for text, wanted in zip(texts, expected, strict=True):
        check("onyx", filled(text), wanted)


@pytest.mark.parametrize(
    ("venue", "text", "expected"),
    [
        ("binance", '{"result":null,"id":7}', ACK),
        ("binance", '{"stream":"!serverShutdown","data":{"e":"serverShutdown","E":1}}', one(Closing)),
        ("binance", '{"code":2,"msg":"Invalid request"}', one(Refused)),
        (
            "okx",
            '{"event":"notice","code":"64008","msg":"soon"}',
            one(Message, channel="notice") + one(Closing),
        ),
        ("okx", '{"event":"notice","code":"64010","msg":"old port"}', one(Message, channel="notice")),
        ("okx", '{"event":"error","code":"60014","msg":"Too frequent"}', one(Refused, retry=True)),
        ("bybit-linear", '{"op":"pong","args":["1757405570352"],"conn_id":"a"}', []),
        ("kraken", '{"channel":"status","data":[{"system":"maintenance"}]}', one(Message, channel="status")),
        ("coinbase", '{"type":"error","message":"too many L2 streams"}', one(Refused, retry=False)),
        ("openware", '[2,1,"error",["unknown stream"]]', one(Refused, text='error: ["unknown stream"]')),
        ("oxfun", '{"event":"subscribe","success":false,"code":"20007"}', one(Refused, retry=True)),
        (
            "onyx",
            '{"id":"auth","method":"otcerror","code":"unauthenticated","message":"no"}',
            one(Refused, login=True),
        ),
        (
            "onyx",
            '{"id":"1","method":"subscribe","error":true,"message":{"why":"no"}}',
            one(Refused, login=False),
        ),
        (
            "mtgox",
            '{"op":"remark","success":false,"message":"Unknown command"}',
            one(Refused, text="Unknown command"),
        ),
        ("mtgox", "8", []),
    ],
)
def test_notices_and_error_replies(venue, text, expected):
    check(venue, text, expected)
