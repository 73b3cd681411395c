from pathlib import Path
from typing import TYPE_CHECKING

import click

from booktape.cli import options
from booktape.cli.streams import echo
from booktape.runtime.startup import load_arrow_without_pandas
from booktape_storage.errors import BooktapeError

if TYPE_CHECKING:
    from booktape.live.backfiller import BackfillResult


@click.command("backfill")
@click.argument("patterns", metavar="[MARKET]...", nargs=-1)
@options.time_range
@click.option(
    "--channels",
    metavar="LIST",
    help="What to fetch, separated by commas: trades, candles, funding or open_interest.  "
    "[default: all that the venue has]",
)
@click.option(
    "--candles", metavar="LIST", help="Candle periods, like 1m,1h.  [default: those recorded, or 1m]"
)
@options.rest_url
@options.config_file("Take the data folder, URLs and proxies from this file.")
@options.optional_data
@options.as_json
@options.log_level
def command(
    patterns: tuple[str, ...],
    start: str | None,
    end: str | None,
    channels: str | None,
    candles: str | None,
    rest_url: str | None,
    file: Path | None,
    root: Path | None,
    as_json: bool,
) -> None:
    """Fetch missing trades, candles, funding and open interest by REST.

    Without --start, it fills the holes in what was recorded. It can be stopped and run again at any time.
    """
    load_arrow_without_pandas()

    import asyncio

    from booktape.config.reader import load_config
    from booktape.config.settings import Tuning
    from booktape.live.backfill_command import choose_work, run_work
    from booktape.tape.history.lacking import BackfillScope
    from booktape.tape.time_input import parse_range
    from booktape_book.ranges import TimeRange
    from booktape_storage.files.layout import default_root, prepare_root, require_local

    options.refuse_url_with_config(file, rest_url)
    config = load_config(file) if file else None
    root = require_local(root or (config.root if config else default_root()))
    scope = BackfillScope(
        TimeRange(*parse_range(start, end)),
        only_holes=start is None,
        channels=options.split_list(channels) if channels else None,
        candles=options.split_list(candles) if candles else None,
    )
    work = choose_work(root, patterns, scope, config, rest_url)
    prepare_root(root)
    results = asyncio.run(run_work(root, work, scope, config.tuning if config else Tuning()))
    _print(results, as_json)
    if problems := [problem for result in results for problem in result.problems]:
        raise BooktapeError(
            "\n".join([*dict.fromkeys(problems), "What was fetched is kept. Run it again to go on."])
        )


def _print(results: "list[BackfillResult]", as_json: bool) -> None:
    from booktape.cli.output import print_json
    from booktape_book.times import format_time

    described = [
        {
            "market": result.market,
            "rows": result.rows,
            "unavailable": [
                {
                    "table": b.table,
                    "start": format_time(b.start),
                    "end": format_time(b.end),
                    "reason": b.unavailable,
                }
                for b in result.unavailable
            ],
            "problems": result.problems,
        }
        for result in results
    ]
    if as_json:
        print_json(described)
        return
    for result in results:
        if result.rows:
            echo(f"{result.market}: added {', '.join(f'{n:,} rows of {c}' for c, n in result.rows.items())}.")
        for batch in result.unavailable:
            times = f"from {format_time(batch.start)} to {format_time(batch.end)}"
            echo(f"{result.market}: no {batch.table} {times}, because {batch.unavailable}.")
    if not any(result.rows or result.unavailable or result.problems for result in results):
        echo("Nothing is missing.")
