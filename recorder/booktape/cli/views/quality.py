"""Coverage, gaps and latency as tables for a terminal."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

from msgspec import structs
from rich.text import Text

from booktape.cli.output import print_table
from booktape.cli.streams import echo
from booktape.runtime.progress import progress
from booktape.tape.quality import MarketDay, measure_days
from booktape.tape.time_input import format_length
from booktape_book.channels import BOOK
from booktape_book.ranges import TimeRange, union
from booktape_book.times import END_OF_TIME, MILLISECOND, date_of, format_time
from booktape_storage.reading.coverage import (
    Coverage,
    format_coverage,
    worst_first,
)
from booktape_storage.reading.store import Store


def print_quality(store: Store, markets: Sequence[str], start: int = 0, end: int = END_OF_TIME) -> None:
    print_days(measure_with_progress(store, markets, None, start, end, named=True))


def measure_with_progress(
    store: Store, markets: Sequence[str], channel: str | None, start: int, end: int, *, named: bool
) -> list[MarketDay]:
    with progress("measuring", len(markets)) as advance:
        return measure_days(store, markets, channel, start, end, named=named, advance=advance)


def shortfall(
    days: Sequence[MarketDay], what: str, share: Callable[[Coverage], float], least: float
) -> str | None:
    if not (low := [day.coverage for day in days if share(day.coverage) < least]):
        return None
    worst = min(low, key=share)
    return (
        f"{len(low)} of {len(days)} market days are below {least * 100:g}% {what}. "
        f"The worst is {worst.market} on {worst.date}, with {format_coverage(share(worst))}."
    )


def print_days(days: Sequence[MarketDay]) -> None:
    if not days:
        return
    days = sorted(_folded(days), key=lambda day: worst_first(day.coverage))
    _print_filled_columns(list(map(_day_row, days)))
    for rows_of in (_gap_rows, _hole_rows):
        if rows := [row for day in days for row in rows_of(day)]:
            echo()
            _print_filled_columns(rows)


def _print_filled_columns(rows: Sequence[dict[str, object]]) -> None:
    """Most recordings have no partial, late or halted time, and the table is wide enough without those."""
    headers = [header for header in rows[0] if any(row[header] is not None for row in rows)]
    print_table(headers, ([row[header] for header in headers] for row in rows))


def _folded(days: Sequence[MarketDay]) -> Iterator[MarketDay]:
    """With each run of days without a recording as one."""
    in_order = sorted(days, key=lambda day: (_name(day.coverage), day.coverage.start))
    for (_, is_recorded), run in groupby(in_order, lambda day: (_name(day.coverage), day.is_recorded)):
        its_days = list(run)
        if is_recorded:
            yield from its_days
        else:
            gaps = union(gap for day in its_days for gap in day.coverage.gaps)
            whole = structs.replace(its_days[0].coverage, end=its_days[-1].coverage.end, gaps=gaps)
            yield MarketDay(whole, False, None, {})


def _day_row(measured: MarketDay) -> dict[str, object]:
    day, delay = measured.coverage, measured.latency
    checks = [
        names if len(day.checks) == 1 else f"{names} {time / day.trusted:.0%}"
        for names, time in day.checks.items()
    ]
    last = date_of(day.end - 1)
    return {
        "market": _name(day),
        "date": day.date if last == day.date else f"{day.date} to {last}",
        ">coverage": _percentage(day.fraction) if day.expected else "halted",
        ">usable": _percentage(day.usable_fraction) if day.expected else "halted",
        ">trusted": format_length(day.trusted),
        ">gaps": len(day.gaps),
        ">partial": _length(day.partial or None),
        ">late": _length(day.late or None),
        ">halted": _length(day.halted or None),
        "checks": "; ".join(checks) if measured.is_recorded else "no recording",
        ">latency": _length(delay.median if delay else None),
        ">p99": _length(delay.p99 if delay else None),
    }


def _gap_rows(day: MarketDay) -> list[dict[str, object]]:
    causes: list[tuple[TimeRange, str]] = [(halt, "halted") for halt in day.coverage.halts]
    for gap in day.coverage.gaps:
        causes.append((gap, gap.cause))
    return [
        {
            "gap in": _name(day.coverage),
            "from": format_time(part.start - part.start % MILLISECOND),
            ">length": format_length(part.length),
            ">at the venue": _length(day.venue_lengths.get(part.start)),
            "cause": cause,
        }
        for part, cause in sorted(causes, key=lambda found: found[0].start)
    ]


def _hole_rows(day: MarketDay) -> list[dict[str, object]]:
    return [
        {
            "hole in the trades of": day.coverage.market,
            "from, at the venue": format_time(hole.start - hole.start % MILLISECOND),
            ">length": format_length(hole.length),
            ">trades": hole.gap.missing_trades,
            "backfill": f"{filling.state}, proved by ids" if filling.is_proved else filling.state,
            "because": filling.reason,
        }
        for hole, filling in day.holes
    ]


def _percentage(share: float) -> Text:
    return Text(format_coverage(share), "green" if share == 1 else "yellow" if share >= 0.99 else "red")


def _length(time: int | None) -> str | None:
    return None if time is None else format_length(time)


def _name(day: Coverage) -> str:
    return day.market if day.channel == BOOK.name else f"{day.market} {day.channel}"
