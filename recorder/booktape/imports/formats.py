"""The file formats that `booktape import` reads. Each is a class in a small module, and a line of `_FORMATS`.

The importer unpacks archives, and shows each format a file's name and first lines until one `recognises` it.
It makes one instance for each reading of the file, and gives `parse` every line that is not blank, the header
too. A file is read more than once, so a format does no I/O and keeps nothing outside the instance.

A format is of one of two kinds:

- A `TrafficFormat` yields journal entries, in time order: the venue's own frames, or `rows` records of
  events that it has decoded. They pass the same checks as live traffic. If the file has no receive time, the
  format sets `has_receive_time = False` and stamps each entry with the venue's time. All trust that comes
  from such a file is then `clock_suspect` in `quality`, so readers call it late and never timely.
- A `HistoryFormat` yields trades, candles or settled funding that have no receive time, in any order.
  `batching.py` sorts them into batches of the backfill tables, where `ts_recv` is null.

`parse` raises ValueError for a broken line, which `--skip-broken` can pass over. To refuse the whole file,
raise `BooktapeError` with the cause and the fix, from `__init__` or from `parse`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import import_module

from booktape.captures.files import Entry, LineParser
from booktape.venues.kit import Venue
from booktape_book.channels import Candle, Funding, Trade
from booktape_book.ranges import TimeRange

_FORMATS = (
    "tardis:TardisCsv",
    "binance_dumps:BinanceTrades",
    "binance_dumps:BinanceKlines",
    "binance_dumps:BinanceBookTicker",
    "binance_depth:BinanceDepth",
    "bybit_downloads:BybitBook",
    "bybit_downloads:BybitTrades",
    "bybit_downloads:BybitSpotTrades",
    "okx_downloads:OkxBook",
    "okx_downloads:OkxTrades",
    "okx_downloads:OkxCandles",
    "okx_downloads:OkxFunding",
    "kraken_trades:KrakenTrades",
    # Formats with a header or a telling name go above this line, since those below take almost any JSON.
    "tardis_replay:TardisReplay",
    "cryptofeed:CryptofeedCapture",
    "frame_logs:CollectorLog",
    "frame_logs:Capture",
    "frame_logs:PlainLog",
)


@dataclass(frozen=True)
class FileStart:
    """What a format is recognised by, and what the user has said about the file."""

    name: str
    """Without its folders and without `.gz`. In an archive, the member's own."""
    path: str
    """For messages, and for what the folders tell. A member's is its archive's, a slash and its own."""
    lines: Sequence[bytes]
    """The first few that are not blank, without their line endings. There is at least one."""
    venue: Venue
    """From `--venue`. Unless the format `needs_decoder`, it may be a `NoDecoder`, which has only an id."""
    symbol: str | None = None
    """From `--symbol`, in the venue's spelling: the market of a file whose rows name none."""
    snapshot: str | None = None
    """The text of `--snapshot`, for a format that `takes_snapshot`."""


class FileFormat(ABC):
    needs_decoder = True
    """False if `--venue` may be any name, because the format decodes the rows itself."""
    takes_snapshot = False

    def __init__(self, start: FileStart) -> None:
        self.start = start
        self.notes: list[str] = []
        """What the user should know, such as columns that were left out. Each is shown once, at the end."""

    @classmethod
    @abstractmethod
    def recognises(cls, start: FileStart) -> bool:
        """Whatever `--venue` is, so that a wrong one gets the right advice."""

    def venues(self) -> Sequence[str]:
        """The ids of the venues that the file can be of, if it shows. Any other `--venue` is refused."""
        return ()


class TrafficFormat(FileFormat, LineParser):
    has_receive_time = True

    def blank_line(self) -> Iterable[Entry]:
        return ()


class HistoryFormat(FileFormat):
    """An event's time is its `venue_time`, and its series is its `type` or its `period`."""

    has_ids = True
    """False if the trades' ids, if any, are not those of the venue's feed."""
    covers: TimeRange | None = None
    """The time for which the file has every row, if its name tells. Otherwise from its first to its last."""
    resolution = 1_000_000
    """How exact its times are, in nanoseconds."""

    @abstractmethod
    def parse(self, line: bytes) -> Iterable[Trade | Candle | Funding]:
        """Raises ValueError, saying what is wrong with the line."""


@cache
def file_formats() -> list[type[FileFormat]]:
    places = (entry.split(":") for entry in _FORMATS)
    return [getattr(import_module(f"{__package__}.{module}"), name) for module, name in places]
