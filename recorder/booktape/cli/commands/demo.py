import os
from contextlib import suppress
from pathlib import Path

import click

from booktape.cli import options
from booktape.cli.streams import echo


@click.command("demo")
@click.option(
    "--data",
    "root",
    type=options.LOCAL_FOLDER,
    default="demo-data",
    show_default=True,
    metavar="DIR",
    help="Where to record.",
)
@click.option(
    "--duration",
    type=options.Seconds(1),
    default=10,
    show_default=True,
    metavar="SECONDS",
    help="How long to record.",
)
@options.log_level
def command(root: Path, duration: float) -> None:
    """Record a simulated exchange that misbehaves, and show what came of it."""
    import uvloop

    from booktape.cli.views.demo import print_summary
    from booktape.daemon.demo import run_demo
    from booktape.daemon.service import build_the_rest
    from booktape_storage.errors import UsageError
    from booktape_storage.files.layout import DATA_VARIABLE, MANIFESTS, is_from_variable, list_segments
    from booktape_storage.files.manifest import read_manifests

    if is_from_variable(root):
        raise UsageError(
            f"{DATA_VARIABLE} names {root}, so real recordings go there, which simulated data must not join. "
            "Use another --data, or unset the variable."
        )
    real = any(segment.recorder != "demo" for segment in list_segments(root)) or any(
        not path.stem.endswith("-demo") for path in (root / MANIFESTS).glob("*/*.json")
    )
    if real:
        raise UsageError(
            f"{root} holds real recordings, which simulated data must not join. Use another --data."
        )
    os.environ["no_proxy"] = "*"  # The exchange is on this machine.
    earlier = len(list(read_manifests(root)))
    echo(f"Recording a simulated OX.FUN exchange on loopback for {duration:g} s. It will misbehave.\n")
    config, stopped = uvloop.run(run_demo(root, duration, _narrate))
    build_the_rest(config, stopped)
    print_summary(root, list(read_manifests(root))[earlier:])


def _narrate(line: str) -> None:
    with suppress(BrokenPipeError):  # The demo plays on, and its summary finds the pipe closed.
        echo(f">>> {line}", bold=True)
