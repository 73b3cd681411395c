"""Tardis CSV files, of every type and any exchange. They hold nothing by which to check a book."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

from booktape.captures.files import Entry
from booktape.captures.lines import DEFAULT_CONNECTION, IDLE, other_venue
from booktape.captures.silence import SILENCE, idle_times
from booktape.imports.formats import FileStart, TrafficFormat
from booktape.imports.tardis_cells import (
    OPTION_COLUMNS,
    OPTION_TERMS,
    fits,
    parse_flag,
    parse_micros,
    parse_option,
    parse_side,
    parse_statistic,
    parse_ticker,
    without_noise,
)
from booktape.imports.unchecked_books import FollowedBook, TopLevels
from booktape.pipeline.normalized import NormalizedEvents
from booktape.runtime.escaping import unescape_formula
from booktape.venues import NoDecoder, built_in_venues, get_venue
from booktape.venues.kit import Venue
from booktape_book.channels import (
    BOOK,
    LIQUIDATIONS,
    Funding,
    Liquidation,
    OpenInterest,
    Quote,
    Ticker,
    Trade,
)
from booktape_book.events import BookDiff, BookSnapshot, Message, Reason, Role
from booktape_book.numbers import Level, Memo
from booktape_book.times import DAY
from booktape_storage.errors import BooktapeError
from booktape_storage.journal.records import RecordKind, ending

_COMMON = ("symbol", "timestamp", "local_timestamp")
_QUOTE = ("bid_price", "bid_amount", "ask_price", "ask_amount")
_PRICES = ("last_price", "mark_price", "open_interest")
_COLUMNS = {
    "incremental_book_L2": ("is_snapshot", "side", "price", "amount"),
    "trades": ("id", "side", "price", "amount"),  # And liquidations.
    "options_chain": (*_QUOTE, *_PRICES),
    "quotes": _QUOTE,  # And book_ticker.
    "derivative_ticker": (*_PRICES, "index_price", "funding_rate", "funding_timestamp"),
}
"""Those that we read. A file is of the first type whose columns it has."""
_LEVEL = ("bids[{}].price", "bids[{}].amount", "asks[{}].price", "asks[{}].amount")
GAP_ROW = ["bid", "0", "0"]
"""The side, price and amount of the snapshot row with which our own export marks a gap."""
_BOOK_ENDS = ending(BOOK.name, Reason.DISCONNECT)
_TOP_LEVELS = "top-"
"""Starts the origin of a book_snapshot file's entries. Its depth follows."""
_BOOK_SYMBOL = re.compile(r'\{"(?:snapshots|diffs|withheld)":\[\{"symbol":"([^"]*)')


class TardisCsv(TrafficFormat):
    """Rows that share a symbol and a `local_timestamp` were one message."""

    needs_decoder = False

    @classmethod
    def recognises(cls, start: FileStart) -> bool:
        return b"local_timestamp" in start.lines[0].lower() and not start.lines[0].startswith(b"{")

    def __init__(self, start: FileStart) -> None:
        super().__init__(start)
        self._venue, self._header = start.venue, start.lines[0].strip()
        self._delimiter = max(",;\t|", key=self._header.decode().count)
        names = [name.lower() for name in self._cells(self._header)]
        self._type, columns = _find_type(names)
        has_terms = self._type == "options_chain" and set(OPTION_TERMS) <= set(names)
        self._option_columns = [name for name in OPTION_COLUMNS if has_terms and name in names]
        columns = [*columns, *self._option_columns]
        self._depth = len(columns) // len(_LEVEL) if self._type == "book_snapshot" else 0
        self._width, self._indexes = len(names), [names.index(name) for name in (*_COMMON, *columns)]
        self._exchange = names.index("exchange") if "exchange" in names else None
        if self._exchange is None and isinstance(self._venue, NoDecoder):
            get_venue(self._venue.id)  # It raises: nothing here tells a new exchange from a typing error.
        if unread := [name for name in names if name and name not in ("exchange", *_COMMON, *columns)]:
            self._note(f"No table holds these columns of {self._type} yet: {', '.join(unread):.300}.")
        self._read: Callable[[str, int, list[str]], None] = {
            "incremental_book_L2": self._read_level,
            "book_snapshot": self._read_top_levels,
            "trades": self._read_first_print,
            "quotes": self._read_quote,
            "options_chain": self._read_option,
            "derivative_ticker": self._read_derivative,
        }[self._type]
        self._origin = f"{_TOP_LEVELS}{self._depth}" if self._depth else DEFAULT_CONNECTION
        self._symbols, self._spellings = Memo(self._spell), dict[str, str]()
        self._other_owners: list[str] = []

        self._message: tuple[str, str, bool] | None = None
        self._spoiled_messages = 0
        self._ts = 0
        self._ts_event: int | None = None
        self._sides: dict[str, list[Level]] = {"bid": [], "ask": []}
        self._rows = NormalizedEvents()
        self._rounded = False

        self._had_deltas: set[str] = set()
        self._books: dict[str, FollowedBook] = {}
        self._top_levels: dict[str, TopLevels] = {}
        self._latest: dict[tuple[str, str], object] = {}
        """By symbol and channel, for what a row repeats although something else has changed."""

    def parse(self, line: bytes) -> Iterator[Entry]:
        cells = self._cells(line)
        if not any(cells) or line.strip() == self._header:  # Files that were joined repeat it.
            return
        if len(cells) != self._width:
            raise ValueError(f"it has {len(cells)} columns, and the header has {self._width}")
        symbol, ts_event, ts, *rest = (cells[index] for index in self._indexes)
        symbol, when, ts_recv = self._symbols[symbol], parse_micros(ts_event), parse_micros(ts)
        if self._exchange is not None and not self._is_ours(cells[self._exchange].lower(), symbol):
            return
        is_book = self._type == "incremental_book_L2"
        message = symbol, ts, is_book and parse_flag(rest[0])
        if is_book:
            self._vet_level(*rest[1:])  # A broken line may be of the message in hand, so that must wait.
        if message != self._message:
            yield from self._end_message()
        if ts_recv != self._ts:
            yield from self._pass_time(ts_recv, is_delta=is_book and not message[2])
        if message[2] and rest[1:] == GAP_ROW:
            yield from self._end_message()
            self._books.pop(symbol, None)
            yield ts_recv, RecordKind.END, symbol, _BOOK_ENDS
            return
        self._rounded = False
        self._read(symbol, when, rest)
        self._message, self._ts_event = message, when
        if self._rounded:
            self._rows.messages.append(Message(symbol, None, "float-noise", line.decode().strip()))
        if not is_book and self._type != "trades":
            yield from self._end_message()

    def abandon_message(self) -> None:
        # The line may equally have been the first of the next message.
        self._spoiled_messages = 1 if self._message is None else 2
        self._forget()

    def finish(self) -> Iterable[Entry]:
        if self._other_owners and not self._ts:
            raise other_venue(self._other_owners[0], self._venue, self._other_owners)
        return self._end_message()

    def _end_message(self) -> Iterable[Entry]:
        if self._message is None:
            return ()
        (symbol, _, is_snapshot), bids, asks = self._message, self._sides["bid"], self._sides["ask"]
        if self._spoiled_messages:
            self._spoiled_messages -= 1
        elif is_snapshot:
            # After deltas, a snapshot means that Tardis reconnected.
            role = Role.OPENS if symbol in self._had_deltas else Role.SAMPLE
            self._books[symbol] = FollowedBook()
            self._follow(BookSnapshot(symbol, self._ts_event, bids, asks, role=role))
            self._had_deltas.discard(symbol)
        elif bids or asks:
            self._follow(BookDiff(symbol, self._ts_event, bids, asks))
            self._had_deltas.add(symbol)
        if isinstance(self._venue, NoDecoder):
            self._rows.venue = self._venue.id
        entry = self._ts, RecordKind.ROWS, self._origin, self._rows.encode()
        self._message, self._rows, self._sides = None, NormalizedEvents(), {"bid": [], "ask": []}
        return (entry,)

    def _follow(self, message: BookSnapshot | BookDiff) -> None:
        if (book := self._books.get(message.symbol)) is not None:
            book.take(message, self._rows)
            self._note_gap(book.is_sound)
        elif isinstance(message, BookDiff):  # Its snapshot may be in the file before.
            self._rows.diffs.append(message)

    def _pass_time(self, ts: int, is_delta: bool) -> Iterable[Entry]:
        last, self._ts = self._ts, ts
        # Tardis restates a book after each outage of its own, so a pause in a day's deltas hides nothing.
        if is_delta and ts // DAY == last // DAY:
            return [(at, IDLE, "", "") for at in idle_times(last, ts)]
        if ts > last + SILENCE:
            self._forget()
        return ()

    def _forget(self) -> None:
        """Rows may be missing, so what we hold of each market may be out of date."""
        self._books, self._top_levels, self._latest = {}, {}, {}

    def _read_level(self, symbol: str, ts_event: int, cells: list[str]) -> None:
        _, side, price, size = cells
        self._sides[side.lower()].append(self._level(price, size))

    def _read_top_levels(self, symbol: str, ts_event: int, cells: list[str]) -> None:
        bids, asks = (
            [self._level(*pair) for pair in zip(cells[at::4], cells[at + 1 :: 4], strict=True) if any(pair)]
            for at in (0, 2)
        )
        book = self._top_levels.get(symbol) or self._top_levels.setdefault(symbol, TopLevels(self._depth))
        book.take(symbol, ts_event, bids, asks, self._rows)
        self._note_gap(book.is_sound)

    def _read_first_print(self, symbol: str, ts_event: int, cells: list[str]) -> None:
        """Trades and liquidations have the same columns."""
        named = _type_by_name(self.start.path)
        has_decoder = not isinstance(self._venue, NoDecoder)
        if named is None and (not has_decoder or LIQUIDATIONS.name in self._venue.channels):
            if not cells[0]:
                raise BooktapeError(
                    f"{self.start.path} has the columns of Tardis's trades and of its liquidations, and its "
                    "name does not say which it holds, so nothing was imported. "
                    'Put either "trades" or "liquidations" in its name.'
                )
            self._note(
                'Its rows have ids, so they were taken for trades. Liquidations need "liquidations" '
                "in the file's name."
            )
        self._read = self._read_liquidation if named == "liquidation" else self._read_trade
        self._read(symbol, ts_event, cells)

    def _read_trade(self, symbol: str, ts_event: int, cells: list[str]) -> None:
        trade_id, side, price, size = cells
        self._rows.trades.append(
            Trade(symbol, ts_event, trade_id or None, parse_side(side), *self._level(price, size))
        )

    def _read_liquidation(self, symbol: str, ts_event: int, cells: list[str]) -> None:
        order_id, side, price, size = cells
        price, size = self._level(price, size)
        self._rows.liquidations.append(Liquidation(symbol, ts_event, "order", parse_side(side), price, size))
        if order_id:
            self._note("No table holds these columns of liquidations yet: id.")

    def _read_quote(self, symbol: str, ts_event: int, cells: list[str]) -> None:
        self._rows.quotes.append(self._quote(symbol, ts_event, cells))

    def _quote(self, symbol: str, ts_event: int, cells: list[str]) -> Quote:
        return Quote(symbol, ts_event, *self._best(*cells[:2]), *self._best(*cells[2:4]))

    def _read_option(self, symbol: str, ts_event: int, cells: list[str]) -> None:
        ticker = parse_ticker(symbol, ts_event, *cells[4:7])
        for at in (0, 2):
            if any(cells[at : at + 2]) and not all(cells[at : at + 2]):
                self._note("A bid or ask that lacks its price or its amount was stored as an empty side.")
                cells[at : at + 2] = "", ""
        quote = self._quote(symbol, ts_event, cells)
        if self._option_columns:
            named = dict(zip(self._option_columns, cells[7:], strict=True))
            self._rows.options.append(parse_option(ticker, quote, named))
        self._rows.quotes.append(quote)
        self._add_ticker(ticker)

    def _read_derivative(self, symbol: str, ts_event: int, cells: list[str]) -> None:
        ticker = parse_ticker(symbol, ts_event, *cells[:4])
        rate, due = parse_statistic(cells[4]), parse_micros(cells[5]) if cells[5] else None
        self._add_ticker(ticker)
        figures = rate, due, ticker.mark_price, ticker.index_price
        if rate is not None and self._has_changed(symbol, Funding.channel, figures):
            self._rows.funding.append(Funding(symbol, ts_event, "estimate", *figures))

    def _add_ticker(self, ticker: Ticker) -> None:
        self._rows.tickers.append(ticker)
        symbol, interest = ticker.symbol, ticker.open_interest
        if interest is not None and self._has_changed(symbol, OpenInterest.channel, interest):
            self._rows.open_interest.append(OpenInterest(symbol, ticker.ts_event, interest))

    def _has_changed(self, symbol: str, channel: str, value: object) -> bool:
        before, self._latest[symbol, channel] = self._latest.get((symbol, channel)), value
        return value != before

    def _best(self, price: str, size: str) -> tuple[str | None, str | None]:
        """An empty side has empty cells, or the zeros that some exchanges send."""
        if not (price or size):
            return None, None
        price, size = self._level(price, size)
        return (price, size) if float(size) else (None, None)

    def _level(self, price: str, size: str) -> tuple[str, str]:
        if not fits(price, size) and (clean := without_noise(size)) and fits(price, clean):
            self._note(
                "Sizes with floating-point noise, such as 0.30000000000000004, were stored without it. "
                "Their lines are in `messages`, with the reason float-noise."
            )
            self._rounded, size = True, clean
        return price, size  # If it still does not fit, the pipeline keeps it in `messages`.

    @staticmethod
    def _vet_level(side: str, price: str, size: str) -> None:
        if side.lower() not in ("bid", "ask"):
            raise ValueError(f"side must be bid or ask, not {side!r}")
        fits(price, size)

    def _spell(self, symbol: str) -> str:
        """As a recording names the market. Tardis never mixes cases, so such a symbol is the venue's own."""
        spelled = self._venue.spell(symbol) if symbol.isupper() or symbol.islower() else symbol
        return self._spellings.setdefault(spelled.upper(), spelled)

    def _is_ours(self, exchange: str, symbol: str) -> bool:
        """False for a market of a sister venue, which Tardis files under the same exchange."""
        venue = self._venue
        if _belongs_to(venue, exchange, symbol):
            return True
        owners = _owners(exchange, symbol)
        if exchange in venue.tardis_ids:
            self._other_owners = owners
            self._note(f"Its markets of {owners[0]} were left out. Import it again with --venue {owners[0]}.")
            return False
        if self._ts and owners == [exchange]:
            raise ValueError(f"the exchange is {exchange!r:.40}, unlike in the lines before")
        raise other_venue(repr(exchange[:40]), venue, [owner[:40] for owner in owners])

    def _note_gap(self, is_sound: bool) -> None:
        if not is_sound:
            self._note(
                "A book was crossed, or had a number that cannot be stored. It has a gap until later rows "
                "put that right: see `booktape quality`."
            )

    def _note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def _cells(self, line: bytes) -> list[str]:
        text = line.decode()
        try:
            cells = (
                next(csv.reader([text], delimiter=self._delimiter, skipinitialspace=True))
                if '"' in text
                else text.split(self._delimiter)
            )
        except csv.Error as error:
            raise ValueError(f"it is not valid CSV ({error})") from None
        cells = [cell.strip() for cell in cells]
        return list(map(unescape_formula, cells)) if "'" in text else cells


def refuse_mixed_books(
    entries: Iterable[tuple[int, Entry]], names: Sequence[str]
) -> Iterator[tuple[int, Entry]]:
    """The changes of a market's best levels would spoil its book from another file, and the reverse."""
    feeding: dict[str, tuple[int, str]] = {}
    replaced: set[tuple[str, int]] = set()
    for place, entry in entries:
        ts, kind, origin, data = entry
        if kind == RecordKind.ROWS and (found := _BOOK_SYMBOL.match(data)):
            symbol = found[1]
            other, other_origin = feeding.get(symbol, (place, origin))
            feeding[symbol] = place, origin
            if other != place and (origin.startswith(_TOP_LEVELS) or other_origin.startswith(_TOP_LEVELS)):
                if (symbol, place) in replaced:
                    raise BooktapeError(
                        f"{names[other]} and {names[place]} both hold the book of {symbol} at the same time, "
                        "so nothing was imported. Leave out the one with fewer levels."
                    )
                replaced.add((symbol, other))
                if not data.startswith('{"snapshots"'):
                    yield place, (ts, RecordKind.END, symbol, _BOOK_ENDS)
        yield place, entry


def _find_type(names: list[str]) -> tuple[str, Sequence[str]]:
    """The file's type, and the columns to read."""
    depth = sum(bool(re.fullmatch(r"bids\[\d+]\.price", name)) for name in names)
    levels = [name.format(level) for level in range(max(depth, 1)) for name in _LEVEL]
    for name, columns in {**_COLUMNS, "book_snapshot": levels}.items():
        if {*_COMMON, *columns} <= set(names):
            return name, columns
    raise ValueError(f"these are not the columns of Tardis's {', '.join(_COLUMNS)} or book_snapshot")


def _type_by_name(path: str) -> str | None:
    """Trade or liquidation: by the name that Tardis's clients give, by any other, or by the folder."""
    folders, _, name = f"/{path.lower()}".rpartition("/")
    if usual := re.search(r"_(trade|liquidation)s_\d{4}-", name):
        return usual[1]
    if len(words := set(re.findall("trade|liquidation", name))) == 1:
        return str(words.pop())
    folder = None if words else re.search(r"/(trade|liquidation)s(/[\d-]+)*$", folders)
    return folder[1] if folder else None


def _owners(exchange: str, symbol: str) -> list[str]:
    """The venues that a row can be imported as."""
    return [venue.id for venue in built_in_venues() if _belongs_to(venue, exchange, symbol)] or [exchange]


def _belongs_to(venue: Venue, exchange: str, symbol: str) -> bool:
    is_other_name = exchange in venue.tardis_ids and venue.tardis_symbols.fullmatch(symbol) is not None
    return exchange == venue.id or is_other_name
