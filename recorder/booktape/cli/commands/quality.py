from collections import defaultdict

import click

from booktape.cli import options
from booktape.cli.streams import echo
from booktape_book.channels import CHANNELS


def _share(context: click.Context, parameter: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        number = -1
    if not 0 <= number <= 100:
        raise click.BadParameter(f"{text!r} is not a share of the time. Write it like 99.5% or 0.995.")
    return number / 100 if text.endswith("%") or number > 1 else number


@click.command("quality")
@click.argument("patterns", metavar="[MARKET]...", nargs=-1)
@options.time_range
@click.option(
    "--channel",
    type=click.Choice(list(CHANNELS)),
    help="[default: book; for a market without one, all that it has]",
)
@click.option(
    "--min-coverage",
    metavar="SHARE",
    callback=_share,
    help="Exit with 1 if a market's day has less, like 99.5% or 0.995.",
)
@options.data_roots
@options.as_json
@options.log_level
def command(
    patterns: tuple[str, ...],
    start: str | None,
    end: str | None,
    channel: str | None,
    min_coverage: float | None,
    roots: tuple[str, ...],
    as_json: bool,
) -> None:
    """Show the trusted time, gaps and latency of each market and day, worst first.

    Without --start and --end, only the time between a market's first and last recording counts. Give both
    to notice a recorder that has stopped.
    """
    store = options.open_store(roots)

    from booktape.cli.output import print_json
    from booktape.cli.views.quality import day_json, measure_days, print_days
    from booktape.tape.coverage import ended_on_purpose, format_coverage
    from booktape.tape.time_input import parse_range
    from booktape_storage.errors import BooktapeError

    first, last = parse_range(start, end)
    days = measure_days(store, store.choose_markets(patterns), channel, first, last)
    if not patterns:
        # Otherwise a market that was retired last month would fail every nightly check.
        of_market = defaultdict(list)
        for day, _ in days:
            of_market[day.market].append(day)
        retired = {market for market, its_days in of_market.items() if ended_on_purpose(its_days)}
        days = [found for found in days if found[0].market not in retired]
    if as_json:
        print_json([day_json(*day) for day in days])
    elif days:
        print_days(days)
    elif first == last:
        echo("That range is empty, because --end is not included. For one day, end at the next.")
    else:
        echo(f"Nothing was recorded in that time.{store.unbuilt_hint()}")
    if min_coverage and not days:
        raise BooktapeError("Nothing was recorded in that time, so its coverage is below the minimum.")
    if min_coverage and (low := [day for day, _ in days if day.fraction < min_coverage]):
        raise BooktapeError(
            f"{len(low)} of {len(days)} market days are below {min_coverage * 100:g}% coverage. "
            f"The worst is {low[0].market} on {low[0].date}, with {format_coverage(low[0].fraction)}."
        )
