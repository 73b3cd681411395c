"""A market is named `venue:symbol`. In a path, the symbol is percent-encoded."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from urllib.parse import quote, unquote

NO_SYMBOL = "_"
MAX_SYMBOL_PATH = 240
"""Bytes of an encoded symbol; file systems allow 255 in a name."""


def split_market(market: str) -> tuple[str, str]:
    """The venue and the symbol, which may itself hold colons."""
    venue, _, symbol = market.partition(":")
    return venue, symbol


def encode_symbol(symbol: str) -> str:
    return quote(symbol, safe="")


def decode_symbol(encoded: str) -> str:
    return unquote(encoded)


def is_glob(pattern: object) -> bool:
    return isinstance(pattern, str) and bool(set(pattern) & set("*?["))


def matches_glob(name: str, pattern: str) -> bool:
    return fnmatchcase(name.lower(), pattern.lower())


class MarketFilter:
    """The markets that are named, or matched by a glob. No glob matches `venue:_`."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self._places = {pattern: place for place, pattern in reversed(list(enumerate(patterns)))}
        self._globs = list(filter(is_glob, patterns))
        self.named = self._places.keys() - set(self._globs)

    def __contains__(self, market: str) -> bool:
        return bool(self._matching(market))

    def order(self, market: str) -> tuple[int, str]:
        """Markets go by their first pattern, and then by name."""
        return min(map(self._places.__getitem__, self._matching(market))), market

    def _matching(self, market: str) -> list[str]:
        globs = [] if split_market(market)[1] == NO_SYMBOL else self._globs
        return [*(self._places.keys() & {market}), *(glob for glob in globs if matches_glob(market, glob))]


def underlying_of(option: str) -> str:
    """The symbol up to its expiry: BTC of BTC-27DEC24-90000-C, and BTC-USD of BTC-USD-241227-90000-C."""
    return re.split(r"-\d", option, maxsplit=1)[0]
