import shlex
from pathlib import Path

import click

from booktape.cli import options
from booktape.cli.streams import echo
from booktape_storage.errors import UsageError
from booktape_storage.files.layout import local_path

_FILE = "booktape.toml"
_EXAMPLE = "binance:BTCUSDT"


@click.command("init")
@click.argument("markets", metavar="[MARKET]...", nargs=-1)
@click.option(
    "--out",
    default=_FILE,
    show_default=True,
    metavar="FILE",
    help="The file to write. With -, standard output.",
)
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
@click.option(
    "--data", "root", type=options.LOCAL_FOLDER, metavar="DIR", help="The data folder to record into."
)
@options.channels
@options.ws_url
@options.rest_url
@options.log_level
def command(
    markets: tuple[str, ...],
    out: str,
    overwrite: bool,
    root: Path | None,
    channels: str | None,
    **urls: str | None,
) -> None:
    """Write a commented config for some markets, by default binance:BTCUSDT.

    It does not connect to the venue. Run `booktape doctor` afterwards to check that the markets exist.
    """
    from booktape.config.reader import planned_feeds, private_channels
    from booktape.config.starter import login_variables, starter_config

    if files := [market for market in markets if market.endswith(".toml") and ":" not in market]:
        raise UsageError(f"{files[0]!r} is not a market. To write that file, use --out {files[0]}.")
    settings = {"channels": channels and options.split_list(channels), **urls}
    feeds = planned_feeds(markets or [_EXAMPLE], settings)
    path = Path(_FILE) if out == "-" else local_path(out)
    logins = (name for feed in feeds if private_channels(feed) for name in login_variables(feed).values())
    commands = [f"export {name}=..." for name in logins]
    commands += [f"booktape {name} --config {shlex.quote(str(path))}" for name in ("doctor", "record")]
    text = starter_config(feeds, root, urls, commands)
    if out == "-":
        for line in text.removesuffix("\n").split("\n"):
            echo(line)
        return
    if "://" in out or path.is_dir():
        raise UsageError(f"--out takes a local file, like {_FILE}, and {out!r} is not one.")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with path.open("w" if overwrite else "x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise UsageError(f"{path} exists. Pass --overwrite to replace it, or name another --out.") from None
    echo(f"Wrote {path}{'' if markets else f', with {_EXAMPLE} as an example'}. Check it, and then record:")
    for line in commands:
        echo(f"  {line}")
