"""A market is named `venue:symbol`. In a path, the symbol is percent-encoded."""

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
