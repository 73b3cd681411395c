"""A report on running recorders, laid out for people."""

from collections.abc import Iterator
from datetime import timedelta

from rich.console import Group, RenderableType
from rich.text import Text

from booktape.cli.output import FittingTable
from booktape.daemon.status import MarketStatus, Status
from booktape.daemon.status_reader import StatusReport
from booktape.runtime.units import format_size

_HEADERS = ("market", "book", ">lag", ">last message", ">gaps", ">resnapshots", "silent channels")


def render(report: StatusReport, most_rows: int | None = None) -> Group:
    parts: list[RenderableType] = [Text(problem, "red") for problem in report.problems]
    for status in report.recorders:
        parts += [Text("")] if parts else []
        parts += _recorder(status, most_rows)
    return Group(*parts)


def _recorder(status: Status, most_rows: int | None) -> Iterator[RenderableType]:
    journal, connections = status.journal, [c for venue in status.venues for c in venue.connections]
    yield Text.assemble(
        (status.recorder, "bold"),
        " is ",
        ("healthy", "green") if status.healthy else ("unhealthy", "red"),
        f" (pid {status.pid}, up {timedelta(seconds=int(status.time - status.started))})",
    )
    yield Text(
        f"{sum(c.connected for c in connections)} of {len(connections)} connections up, "
        f"{journal.frames:,} frames, queue {format_size(journal.queued_bytes)}, "
        f"build backlog {status.builds.backlog}, {format_size(status.disk.free)} free"
    )
    yield from (Text(f"problem: {problem}", "red") for problem in status.problems)
    yield from (Text(f"warning: {warning}", "yellow") for warning in status.warnings)
    if status.markets:
        # Trouble comes first, since --watch shows only what fits the screen.
        markets = sorted(status.markets, key=_urgency)
        yield Text("")
        yield FittingTable(_HEADERS, map(_row, markets[:most_rows]))
        if most_rows is not None and len(markets) > most_rows:
            yield Text(f" and {len(markets) - most_rows:,} more")


def _urgency(market: MarketStatus) -> tuple[bool, bool, bool, bool, str]:
    return (
        market.in_sync is not False,
        not market.partial,
        not _silent(market),
        not market.halted,
        market.market,
    )


def _row(market: MarketStatus) -> list[object]:
    ages = [channel.age for channel in market.channels.values() if channel.age is not None]
    return [
        market.market,
        _book(market),
        None if market.lag is None else f"{market.lag * 1000:,.0f} ms",
        f"{min(ages):,.1f} s ago" if ages else "never",
        sum(market.gaps.values()),
        market.resnapshots,
        ", ".join(_silent(market)),
    ]


def _book(market: MarketStatus) -> Text:
    if market.halted:
        return Text("halted", "yellow")
    if market.in_sync is None:
        return Text("")
    if not market.in_sync:
        return Text("out of sync", "red")
    return Text("partial", "yellow") if market.partial else Text("in sync", "green")


def _silent(market: MarketStatus) -> list[str]:
    return [name for name, channel in market.channels.items() if channel.stalled]
