"""A market as a nautilus_trader instrument."""

import re
from collections import Counter
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from nautilus_trader.model.identifiers import InstrumentId, Symbol
from nautilus_trader.model.instruments import CryptoFuture, CryptoPerpetual, CurrencyPair
from nautilus_trader.model.objects import Currency, Price, Quantity

from booktape.exports.destination import shortened
from booktape.exports.event_stats import InstrumentTerms
from booktape.exports.market_events import MarketEvents
from booktape.exports.summary import ExportSummary
from booktape_book.markets import split_market

_LONGEST_SYMBOL = 160
_PAIR = re.compile(r"(\w+?)[-/_]?(FDUSD|USDT|USDC|BUSD|USD|EUR|GBP|JPY|TRY|BTC|ETH|BNB)(?:[-_].*)?")


def instrument_ids(markets: Iterable[str]) -> dict[str, str]:
    """`SYMBOL.VENUE` for each of a store's markets.

    nautilus makes folders and SQL names of ids. It drops slashes, ignores case, reads `-` and `.` as `_`,
    and fails on other signs. A symbol that would not survive that, or stay distinct, is escaped.
    """

    def folded(market: str) -> str:
        return re.sub("[-.]", "_", market.replace("/", "")).lower()

    markets = list(markets)
    alike, ids = Counter(map(folded, markets)), {}
    for market in markets:
        venue, symbol = split_market(market)
        if alike[folded(market)] > 1 or not re.fullmatch(r"[\w./-]+", symbol, re.ASCII):
            symbol = _escaped(symbol)
        # An account's id is the venue, a hyphen and a number, so a venue can have no hyphen.
        ids[market] = f"{shortened(symbol, _LONGEST_SYMBOL)}.{venue.upper().replace('-', '_')}"
    return ids


def make_instrument(
    source: MarketEvents, instrument_id: str, terms: InstrumentTerms, report: ExportSummary
) -> Any:
    symbol, listed = split_market(source.market)[1], terms.listed
    base, quote = listed.get("base"), listed.get("quote")
    if not (base and quote):
        pair = _PAIR.fullmatch(symbol.upper())
        base, quote = pair.groups() if pair else (symbol, "USD")
        report.tell(
            source.market, f"no definition was recorded, so it is taken for a pair of {base} and {quote}."
        )
    tick, lot = Price.from_str(f"{terms.tick:f}"), Quantity.from_str(f"{terms.lot:f}")
    fields = {
        "instrument_id": InstrumentId.from_str(instrument_id),
        "raw_symbol": Symbol(symbol),
        "quote_currency": _currency(quote),
        "price_precision": tick.precision,
        "size_precision": lot.precision,
        "price_increment": tick,
        "size_increment": lot,
        "multiplier": Quantity.from_str(f"{listed.get('contract_size') or Decimal(1):f}"),
        "ts_event": source.start,
        "ts_init": source.start,
    }
    kind, is_inverse = listed.get("type"), listed.get("contract_unit") == quote
    settle = _currency(listed.get("settle") or (base if is_inverse else quote))
    contract = {**fields, "settlement_currency": settle, "is_inverse": is_inverse}
    if kind == "future" and listed["ts_expiry"]:
        life = {"activation_ns": listed["ts_listed"] or 0, "expiration_ns": listed["ts_expiry"]}
        return CryptoFuture(underlying=_currency(base), **contract, **life)
    if kind in ("perpetual", "future"):
        return CryptoPerpetual(base_currency=_currency(base), **contract)
    if kind not in ("spot", None):
        report.tell(source.market, f"its type is {kind}, but it is written as a currency pair.")
    return CurrencyPair(base_currency=_currency(base), **fields)


def _currency(code: str) -> Any:
    return Currency.from_str(code if code.isascii() and code.isalnum() else _escaped(code))


def _escaped(text: str) -> str:
    return re.sub("[^A-Z0-9]", lambda sign: "".join(f"_{byte:02X}" for byte in sign[0].encode()), text)
