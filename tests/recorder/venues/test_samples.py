"""Unrelated single messages of the venues that still operate."""

import pytest

from booktape.venues import (
    Candle,
    Context,
    Funding,
    Instrument,
    Liquidation,
    Message,
    Ticker,
    Trade,
)
from support import naive
from support.captures import Script, read_lines, real_capture
from support.decoding import ACK, MS, S, book, candle, check, diff, one, quote, trade

SAMPLES = {
    ("binance_usdm", "binance-usdm"): [
        "KeyError: 'a'",  # An aggregate trade without its id.
        one(
            Ticker,
            "BTCUSDT",
            last="10223.74",
            last_size="2.097",
            vwap_24h=10223.98,
            quote_volume_24h=207024349.13,
        ),
        one(
            Funding,
            "BTCUSDT",
            rate=0.0001,
            ts_funding=1569916800 * S,
            mark_price=8291.34697815,
            index_price=None,
        ),
        trade("BTCUSDT", "10934580", "buy", "7627.60", "0.044", 1574381164086 * MS),
        one(Liquidation, "BTCUSDT", side="buy", price="4793.91", size="0.014", average_price=4706.04),
        trade("ETHUSDT", "73701056", "sell", "2366.55", "0.070", 1596034530235 * MS, type="off-book"),
        trade("BTCUSDT", "173525189", "sell", "11343.67", "0.467", 1596240000519 * MS, type="ordinary"),
        one(Funding, "BTCUSDT", rate=0.0001564, index_price=11851.86949091),
        one(Funding, "BTCBUSD_210129", rate=None, ts_funding=None, mark_price=31799.2773),
        quote("BTCUSDT", ("33134.42", "0.170"), ("33139.39", "0.380"), seq=185130926750),
    ],
    ("bybit", "bybit-linear"): [
        one(
            Ticker,
            "BTCUSDT",
            last="28550.70",
            open_24h=27899.7,
            volume_24h=151185.516,
            quote_volume_24h=4273027716.4294,
        )
        + one(Funding, "BTCUSDT", rate=0.0001, ts_funding=1680681600 * S, mark_price=28552.81),
        one(Ticker, "BTCUSDU23", last="29026.00", open_interest=4547176 / 2),
        one(Ticker, "BTCUSDU23", last="29026.00", ts_event=1680673822199 * MS),
        one(Ticker, "BTCUSD", open_interest=449736676 / 2) + one(Funding, "BTCUSD", index_price=28566.94),
        one(Ticker, "BTCUSD", open_interest=449736674 / 2, last="28560.00")
        + one(Funding, "BTCUSD", ts_funding=1680681600 * S),
        one(Liquidation, "PIPPINUSDT", side="buy", price="0.02456", size="2846", ts_event=1740480207110 * MS),
    ],
    ("kraken", "kraken"): [
        one(Ticker, "BTC/USD", last="65972.9", volume_24h=4216.6182937, vwap_24h=64275.2, low_24h=61325.4),
        one(Ticker, "BTC/USD", last="65843.7", high_24h=66450),
        one(
            Instrument,
            "EUR/USD",
            status="trading",
            tick_size="0.00001",
            min_size="0.50000000",
            price_decimals=5,
        )
        + one(Instrument, "ETH/BTC", size_step="0.00000001", size_decimals=8),
        ACK,
        candle("ETH/USD", "1m", 1715944320 * S, "3027.80 3027.80 3026.13 3026.13", 13.31603062, trade_count=9)
        + one(Candle, "ETH/USD", ts_open=1715944380 * S, ts_event=1715944876318303322),
        ACK,
        ACK,
        ACK,
        [],
        trade("BTC/USD", "70635251", "sell", "68466.9", "0.01919415", 1716813190826003000, number=70635251)
        + one(Trade, side="buy", size="0.00007723"),
        one(Trade, number=70635299, price="68500.0") + one(Trade, number=70635300, size="0.00483192"),
    ],
    ("okx", "okx"): [
        ACK,
        book(
            "BTC-DAI",
            (3, "46043.4 0.00375882"),
            (2, "46167.8 0.02250534"),
            checksum=-1971869027,
            position=None,
        ),
        one(Funding, "WNCG-USDT-SWAP", kind="estimate", rate=0.00048105, ts_funding=1640131200 * S),
        one(Funding, "SOS-USDT-SWAP", rate=None),
        one(Ticker, "ACT-USDT", last="0.00718", volume_24h=39168761.49997, quote_volume_24h=278377.765301),
        diff("ETC-ETH", ["0.00895 3.5"], checksum=386150553),
        trade("CRV-USDT", "21300150", "buy", "3.973", "13.491146", 1639999319938 * MS, type="ordinary"),
        diff("REN-USDT-SWAP", ["0.65441 1", "0.65418 0"], ["0.65442 14"]),
        trade("BTC-USDT-SWAP", "148266905", "buy", "48938.5", "5", 1640131236050 * MS),
        one(Ticker, "WNCG-USDT-SWAP", open_interest=644195, last=None),
        one(Ticker, "WNCG-USDT-SWAP", mark_price=2.1729),
        one(Ticker, "WNCG-USDT-SWAP", last="2.1729", volume_24h=803940, quote_volume_24h=None),
        one(Message, channel="index-tickers", reason="no-table"),
        quote("BTC-USDT-SWAP", ("38632.3", "990"), ("38632.4", "727")),
        trade("BSV-USDT", "84834539", "buy", "42.52", "3.75", 1697760012017 * MS),
        one(Message, channel="index-tickers"),
        one(Funding, kind="settled", rate=-0.0001996513270201, ts_funding=1785859200 * S)
        + one(Funding, kind="estimate", rate=-0.0004270396398519, ts_funding=1785888000 * S),
    ],
}


@pytest.mark.parametrize(("name", "venue"), SAMPLES)
def test_samples_decode_and_can_be_stored(root, name, venue):
    lines, context, script = (
        read_lines(real_capture(f"samples/{name}")),
        Context({}, {}),
        Script(venue, 1_790_000_000 * S),
    )
    for line, expected in zip(lines, SAMPLES[name, venue], strict=True):
        check(venue, line["data"], expected, context)
        script.ws(line["data"])

    script.load(root)

    rejected = [row for row in naive.rows(root, "messages") if row["reason"] != "no-table"]
    assert len(rejected) == sum(isinstance(expected, str) for expected in SAMPLES[name, venue])


def test_an_inverse_contracts_quote_volume_is_in_dollars():
    text = read_lines(real_capture("samples/bybit"))[3]["data"]
    ticker = one(Ticker, "BTCUSD", volume_24h=661543991, quote_volume_24h=661543991)

    check("bybit-inverse", text, ticker + one(Funding, "BTCUSD", rate=0.0001))
