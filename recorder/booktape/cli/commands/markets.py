from pathlib import Path
from typing import TYPE_CHECKING

import click

from booktape.cli import options
from booktape_storage.errors import BooktapeError, UsageError

if TYPE_CHECKING:
    from booktape.config.settings import Config, Endpoint
    from booktape.live.listing import Listing
    from booktape.venues.kit import Venue

_COLUMNS = {
    "symbol": "symbol",
    "type": "type",
    "status": "status",
    "base": "base",
    "quote": "quote",
    "tick_size": ">tick",
    "size_step": ">size step",
    "contract_size": ">contract",
    "contract_unit": "unit",
}


@click.command("markets")
@click.argument("venue_id", metavar="VENUE")
@click.argument("patterns", metavar="[GLOB]...", nargs=-1)
@options.config_file("Use the URL and proxy of the file's first feed of this venue.")
@options.rest_url
@click.option(
    "--data",
    "root",
    type=options.LOCAL_FOLDER,
    metavar="DIR",
    help=f"The data folder, which remembers a venue's ban.  {options.DATA_DEFAULT}",
)
@options.as_json
@options.log_level
def command(
    venue_id: str,
    patterns: tuple[str, ...],
    file: Path | None,
    rest_url: str | None,
    root: Path | None,
    as_json: bool,
) -> None:
    """List a venue's markets, or those that match a glob such as 'BTC*'."""
    import asyncio

    from msgspec.structs import asdict

    from booktape.cli.output import print_json, print_table
    from booktape.venues import get_venue
    from booktape_book.times import format_time

    venue = get_venue(venue_id)
    config, endpoint = _find_endpoint(venue, file, rest_url)
    globs = [*patterns, *map(venue.spell, patterns)] or ["*"]
    listing = asyncio.run(_fetch(venue, globs, endpoint, config, root or config.root))
    listed = listing.instruments
    rows = [asdict(listed[s]) for s in sorted(listed) if any(listing.matches(s, glob) for glob in globs)]
    if not rows:
        raise UsageError(f"{patterns[0]!r} matches no market of {venue.id}. {listing.suggest(patterns[0])}")
    if not as_json:
        print_table(list(_COLUMNS.values()), ([row[name] for name in _COLUMNS] for row in rows))
        return
    for row in rows:
        del row["ts_event"]
        row.update({name: row[name] and format_time(row[name]) for name in ("ts_listed", "ts_expiry")})
    print_json([{"market": f"{venue.id}:{row['symbol']}", **row} for row in rows])


def _find_endpoint(venue: "Venue", file: Path | None, rest_url: str | None) -> "tuple[Config, Endpoint]":
    from booktape.config.reader import config_for_markets, load_config

    if not venue.listing():
        raise UsageError(
            f"{venue.id} publishes no list of its markets. Name them as the exchange spells them."
        )
    options.refuse_url_with_config(file, rest_url)
    if file is None and not (rest_url or venue.rest_url):
        raise UsageError(f"{venue.id} is run by many exchanges. Name yours with --rest-url or --config.")
    # No socket is opened, but a feed must name one.
    urls = {"rest_url": rest_url, "ws_url": venue.ws_url or "wss://unused.invalid"}
    config = load_config(file) if file else config_for_markets([f"{venue.id}:*"], urls)
    for feed in config.feeds:
        if feed.endpoint.venue == venue.id:
            return config, feed.endpoint
    raise UsageError(f"{file} has no [[feed]] of {venue.id}. Add one, or leave --config out.")


async def _fetch(
    venue: "Venue", globs: list[str], endpoint: "Endpoint", config: "Config", root: Path
) -> "Listing":
    from contextlib import aclosing

    from booktape.live.listing import fetch_listing
    from booktape.live.rest import RestClient, RestError
    from booktape.live.rest_budget import RestBudget, ban_file
    from booktape_storage.files.layout import JOURNAL

    # Looking at a listing is no reason to make a data folder.
    budget = RestBudget(venue.limits, ban_file(root, venue.id) if (root / JOURNAL).is_dir() else None)
    if budget.banned_for:
        raise BooktapeError(
            f"{venue.id} has banned this address for another {budget.banned_for:.0f} s, "
            "and asking now could lengthen the ban. Try again after that."
        )
    try:
        async with aclosing(RestClient(endpoint, config.tuning, budget)) as rest:
            return await fetch_listing(venue, rest, globs)
    except RestError as error:
        raise BooktapeError(f"Cannot fetch the markets of {venue.id}: {error}") from None
