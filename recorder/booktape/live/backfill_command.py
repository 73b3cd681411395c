"""The work of `booktape backfill`: which markets it fetches, and from which endpoints."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from booktape.config.reader import config_for_markets
from booktape.config.settings import Config, Endpoint, Tuning
from booktape.live.backfiller import BackfillResult, backfill
from booktape.pipeline.vetting import vet_symbol
from booktape.runtime.progress import progress
from booktape.tape.history.lacking import BackfillScope
from booktape.tape.present import present
from booktape.venues import get_venue, venue_ids
from booktape_book.channels import CANDLES
from booktape_book.markets import is_glob, matches_glob, split_market
from booktape_storage.errors import UsageError, suggestion
from booktape_storage.reading.store import Store


def choose_work(
    root: Path, patterns: Sequence[str], scope: BackfillScope, config: Config | None, rest_url: str | None
) -> dict[Endpoint, list[str]]:
    """A market that is named must have all that is asked for. Of others, each gives what its venue has."""
    is_named = bool(patterns) and not any(map(is_glob, patterns))
    if is_named and not scope.only_holes:
        markets = list(dict.fromkeys(_spell(root, name) for name in patterns))
    else:
        markets = _recorded_markets(root, patterns)
    venues = list(dict.fromkeys(split_market(market)[0] for market in markets))
    if is_named:
        for venue in venues:
            _require_history([venue], scope)
    elif venues := [venue for venue in venues if venue in venue_ids() and get_venue(venue).history]:
        _require_history(venues, scope)
    else:
        raise UsageError(f"None of those markets in {root} is of a venue whose history booktape can fetch.")
    if rest_url is not None and len(venues) > 1:
        raise UsageError("--rest-url is one venue's. Name the markets of only that venue.")
    work: dict[Endpoint, list[str]] = {}
    for market in markets:
        if split_market(market)[0] in venues:
            work.setdefault(_endpoint_of(market, config, rest_url), []).append(market)
    return work


async def run_work(
    root: Path, work: dict[Endpoint, list[str]], scope: BackfillScope, tuning: Tuning
) -> list[BackfillResult]:
    with progress("backfilling", sum(map(len, work.values()))) as advance:
        return await backfill(root, work, scope, tuning, advance)


def _recorded_markets(root: Path, patterns: Sequence[str]) -> list[str]:
    try:
        return present(Store(root)).choose_markets(patterns)
    except UsageError as error:
        raise UsageError(f"{error} For a market that was never recorded, name it and give --start.") from None


def _spell(root: Path, name: str) -> str:
    """As the folder does, or else as the venue does."""
    (feed,) = config_for_markets([name], {"ws_url": "wss://unused.invalid"}).feeds
    market = f"{feed.endpoint.venue}:{get_venue(feed.endpoint.venue).spell(feed.symbols[0])}"
    with suppress(UsageError):
        market = present(Store(root)).find_market(name)
    try:
        vet_symbol(market.partition(":")[2])
    except ValueError as error:
        raise UsageError(f"{error}.") from None
    return market


def _require_history(venues: Sequence[str], scope: BackfillScope) -> None:
    """One of the venues is enough for each channel and period."""
    histories, who = [get_venue(venue).history for venue in venues], " or ".join(venues)
    if not any(histories):
        raise UsageError(f"booktape cannot fetch the history of {who}. If you have it in files, import them.")
    channels = [channel for history in histories for channel in history]
    periods = [period for history in histories for period in history.get(CANDLES.name, ())]
    for what, asked, offered in (("", scope.channels, channels), (" candles", scope.candles, periods)):
        for name in (name for name in asked or () if name not in offered):
            raise UsageError(
                f"{who} has no history of {name!r}{what}. {suggestion(name, dict.fromkeys(offered))}"
            )


def _endpoint_of(market: str, config: Config | None, rest_url: str | None) -> Endpoint:
    """That of the feed that records it, or else of the venue's first feed, or else the venue's own."""
    venue, symbol = split_market(market)
    feeds = [feed for feed in config.feeds if feed.endpoint.venue == venue] if config else []
    own = [feed for feed in feeds if any(matches_glob(symbol, pattern) for pattern in feed.symbols)]
    return (own or feeds or config_for_markets([market], {"rest_url": rest_url}).feeds)[0].endpoint
