"""Options that several commands share."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from booktape.runtime.startup import load_arrow_without_pandas
from booktape.runtime.units import parse_duration
from booktape_book.times import SECOND
from booktape_storage.errors import UsageError
from booktape_storage.files.layout import (
    DATA_VARIABLE,
    default_data,
    default_root,
    local_path,
    require_local,
    with_origin,
)

if TYPE_CHECKING:
    from booktape.config.settings import Config
    from booktape_storage.reading.store import Store

F = TypeVar("F", bound=Callable[..., Any])


def _start_logging(context: click.Context, parameter: click.Parameter, level: str) -> None:
    if not context.resilient_parsing:  # Completion logs nothing, and must be quick.
        from booktape.runtime import logs

        logs.configure(level)


def log_level_from(default: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return click.option(
        "--log-level",
        type=click.Choice(["debug", "info", "warning", "error"], case_sensitive=False),
        default=default,
        metavar="LEVEL",
        envvar="BOOKTAPE_LOG_LEVEL",
        expose_value=False,
        callback=_start_logging,
        help=f"One of debug, info, warning and error.  [default: {default}]",
    )


log_level = log_level_from("info")
as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


class _LocalFolder(click.Path):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if "://" in str(value):
            self.fail(
                "This command writes to a local folder; `booktape archive` moves days to S3.", param, ctx
            )
        if (path := local_path(value)).is_file():
            self.fail(f"{with_origin(value)} is a file. Name a folder.", param, ctx)
        return super().convert(path, param, ctx)


class Seconds(click.FloatRange):
    """A number of seconds, or a duration like 10m."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        text = str(value)
        try:
            seconds = parse_duration(text if text[-1:].isalpha() else f"{text}s") / SECOND
        except UsageError:
            self.fail(f"{text!r} is not a number of seconds above 0, or a duration like 10m.", param, ctx)
        return float(super().convert(seconds, param, ctx))


def split_list(text: str) -> list[str]:
    """The names in an option such as `--tables book,trades`. Spaces separate them too."""
    return text.replace(",", " ").split()


LOCAL_FOLDER = _LocalFolder(file_okay=False, path_type=Path)
DATA_DEFAULT = f"[default: ${DATA_VARIABLE}, or data]"
local_data = click.option(
    "--data",
    "root",
    type=LOCAL_FOLDER,
    callback=lambda context, parameter, root: root or require_local(default_root()),
    metavar="DIR",
    help=f"The data folder.  {DATA_DEFAULT}",
)

optional_data = click.option(
    "--data", "root", type=LOCAL_FOLDER, metavar="DIR", help=f"The data folder.  {DATA_DEFAULT}"
)
"""Gives None if it is left out, so that a config file can name the folder."""


def config_file(use: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return click.option("--config", "file", type=click.Path(path_type=Path), metavar="FILE", help=use)


def refuse_url_with_config(file: Path | None, rest_url: str | None) -> None:
    if file is not None and rest_url is not None:
        raise UsageError("With --config, set rest_url in the file's [[feed]], not on the command line.")


channels = click.option(
    "--channels",
    metavar="LIST",
    help="What to record, separated by commas.  "
    "[default: book,trades,ticker,candles,options, as far as the venue has them]",
)
ws_url = click.option("--ws-url", metavar="URL", help="Connect to this websocket, and not the venue's own.")
rest_url = click.option("--rest-url", metavar="URL", help="Send REST requests here, and not to the venue.")

_FEED_OPTIONS = (
    click.argument("markets", metavar="[MARKET]...", nargs=-1),
    config_file("Read the markets and settings from this TOML file."),
    optional_data,
    click.option(
        "--name", metavar="NAME", help="This recorder's name, stored as `source`.  [default: the host name]"
    ),
    click.option("--shard", metavar="N/M", help="Split the markets into M shares, and take only the Nth."),
    click.option("--segment", metavar="DURATION", help="Write Parquet files this often.  [default: 15m]"),
    click.option("--health", metavar="[HOST:]PORT", help="Serve /healthz, /status and /metrics here."),
    channels,
    click.option(
        "--depth", type=int, metavar="N", help="Levels on each side.  [default: the venue's deepest]"
    ),
    click.option(
        "--cross-check",
        is_flag=True,
        default=None,
        help="Compare each book with a second channel, if the venue has one.",
    ),
    ws_url,
    rest_url,
)


def feeds(command: F) -> F:
    """The arguments that say what to record. `read_feeds` takes them."""
    for option in reversed(_FEED_OPTIONS):
        command = option(command)
    return command


def read_feeds(
    markets: tuple[str, ...],
    file: Path | None,
    root: Path | None,
    name: str | None,
    shard: str | None,
    segment: str | None,
    health: str | None,
    channels: str | None,
    **settings: Any,
) -> "Config":
    from booktape.config import reader
    from booktape.config.settings import parse_segment_length

    settings["channels"] = channels and split_list(channels)
    if bool(markets) == (file is not None):
        raise UsageError("Name either markets, like binance:BTCUSDT, or a file with --config.")
    if file is not None and (given := [key for key, value in settings.items() if value]):
        raise UsageError(f"With --config, set {given[0]} in the file's [[feed]], not on the command line.")
    config = reader.config_for_markets(markets, settings) if file is None else reader.load_config(file)
    return dataclasses.replace(
        config,
        root=require_local(root or config.root),
        name=reader.parse_name(name) if name else config.name,
        shard=reader.parse_shard(shard) if shard else config.shard,
        segment_length=parse_segment_length(segment) if segment else config.segment_length,
        health=reader.parse_address(health) if health else config.health,
    )


_JOBS = click.option(
    "--jobs",
    type=click.IntRange(1),
    metavar="N",
    help="Local processes to use.  [default: one per core, if the work is long]",
)
_SCHEDULER = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead.")


def workers(command: F) -> F:
    return _JOBS(_SCHEDULER(command))


data_roots = click.option(
    "--data",
    "roots",
    multiple=True,
    default=lambda: [default_data()],
    metavar="DIR",
    help=f"A data folder or s3://bucket/prefix. Repeat it to read several as one.  {DATA_DEFAULT}",
)
"""Gives `roots`, for `open_store`."""


TIME_HELP = "Like 2026-12-24T12:00 (UTC unless it has a zone), now, today, yesterday or -1h."
END_HELP = "Stop just before this time, which is written like --start."


def time_range(command: F) -> F:
    """Gives `start` and `end` as typed, for `booktape.tape.time_input.parse_range`."""
    start = click.option("--start", metavar="TIME", help=f"The first instant. {TIME_HELP}")
    end = click.option("--end", metavar="TIME", help=END_HELP)
    return start(end(command))


def open_store(roots: Sequence[str]) -> "Store":
    """`present` adds the unbuilt segments. Call this before importing anything that uses Arrow."""
    load_arrow_without_pandas()

    from booktape_storage.reading.store import Store

    return Store(roots)
