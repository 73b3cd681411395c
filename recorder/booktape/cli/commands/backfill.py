from pathlib import Path
from typing import TYPE_CHECKING

import click

from booktape.cli import options
from booktape.cli.streams import echo
from booktape.runtime.startup import load_arrow_without_pandas
from booktape_storage.errors import BooktapeError, UsageError, suggestion

if TYPE_CHECKING:
    from booktape.config.settings import Config, Endpoint
    from booktape.live.backfilling import BackfillResult
    from booktape.tape.history.lacking import BackfillWish


@click.command("backfill")
@click.argument("patterns", metavar="[MARKET]...", nargs=-1)
@options.time_range
@click.option("--channels", metavar="LIST", help="With commas.  [default: all that the venue's REST has]")
@click.option("--candles", metavar="LIST", help="Their periods, with commas.  [default: as recorded, or 1m]")
@click.option("--rest-url", metavar="URL", help="Instead of the venue's own.")
@click.option(
    "--config",
    "file",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Take the data folder, URLs and proxies from this file.",
)
@click.option(
    "--data",
    "root",
    type=options.LOCAL_FOLDER,
    metavar="DIR",
    help=f"The data folder.  {options.DATA_DEFAULT}",
)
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
    from booktape.tape.history.lacking import BackfillWish
    from booktape.tape.time_input import parse_range
    from booktape_book.ranges import TimeRange
    from booktape_storage.files.layout import default_root, prepare_root, require_local

    if file is not None and rest_url is not None:
        raise UsageError("With --config, set rest_url in the file's [[feed]], not on the command line.")
    config = load_config(file) if file else None
    root = require_local(root or (config.root if config else default_root()))
    lists = (given.split(",") if given else None for given in (channels, candles))
    wish = BackfillWish(TimeRange(*parse_range(start, end)), start is None, *lists)
    work = _find_work(root, patterns, wish, config, rest_url)
    prepare_root(root)
    results = asyncio.run(_run(root, work, wish, config))
    _print(results, as_json)
    if problems := [problem for result in results for problem in result.problems]:
        raise BooktapeError(
            "\n".join([*dict.fromkeys(problems), "What was fetched is kept. Run it again to go on."])
        )


def _find_work(
    root: Path, patterns: tuple[str, ...], wish: "BackfillWish", config: "Config | None", rest_url: str | None
) -> "dict[Endpoint, list[str]]":
    from booktape.config.reader import config_for_markets
    from booktape.venues import get_venue, venue_ids
    from booktape_book.markets import is_glob, split_market

    work: dict[Endpoint, list[str]] = {}
    is_named = bool(patterns) and not any(map(is_glob, patterns))
    for market in _find_markets(root, patterns, wish):
        venue_id = split_market(market)[0]
        if not is_named and (venue_id not in venue_ids() or not get_venue(venue_id).history):
            continue
        _require_history(venue_id, wish)
        feeds = [feed for feed in config.feeds if feed.endpoint.venue == venue_id] if config else []
        feeds = feeds or list(config_for_markets([market], {"rest_url": rest_url}).feeds)
        work.setdefault(feeds[0].endpoint, []).append(market)
    if not work:
        raise UsageError(f"None of those markets in {root} is of a venue whose history booktape can fetch.")
    if rest_url is not None and len(work) > 1:
        raise UsageError("--rest-url is one venue's. Name the markets of only that venue.")
    return work


def _find_markets(root: Path, patterns: tuple[str, ...], wish: "BackfillWish") -> list[str]:
    """For a range, a market need not be in the folder yet."""
    from contextlib import suppress

    from booktape.config.reader import config_for_markets
    from booktape.pipeline.vetting import vet_symbol
    from booktape.tape.present import present
    from booktape.venues import get_venue
    from booktape_book.markets import is_glob
    from booktape_storage.reading.store import Store

    if wish.only_holes or not patterns or any(map(is_glob, patterns)):
        try:
            return present(Store(root)).choose_markets(patterns)
        except UsageError as error:
            raise UsageError(
                f"{error} For a market that was never recorded, name it and give --start."
            ) from None
    found = []
    for pattern in patterns:
        (feed,) = config_for_markets([pattern], {"ws_url": "wss://unused.invalid"}).feeds
        market = f"{feed.endpoint.venue}:{get_venue(feed.endpoint.venue).spell(feed.symbols[0])}"
        with suppress(UsageError):
            market = present(Store(root)).find_market(pattern)
        try:
            vet_symbol(market.partition(":")[2])
        except ValueError as error:
            raise UsageError(f"{error}.") from None
        found.append(market)
    return list(dict.fromkeys(found))


def _require_history(venue_id: str, wish: "BackfillWish") -> None:
    from booktape.venues import get_venue

    if not (history := get_venue(venue_id).history):
        raise UsageError(
            f"booktape cannot fetch the history of {venue_id}. If you have it in files, import them."
        )
    for what, asked, offered in (
        ("", wish.channels, history),
        (" candles", wish.candles, history.get("candles", ())),
    ):
        for name in (name for name in asked or () if name not in offered):
            raise UsageError(f"{venue_id} has no history of {name!r}{what}. {suggestion(name, offered)}")


async def _run(
    root: Path, work: "dict[Endpoint, list[str]]", wish: "BackfillWish", config: "Config | None"
) -> "list[BackfillResult]":
    import asyncio

    from booktape.config.settings import Tuning
    from booktape.live.backfilling import Backfiller
    from booktape.runtime.progress import progress

    tuning = config.tuning if config else Tuning()
    with progress("backfilling", sum(map(len, work.values()))) as advance:
        runs = (
            Backfiller(root, endpoint, tuning, advance).run(markets, wish)
            for endpoint, markets in work.items()
        )
        return [result for results in await asyncio.gather(*runs) for result in results]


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
