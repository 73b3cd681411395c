"""What an export wrote, and what its reader should know about it."""

from pathlib import Path
from typing import Any

from msgspec import Struct

from booktape.tape.time_input import format_length
from booktape_book.ranges import TimeRange, intersection, total, union
from booktape_book.times import format_time
from booktape_storage.reading.trust import Timeline, TrustedRange, UntrustedRange


class WrittenFile(Struct):
    path: str
    markets: list[str]
    rows: int
    bytes: int


class ExportSummary(Struct):
    format: str
    files: list[WrittenFile] = []
    markets: dict[str, dict[str, Any]] = {}
    """Each market's facts, for programs."""
    notes: list[str] = []
    """Those that matter, as sentences."""

    def wrote(self, final: Path, staged: Path, markets: list[str], rows: int) -> None:
        files = staged.iterdir() if staged.is_dir() else [staged]
        self.files.append(WrittenFile(str(final), markets, rows, sum(file.stat().st_size for file in files)))

    def tell(self, market: str, note: str | None = None, **facts: object) -> None:
        self.markets.setdefault(market, {}).update(facts)
        if note:
            self.notes.append(f"{market}: {note}")

    def tell_book(
        self, market: str, parts: list[TrustedRange | UntrustedRange], in_gaps: str, in_partial: str
    ) -> None:
        """`in_gaps` and `in_partial` say what the format makes of such time."""
        gaps = [part for part in parts if isinstance(part, UntrustedRange)]
        partial = union(part for part in parts if isinstance(part, TrustedRange) and part.partial)
        self.tell(market, _summary(gaps, "gap", "in the book", in_gaps), gaps=list(map(_as_facts, gaps)))
        note = _summary(partial, "partial span", "with the true best price unknown", in_partial)
        self.tell(market, note, partial=list(map(_as_facts, partial)))
        late = union(part for part in parts if isinstance(part, TrustedRange) and part.late)
        consequence = "The book there may be older than its times say, and latencies may be wrong."
        note = _summary(late, "late span", "in which our clock is suspect", consequence)
        self.tell(market, note, late=list(map(_as_facts, late)), clock_suspect=list(map(_as_facts, late)))

    def tell_trades(self, market: str, timeline: Timeline, start: int, end: int, in_gaps: str) -> None:
        """Only gaps between trades count: before the first and after the last, a market is just quiet."""
        gaps = intersection(timeline.gaps, timeline.recorded.clip(TimeRange(start, end)))
        facts = [{**_as_facts(gap), "missing_trades": gap.missing_trades} for gap in gaps]
        self.tell(market, _summary(gaps, "gap", "in the trades", in_gaps), trade_gaps=facts)

    def tell_quotes(self, market: str, timeline: Timeline, start: int, end: int) -> None:
        gaps = intersection(timeline.gaps, timeline.recorded.clip(TimeRange(start, end)))
        note = _summary(gaps, "gap", "in the quotes", "No quote is taken from them.")
        if not timeline.runs(start, end + 1):
            note = "it has no quotes in this range. To get them, record the `quotes` channel."
        self.tell(market, note, quote_gaps=list(map(_as_facts, gaps)))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _as_facts(part: TrustedRange | UntrustedRange) -> dict[str, str]:
    times = {"start": format_time(part.start), "end": format_time(part.end)}
    return {**times, "reason": part.reason} if isinstance(part, UntrustedRange) else times


def _summary(
    parts: list[TrustedRange] | list[UntrustedRange], noun: str, where: str, consequence: str
) -> str | None:
    if not parts:
        return None
    length = format_length(total(parts))
    first = format_time(parts[0].start)
    return f"{counted(len(parts), noun)} {where}, {length} in all, from {first} on. {consequence}"
