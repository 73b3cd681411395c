"""Book frames that arrive damaged."""

import time
from decimal import Decimal

import pytest

from support import naive
from support.captures import SECOND, BinanceScript, Script
from support.stand_ins import BybitLinear, Coinbase, Kraken, MtGox, Okx, OpenwareLater, OxFun, Peatio
from support.stand_ins.base import render
from support.stories import story


@pytest.mark.parametrize("kind", [BybitLinear, Coinbase, Kraken, Okx, OpenwareLater, OxFun, Peatio])
@pytest.mark.parametrize(
    "damage", [lambda text: text[:-9], lambda text: text.replace("4.77125", "4.7x")], ids=["cut", "garbled"]
)
def test_a_damaged_book_frame_ends_trust(root, kind, damage):
    server, script = kind(), Script(kind.venue, 1_790_000_000 * SECOND)
    symbol, numbers = server.working[0], iter(range(9))

    def text(frame):
        envelope = (
            {"sequence_num": next(numbers), "timestamp": "2026-09-21T14:13:20Z"} if kind is Coinbase else None
        )
        return render({**frame, **envelope} if envelope else frame)

    script.ws(text(server.snapshot(symbol) or server.whole(symbol)))
    for size, spoil in ((Decimal("4.125"), str), (Decimal("4.77125"), damage), (Decimal(3), str)):
        server.change(symbol, changed := [(server.book(symbol)[0][0][0], size)], [])
        script.ws(spoil(text(server.diff(symbol, changed, []))))

    script.load(root)

    assert [kind for kind, _ in story(root, f"{kind.venue}:{symbol}")] == ["snapshot", "delta", "invalid"]
    assert [row["reason"] for row in naive.rows(root, "messages")] == ["undecodable"]


@pytest.mark.parametrize(("kind", "rider"), [(Kraken, "quotes"), (MtGox, "quotes"), (BybitLinear, "funding")])
def test_a_damaged_ticker_frame_ends_every_channel_that_it_carries(root, kind, rider):
    server, script = kind(), Script(kind.venue, time.time_ns())
    symbol = server.working[0]
    frame = next(frame for channel, frame in server.news(symbol) if channel in ("ticker", rider))
    text = frame if isinstance(frame, str) else render(frame)
    if kind is Kraken:
        result = {"channel": "ticker", "symbol": symbol, "event_trigger": "bbo"}
        script.ws({"method": "subscribe", "success": True, "result": result})
    script.ws(text)
    script.ws(text[:-9])

    script.load(root)

    for channel in ("ticker", rider):
        assert naive.end_reasons(root, f"{kind.venue}:{symbol}", channel) == ["undecodable"]


def test_binances_other_depth_streams_are_not_taken_for_diffs(root):
    script = BinanceScript(venue="binance-usdm")
    script.start()
    for stream in ("btcusdt@depth5@100ms", "btcusdt@rpiDepth@500ms"):
        levels = {"b": [["99", "1"]], "a": [["101", "1"]]}
        data = {"e": "depthUpdate", "E": script.millis, "s": "BTCUSDT", "U": 2, "u": 2, "pu": 1, **levels}
        script.ws({"stream": stream, "data": data})

    script.load(root)

    assert [kind for kind, _ in story(root, script.market)] == ["snapshot", "invalid"]
    assert [row["reason"] for row in naive.rows(root, "messages")] == ["unrecognised"] * 2
