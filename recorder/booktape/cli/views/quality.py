"""Coverage, gaps and latency as tables, or as JSON."""

from collections.abc import Sequence
from typing import TypeAlias

from rich.text import Text

from booktape.cli.output import print_table
from booktape.cli.streams import echo
from booktape.runtime.progress import progress
from booktape.tape.coverage import Coverage, Latency, daily_coverage, format_coverage, latency, main_channels
from booktape.tape.time_input import format_length
from booktape_book.channels import BOOK
from booktape_book.times import END_OF_TIME, MILLISECOND, SECOND, format_time
from booktape_storage.reading.store import Store

Day: TypeAlias = tuple[Coverage, Latency | None]


def print_quality(store: Store, markets: Sequence[str], start: int = 0, end: int = END_OF_TIME) -> None:
    print_days(measure_days(store, markets, None, start, end))


def measure_days(
    store: Store, markets: Sequence[str], channel: str | None, start: int, end: int
) -> list[Day]:
    """Worst first."""
    days = [
        day
        for market in markets
        for name in ([channel] if channel else main_channels(store, market))
        for day in daily_coverage(store, market, name, start, end)
    ]
    found = []
    with progress("measuring latency", len(days)) as advance:
        for day in sorted(days, key=lambda day: (day.fraction, -day.partial, day.market, day.date)):
            found.append((day, latency(store, day.market, day.table, day.start, day.end)))
            advance(1)
    return found


def print_days(days: Sequence[Day]) -> None:
    if not days:
        return
    headers = ["market", "date", ">coverage", ">trusted", ">gaps", ">partial", "checks", ">latency", ">p99"]
    print_table(headers, (_day_row(*day) for day in days))
    gaps = [
        [
            _name(day),
            format_time(gap.start - gap.start % MILLISECOND),
            format_length(gap.length),
            f"{gap.reason} ({gap.missing_trades:,})" if gap.missing_trades else gap.reason,
        ]
        for day, _ in days
        for gap in day.gaps
    ]
    if gaps:
        echo()
        print_table(["gap in", "from", ">length", "cause"], gaps)
    for day, _ in days:
        if day.clock_suspect:
            echo(f"{_name(day)}: our clock is suspect for {format_length(day.clock_suspect)} on {day.date}.")


def _day_row(day: Coverage, delay: Latency | None) -> list[object]:
    checks = [
        names if len(day.checks) == 1 else f"{names} {time / day.trusted:.0%}"
        for names, time in day.checks.items()
    ]
    return [
        _name(day),
        day.date,
        Text(
            format_coverage(day.fraction),
            "green" if day.fraction == 1 else "yellow" if day.fraction >= 0.99 else "red",
        ),
        format_length(day.trusted),
        len(day.gaps),
        format_length(day.partial) if day.partial else "",
        "; ".join(checks),
        *((format_length(delay.median), format_length(delay.p99)) if delay else ("", "")),
    ]


def _name(day: Coverage) -> str:
    return day.market if day.channel == BOOK.name else f"{day.market} {day.channel}"


def day_json(day: Coverage, delay: Latency | None) -> dict[str, object]:
    return {
        "market": day.market,
        "channel": day.channel,
        "date": day.date,
        "start": format_time(day.start),
        "end": format_time(day.end),
        "coverage": day.fraction,
        "trusted_seconds": day.trusted / SECOND,
        "partial_seconds": day.partial / SECOND,
        "clock_suspect_seconds": day.clock_suspect / SECOND,
        "seconds_by_checks": {names: time / SECOND for names, time in day.checks.items()},
        "gaps": [
            {
                "start": format_time(gap.start),
                "end": format_time(gap.end),
                "seconds": gap.length / SECOND,
                "reason": gap.reason,
                "missing_trades": gap.missing_trades,
            }
            for gap in day.gaps
        ],
        "latency_ms": delay
        and {name: getattr(delay, name) / MILLISECOND for name in ("median", "p99", "max")},
    }
