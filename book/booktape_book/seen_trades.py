"""Remembers a market's recent trades, to drop repeats and to count the ones that never came."""

from msgspec import Struct

from booktape_book.channels import Trade
from booktape_book.fields import on_disk

_IDS_KEPT = 500
_MAX_RUNS = 64


@on_disk
class TradeNumbers(Struct):
    """Trade numbers seen, as runs of [first, last] with the highest run last."""

    runs: list[list[int]]
    ts_event: int


@on_disk
class SeenTrades(Struct):
    series: dict[str, TradeNumbers] = {}
    ids: str = "\n"
    """The latest ids that are not numbers, one on a line. As a set they would take six times the memory."""
    id_count: int = 0

    def admit(self, trade: Trade) -> tuple[bool, int | None]:
        """Whether the trade is new, and how many were skipped just before it, if that can be known."""
        if trade.number is not None:
            return self._admit_number(trade, trade.number)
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

    def starts_again(self, trade: Trade) -> bool:
        """Far lower in number but later in time: the venue has started counting again."""
        series = self.series.get(_series_name(trade))
        if series is None or trade.number is None:
            return False
        return trade.number < series.runs[-1][1] - _IDS_KEPT and (trade.ts_event or 0) > series.ts_event

    def _admit_number(self, trade: Trade, number: int) -> tuple[bool, int | None]:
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
        if self.starts_again(trade):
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
