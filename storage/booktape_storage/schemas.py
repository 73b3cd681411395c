"""Every table's columns, in format version 1. docs/data-format.md gives their meanings."""

import pyarrow as pa

from booktape_book.numbers import PRECISION, PRICE_SCALE, SIZE_SCALE

TIME = pa.timestamp("ns", tz="UTC")
PRICE = pa.decimal128(PRECISION, PRICE_SCALE)
SIZE = pa.decimal128(PRECISION, SIZE_SCALE)
TEXT, INTEGER, STATISTIC, FLAG = pa.string(), pa.int64(), pa.float64(), pa.bool_()


def _table(**columns: pa.DataType) -> pa.Schema:
    return pa.schema({"ts_recv": TIME, "ts_event": TIME, "ts_original": TIME, "source": TEXT, **columns})


SCHEMAS: dict[str, pa.Schema] = {
    "book": _table(kind=TEXT, side=TEXT, price=PRICE, size=SIZE, seq=INTEGER),
    "trades": _table(trade_id=TEXT, side=TEXT, price=PRICE, size=SIZE, type=TEXT),
    "quotes": _table(bid_price=PRICE, bid_size=SIZE, ask_price=PRICE, ask_size=SIZE, seq=INTEGER),
    "tickers": _table(
        last=PRICE,
        last_size=SIZE,
        open_24h=STATISTIC,
        high_24h=STATISTIC,
        low_24h=STATISTIC,
        vwap_24h=STATISTIC,
        volume_24h=STATISTIC,
        quote_volume_24h=STATISTIC,
        mid=STATISTIC,
        mark_price=STATISTIC,
        index_price=STATISTIC,
        open_interest=STATISTIC,
    ),
    "candles": _table(
        period=TEXT,
        ts_open=TIME,
        open=PRICE,
        high=PRICE,
        low=PRICE,
        close=PRICE,
        volume=STATISTIC,
        quote_volume=STATISTIC,
        trade_count=INTEGER,
        closed=FLAG,
    ),
    "funding": _table(
        kind=TEXT, rate=STATISTIC, ts_funding=TIME, mark_price=STATISTIC, index_price=STATISTIC
    ),
    "liquidations": _table(
        kind=TEXT, side=TEXT, price=PRICE, size=SIZE, filled_size=SIZE, average_price=STATISTIC
    ),
    "instruments": _table(
        type=TEXT,
        status=TEXT,
        base=TEXT,
        quote=TEXT,
        settle=TEXT,
        tick_size=PRICE,
        size_step=SIZE,
        min_size=SIZE,
        contract_size=SIZE,
        contract_unit=TEXT,
        price_decimals=INTEGER,
        size_decimals=INTEGER,
        ts_listed=TIME,
        ts_expiry=TIME,
    ),
    "messages": _table(channel=TEXT, reason=TEXT, text=TEXT),
    # Last, because files are published in this order and trust must never appear before its data.
    "quality": _table(
        channel=TEXT,
        ts_start=TIME,
        ts_end=TIME,
        ts_resumed=TIME,
        checks=TEXT,
        end_reason=TEXT,
        known_min_bid=PRICE,
        known_max_ask=PRICE,
        depth=INTEGER,
        partial=FLAG,
        clock_suspect=FLAG,
        event_time_suspect=FLAG,
        revoked_from=TIME,
        missing_trades=INTEGER,
    ),
}
