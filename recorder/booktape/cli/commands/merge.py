from typing import TYPE_CHECKING

import click
from msgspec import structs

from booktape.cli import options
from booktape.cli.streams import echo
from booktape.runtime.startup import load_arrow_without_pandas
from booktape_book.times import format_time

if TYPE_CHECKING:
    from booktape_storage.merging.market import MergedMarket
    from booktape_storage.reading.coverage import Coverage


@click.command("merge")
@click.argument("sources", metavar="SRC...", nargs=-1, required=True)
@click.option("--out", required=True, metavar="DEST", help="An empty folder or s3:// prefix for the result.")
@options.workers
@options.as_json
@options.log_level
def command(
    sources: tuple[str, ...], out: str, jobs: int | None, scheduler: str | None, as_json: bool
) -> None:
    """Fill one recording's gaps from others of the same markets.

    Name the SRC that you prefer first. Its book is used wherever it is trusted, and another's in its gaps.
    Trades come from all sources, each once. If two books differ at the same sequence number, the command
    reports it and leaves a gap.
    """
    load_arrow_without_pandas()

    from booktape.cli.output import print_json
    from booktape.runtime.workers import Workers
    from booktape.segments.indexing import update_indexes
    from booktape_storage.files.roots import Root
    from booktape_storage.merging.roots import merge

    with Workers(jobs, scheduler, folders=[*sources, out]) as workers:
        merged = merge([Root(source) for source in sources], Root(out), workers)
        update_indexes(Root(out), workers)
    if as_json:
        print_json(_summary(merged.markets, merged.sources) | {"batches": merged.batches})
    else:
        _print(merged.markets, merged.sources)
        if merged.batches:
            echo(f"Copied {merged.batches:,} backfilled batch(es), which coverage does not count.")


def _summary(markets: list["MergedMarket"], sources: list[str]) -> dict[str, object]:
    def coverage(of: "Coverage") -> dict[str, float]:
        return {
            "coverage": of.fraction,
            "usable": of.usable_fraction,
            "trusted_ns": of.trusted,
            "usable_ns": of.usable,
            "halted_ns": of.halted,
            "gaps": len(of.inner_gaps),
        }

    channels = [
        {
            "market": market.market,
            "channel": each.channel,
            "before": list(map(coverage, each.before)),
            "after": coverage(each.after),
        }
        for market in markets
        for each in market.channels
    ]
    disagreements = [
        {
            "market": market.market,
            **structs.asdict(found),
            "sources": [sources[index] for index in found.sources],
        }
        for market in markets
        for found in market.disagreements
    ]
    compared = sum(market.compared for market in markets)
    return {
        "sources": sources,
        "channels": channels,
        "books_compared": compared,
        "disagreements": disagreements,
    }


def _print(markets: list["MergedMarket"], sources: list[str]) -> None:
    from booktape.cli.output import print_table
    from booktape.tape.time_input import format_length
    from booktape_storage.reading.coverage import format_coverage

    def cell(of: "Coverage") -> str:
        gaps = len(of.inner_gaps)
        usable = f" ({format_coverage(of.usable_fraction)} usable)" if of.usable < of.trusted else ""
        halted = f", {format_length(of.halted)} halted" if of.halted else ""
        ending = f", ends in {of.last_fault}" if of.last_fault else ""
        return f"{format_coverage(of.fraction)}{usable}, {gaps} gap{'' if gaps == 1 else 's'}{halted}{ending}"

    rows = [
        [market.market, each.channel, *map(cell, (*each.before, each.after))]
        for market in markets
        for each in market.channels
    ]
    print_table(["market", "channel", *(f">{name}" for name in (*sources, "merged"))], rows, "Coverage")
    found = [(market.market, each) for market in markets for each in market.disagreements]
    compared = sum(market.compared for market in markets)
    echo(f"Compared {compared:,} book(s) that two sources both had: {len(found)} disagreement(s).")
    for market, each in found:
        echo(
            f"{market}: {' and '.join(sources[index] for index in each.sources)} disagree at sequence number "
            f"{each.seq}. Neither is trusted from {format_time(each.start)} to {format_time(each.end)}."
        )
