"""Notices where the imported files skip some time, which a channel without sequence numbers cannot show."""

from collections.abc import Iterator

from booktape.pipeline import Pipeline
from booktape_book.events import Reason
from booktape_book.markets import split_market
from booktape_book.times import SECOND
from booktape_storage.journal.records import ending

SILENCE = 300 * SECOND
"""After this long without a line, a file has probably skipped some time, or has no successor."""


def idle_times(last: int, following: int) -> range:
    """When to say, between two lines, that no time was skipped."""
    return range(last + SILENCE // 2, following, SILENCE // 2)


class SilenceDetector:
    """Each channel follows the file that last fed it, so that another market's file hides no hole."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._file = 0
        self._heard: dict[int, int] = {}
        self._fed_by: dict[tuple[str, str], int] = {}
        self.due = 0
        """No file can have fallen silent up to this time."""

    def hear(self, file: int, ts: int) -> None:
        self._file, self._heard[file] = file, ts

    def feed(self, market: str, channel: str) -> None:
        self._fed_by[market, channel] = self._file

    def endings(self, now: int) -> Iterator[tuple[str, str]]:
        """The symbol and data of an `end` record for each channel whose file has fallen silent."""
        silent = {file for file, ts in self._heard.items() if now > ts + SILENCE}
        self._heard = {file: ts for file, ts in self._heard.items() if file not in silent}
        self.due = min(self._heard.values(), default=now) + SILENCE
        for name, channel in [stream for stream, file in self._fed_by.items() if file in silent]:
            del self._fed_by[name, channel]
            market = self._pipeline.market(name)
            trust = market and market.channels.get(channel)
            if trust and trust.is_open and not trust.reveals_loss:
                yield split_market(name)[1], ending(channel, Reason.STALL)
