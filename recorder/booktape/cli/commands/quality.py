import click

from booktape.cli import options
from booktape.cli.streams import echo
from booktape_book.channels import CHANNELS, channel_name


class _ChannelChoice(click.Choice):  # type: ignore[type-arg]
    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> object:
        return super().convert(channel_name(value), param, ctx)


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
    type=_ChannelChoice(list(CHANNELS)),
    metavar="NAME",
    help=f"The channel to measure: {', '.join(CHANNELS)}.  "
    "[default: book, or every channel of a market without one]",
)
@click.option(
    "--min-coverage",
    metavar="SHARE",
    callback=_share,
    help="Exit with 1 if any market's coverage on any day is below this, like 99.5% or 0.995.",
)
@click.option(
    "--min-usable",
    metavar="SHARE",
    callback=_share,
    help="Like --min-coverage, but partial and late time count as missing too.",
)
@click.option(
    "--skip-first-day",
    is_flag=True,
    help="Apply the minimums only from the day after the recording began.",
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
    min_usable: float | None,
    skip_first_day: bool,
    roots: tuple[str, ...],
    as_json: bool,
) -> None:
    """Show each market's trusted and usable time, gaps and latency, by day and worst first.

    Without --start and --end, only the time between a market's first and last recording counts. Give both
    to notice a recorder that has stopped.
    """
    store = options.open_store(roots)

    from booktape.cli.output import print_json
    from booktape.cli.views.quality import measure_with_progress, print_days, shortfall
    from booktape.tape.market_summary import recordings
    from booktape.tape.present import present
    from booktape.tape.quality import day_fields
    from booktape.tape.time_input import parse_range
    from booktape_book.times import date_of
    from booktape_storage.errors import BooktapeError
    from booktape_storage.reading.coverage import first_date

    first, last = parse_range(start, end)
    markets = (store := present(store, last)).choose_markets(patterns)
    days = measure_with_progress(store, markets, channel, first, last, named=bool(patterns))
    awaits_proof = not days and 0 < first < last and bool(recordings(store, markets))
    if as_json:
        print_json(list(map(day_fields, days)))
    elif days:
        print_days(days)
    elif first == last:
        echo("That range is empty, because --end is not included. For one day, end at the next.")
    elif awaits_proof:
        echo("The recorder is running, and no message has proved any of that time yet.")
    else:
        echo(f"Nothing was recorded in that time.{store.unbuilt_hint()}")
    if skip_first_day and (began := first_date(store)):
        days = [day for day in days if day.coverage.date > began]
        if not days and (end is None or date_of(last - 1) <= began):
            if not as_json:
                echo(f"The recording began on {began}, so the minimum applies from the day after.")
            return
    if (min_coverage or min_usable) and not days and not awaits_proof:
        raise BooktapeError("Nothing was recorded in that time, so its coverage is below the minimum.")
    shortfalls = (
        shortfall(days, "coverage", lambda day: day.fraction, min_coverage or 0),
        shortfall(days, "usable time", lambda day: day.usable_fraction, min_usable or 0),
    )
    if any(shortfalls):
        raise BooktapeError(" ".join(filter(None, shortfalls)))
