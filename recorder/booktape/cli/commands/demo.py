import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

import click

from booktape.cli import options
from booktape.cli.streams import echo
from booktape.runtime.startup import load_arrow_without_pandas

_DURATION = 10
_PORT = 8470
_MAX_REPLAYS = 16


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
    metavar="SECONDS",
    help=f"How long to record.  [default: {_DURATION}, or until Ctrl-C with --explore]",
)
@click.option("--explore", is_flag=True, help="Watch the recording live, in a browser.")
@options.log_level
def command(root: Path, duration: float | None, explore: bool) -> None:
    """Record a simulated exchange that misbehaves, and show what came of it."""
    load_arrow_without_pandas()

    import uvloop

    from booktape.cli.views.demo import print_closing, print_summary
    from booktape.daemon.demo import MAIN_MARKET, run_demo, run_long_demo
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
    environment = dict(os.environ)
    os.environ["no_proxy"] = "*"  # The exchange is on this machine.
    earlier = len(list(read_manifests(root)))
    length = "until Ctrl-C" if explore and duration is None else f"for {duration or _DURATION:g} s"
    echo(f"Recording a simulated OX.FUN exchange on loopback {length}. It will misbehave.\n")
    if explore:
        with _serving(root) as url:

            def show() -> None:
                link = f"{url}/#market={MAIN_MARKET}&live=1"
                _narrate(f"The explorer is at {link}")
                _open_browser(link, environment)

            config, stopped = uvloop.run(run_long_demo(root, duration, _narrate, show))
    else:
        config, stopped = uvloop.run(run_demo(root, duration or _DURATION, _narrate))
    build_the_rest(config, stopped)
    (print_closing if explore else print_summary)(root, list(read_manifests(root))[earlier:])


@contextmanager
def _serving(root: Path) -> Iterator[str]:
    """Yields the URL. If the usual port is taken, any free one will do."""
    from booktape.daemon.status_reader import from_roots
    from booktape.web.routes import serving_data
    from booktape_storage.errors import BooktapeError
    from booktape_storage.files.layout import prepare_root
    from booktape_storage.reading.store import Store

    prepare_root(root)
    store = Store(root)
    with ExitStack() as stack:

        def serve(port: int) -> str:
            health = partial(from_roots, store.roots)
            return stack.enter_context(serving_data(store, ("127.0.0.1", port), _MAX_REPLAYS, health=health))

        try:
            url = serve(_PORT)
        except BooktapeError:
            url = serve(0)
        yield url


def _open_browser(url: str, environment: dict[str, str]) -> None:
    """Only on a display. `webbrowser` may wait for the browser, so it gets a process of its own."""
    if not (environment.get("DISPLAY") or environment.get("WAYLAND_DISPLAY")):
        return
    # Without TERM, it looks for no text browser. In its own session, the browser is spared our Ctrl-C.
    opener = subprocess.Popen(
        [sys.executable, "-P", "-m", "webbrowser", "-t", url],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env={name: value for name, value in environment.items() if name != "TERM"},
        start_new_session=True,
    )
    threading.Thread(target=opener.wait, daemon=True).start()


def _narrate(line: str) -> None:
    with suppress(BrokenPipeError):  # The demo plays on, and its summary finds the pipe closed.
        echo(f">>> {line}", bold=True)
