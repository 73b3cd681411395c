"""Remembers a market's recent trades, to drop repeats and to count the ones that never came."""

from collections.abc import Callable
from itertools import pairwise

from msgspec import Struct, field

from booktape_book.channels import Trade
from booktape_book.fields import on_disk
from booktape_book.times import MILLISECOND

_IDS_KEPT = 500
_MAX_RUNS = 64
_TERMS_KEPT = 160
"""Characters, twice over: about ten trades. Beyond those, a trade's time tells."""
_ID_END = -10


@on_disk
class TradeNumbers(Struct):
    """Trade numbers seen, as runs of [first, last] with the highest run last."""

    runs: list[list[int]]
    ts_event: int


@on_disk
class RecentTerms(Struct, omit_defaults=True, gc=False):
    """Tells a repeat from another trade under the same id.

    Each line has the end of a trade's id, its price and its size, and its time if the id is not its alone.
    """

    newer: str = ""
    older: str = ""
    newer_until: int = 0
    older_until: int = 0
    forgotten_until: int = 0
    """The venue's time of the latest trade that has no line."""

    def add(self, trade: Trade, shares_id: bool) -> None:
        ts = trade.ts_event or 0
        if not self.newer_until:  # Trades may have been seen before their terms were kept.
            self.forgotten_until = self.older_until = ts
        if len(self.newer) > _TERMS_KEPT:
            self.older, self.newer = self.newer, ""
            self.forgotten_until, self.older_until = self.older_until, self.newer_until
        if ts > self.newer_until:
            self.newer_until = ts
        self.newer += (
            f"{(trade.trade_id or '')[_ID_END:]!r} {trade.price} {trade.size} {ts if shares_id else ''}\n"
        )

    def rule_out_repeat(self, trade: Trade) -> bool:
        """Whether a trade with a known id is certainly none of those that were seen."""
        ts, ending = trade.ts_event or 0, repr((trade.trade_id or "")[_ID_END:])
        lines = (line.rsplit(" ", 3) for line in (self.older + self.newer).split("\n"))
        alike = [line[1:] for line in lines if line[0] == ending]
        if not alike:
            # A replay may give a time more exactly.
            return self.newer_until > 0 and ts >= self.forgotten_until + MILLISECOND
        if 0 < ts <= self.forgotten_until and ts < self.newer_until:
            return False
        terms = float(trade.price), float(trade.size)
        return not any(
            (float(price), float(size)) == terms and time in ("", str(ts)) for price, size, time in alike
        )


@on_disk
class SeenTrades(Struct):
    series: dict[str, TradeNumbers] = {}
    ids: str = "\n"
    """The latest ids that are not numbers, one on a line. As a set they would take six times the memory."""
    id_count: int = 0
    terms: RecentTerms = field(default_factory=RecentTerms)

    def admit(self, trade: Trade, on_restart: Callable[[], None] = lambda: None) -> tuple[bool, int | None]:
        """Whether the trade's id is new, and how many were skipped just before it, if that can be known."""
        if trade.number is not None:
            return self._admit_number(trade, trade.number, on_restart)
        if trade.trade_id is None:
            return True, None
        line = f"\n{trade.type[:2]}{trade.trade_id!r}\n"
        if line in self.ids:
            return False, None
        if self.id_count < _IDS_KEPT:
            self.id_count += 1
        else:
            self.ids = self.ids[self.ids.index("\n", 1) :]
        self.ids += line[1:]
        return True, None

    def has_series_of(self, trade: Trade) -> bool:
        return _series_name(trade) in self.series

    def missing_after(self, trade: Trade) -> int:
        """How many higher numbers are still missing, for a trade that came out of order."""
        runs, number = self.series[_series_name(trade)].runs, trade.number or 0
        return sum(max(after[0] - before[1] - 1, 0) for before, after in pairwise(runs) if after[0] > number)

    def _admit_number(
        self, trade: Trade, number: int, on_restart: Callable[[], None]
    ) -> tuple[bool, int | None]:
        name = _series_name(trade)
        first, ts_event = number - trade.count + 1, trade.ts_event or 0
        series = self.series.get(name)
        if series is None:
            self.series[name] = TradeNumbers([[first, number]], ts_event)
            return True, None
        runs = series.runs
        if number > runs[-1][1]:
            missing = max(first - runs[-1][1] - 1, 0)
            if missing:
                runs.append([first, number])
                del runs[:-_MAX_RUNS]
            else:
                runs[-1][1] = number
            series.ts_event = max(series.ts_event, ts_event)
            return True, missing
        if number < runs[-1][1] - _IDS_KEPT and ts_event > series.ts_event:
            on_restart()  # Far lower in number but later in time: the venue has started counting again.
            self.series[name] = TradeNumbers([[first, number]], ts_event)
            return True, None
        if any(low <= number <= high for low, high in runs):
            return False, None
        _insert_late(runs, first, number)
        return True, None


def _series_name(trade: Trade) -> str:
    # Off-book prints take their numbers from the ordinary series.
    return "aggregate" if trade.type == "aggregate" else "ordinary"


def _insert_late(runs: list[list[int]], first: int, last: int) -> None:
    for run in runs:
        if run[1] + 1 == first or run[0] - 1 == last:
            run[:] = min(run[0], first), max(run[1], last)
            return
    runs.append([first, last])
    runs.sort()
    del runs[:-_MAX_RUNS]
