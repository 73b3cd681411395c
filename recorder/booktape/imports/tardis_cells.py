"""Reads the cells of a Tardis CSV row: numbers, times, sides, and the events that one row holds whole."""

import math
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any, Literal

from booktape_book.channels import Option, Quote, Ticker
from booktape_book.kernel import vet_level
from booktape_book.markets import underlying_of
from booktape_book.numbers import ZERO, Unstorable

OPTION_TERMS = ("type", "strike_price", "expiration")
_GREEKS = ("delta", "gamma", "vega", "theta", "rho")
_OPTION_FIGURES = ("bid_iv", "ask_iv", "mark_iv", "underlying_price", *_GREEKS)
OPTION_COLUMNS = (*OPTION_TERMS, "underlying_index", *_OPTION_FIGURES)
_AGGRESSORS: dict[str, Literal["buy", "sell"] | None] = {
    "buy": "buy",
    "sell": "sell",
    "unknown": None,
    "": None,
}
_MICROSECOND_DIGITS = 16


def parse_option(ticker: Ticker, quote: Quote, cells: Mapping[str, str]) -> Option:
    """`cells` has those of `OPTION_COLUMNS` that the file has."""
    if (kind := cells["type"].lower()) not in ("call", "put"):
        raise ValueError(f"type must be call or put, not {cells['type']!r:.40}")
    fits(cells["strike_price"], ZERO)
    figures: Any = {name: parse_statistic(cells.get(name, "")) for name in _OPTION_FIGURES}
    return Option(
        ticker.symbol,
        ticker.ts_event,
        underlying_of(ticker.symbol),
        "call" if kind == "call" else "put",
        cells["strike_price"],
        parse_micros(cells["expiration"]),
        bid_price=quote.bid_price,
        bid_size=quote.bid_size,
        ask_price=quote.ask_price,
        ask_size=quote.ask_size,
        mark_price=ticker.mark_price,
        underlying_index=cells.get("underlying_index") or None,
        open_interest=ticker.open_interest,
        **figures,
    )


def parse_ticker(symbol: str, ts_event: int, last: str, mark: str, interest: str, index: str = "") -> Ticker:
    fits(last or ZERO, ZERO)
    return Ticker(
        symbol,
        ts_event,
        last or None,
        mark_price=parse_statistic(mark),
        index_price=parse_statistic(index),
        open_interest=parse_statistic(interest),
    )


def fits(price: str, size: str) -> bool:
    try:
        vet_level(price, size)
    except Unstorable:
        return False
    except ValueError as error:
        raise ValueError(f"{error}; numbers take a decimal point and no separators") from None
    return True


def without_noise(text: str) -> str | None:
    """Tardis computes in doubles, which hold 15 digits. Those after a run of zeros or nines are noise."""
    with suppress(ValueError, ArithmeticError):
        number = float(text)
        if Decimal(repr(number)) == Decimal(text) and f"{number:.15g}" == f"{number:.12g}":
            return f"{Decimal(f'{number:.15g}'):f}"
    return None


def parse_statistic(text: str) -> float | None:
    if not text:
        return None
    with suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    raise ValueError(f"{text!r:.40} is not a number; numbers take a decimal point and no separators")


def parse_side(text: str) -> Literal["buy", "sell"] | None:
    if text.lower() not in _AGGRESSORS:
        raise ValueError(f"side must be buy, sell or unknown, not {text!r}")
    return _AGGRESSORS[text.lower()]


def parse_flag(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise ValueError(f"is_snapshot must be true or false, not {text!r}")
    return text.lower() == "true"


def parse_micros(text: str) -> int:
    if len(text) != _MICROSECOND_DIGITS or not text.isdecimal() or text[0] not in "123":
        raise ValueError(
            f"a time must be whole microseconds since 1970, such as 1723161255088169, not {text!r}"
        )
    return int(text) * 1000
