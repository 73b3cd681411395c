"""Kraken's trade history: a time in whole seconds, a price and a volume, in a file named after its pair."""

import re
from collections.abc import Iterable, Sequence

from booktape.imports.downloads import cells_of, named_symbol
from booktape.imports.formats import FileStart, HistoryFormat
from booktape.venues.kraken import Kraken
from booktape_book.channels import Trade
from booktape_book.times import SECOND
from booktape_storage.errors import UsageError

_QUOTES = "USD[CDGQRT]?|EUR[CQR]?|EUROP|GBP|CAD|JPY|CHF|AUD|AED|XBT|BTC|ETH|DAI|DOT|SOL"
# Few assets trade against PYUSD and RLUSD, whereas the name of any may end in PY or RL.
_PAIR = rf"((?:XBT|ETH|SOL|XRP)(?=(?:PY|RL)USD\b)|[A-Z\d]+?(?=(?:{_QUOTES})\b))([A-Z]+)\b"
_is_seconds = re.compile(r"[123]\d{9}", re.ASCII).fullmatch


class KrakenTrades(HistoryFormat):
    has_ids = False
    resolution = SECOND

    def __init__(self, start: FileStart) -> None:
        super().__init__(start)
        pair = None if start.symbol else re.match(_PAIR, start.name)
        typed = "/".join(pair.groups()) if pair else named_symbol(start, _PAIR, "XBTEUR.csv")
        if "/" not in typed:
            raise UsageError(f"Kraken's markets are named like BTC/EUR, so --symbol cannot be {typed}.")
        self._symbol = Kraken().spell(typed)
        self._decimals = 0

    @classmethod
    def recognises(cls, start: FileStart) -> bool:
        return re.fullmatch(rb"\d{10}(,[-+.\deE]+){2}", start.lines[0].strip()) is not None

    def venues(self) -> Sequence[str]:
        return (Kraken.id,)

    def parse(self, line: bytes) -> Iterable[Trade]:
        ts, price, size = cells_of(line, 3)
        if not _is_seconds(ts):
            raise ValueError(f"a time must be whole seconds since 1970, not {ts!r}")
        # A volume that is cut off is still a number.
        decimals = len(size.partition(".")[2])
        if decimals < self._decimals and not line.endswith(b"\n"):
            raise ValueError("it seems to be cut off; if it is whole, end it with a line break")
        self._decimals = decimals
        return (Trade(self._symbol, int(ts) * SECOND, None, None, price, size),)
