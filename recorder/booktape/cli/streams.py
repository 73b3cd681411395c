"""Lines on stdout and stderr, and what happens when their reader has gone."""

import os
import select
import shutil
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

import click

from booktape.runtime.escaping import printable

CLOSED_PIPE = 128 + signal.SIGPIPE
"""The exit code that a shell shows for any program whose reader has gone."""


def echo(line: object = "", *, err: bool = False, bold: bool | None = None, fg: str | None = None) -> None:
    """Print one line, with any blank lines around it. Control characters inside it are spelled out."""
    text = str(line)
    inner = text.strip("\n")
    shown = click.style(printable(inner), fg, bold=bold) if bold or fg else printable(inner)
    click.echo(text.replace(inner, shown, 1), err=err)  # noqa: TID251


def copy_to_stdout(file: BinaryIO) -> None:
    """Byte for byte, except on a terminal, where it must be text and control characters are spelled out."""
    if sys.stdout.isatty():
        for line in file:
            echo(line.decode(errors="backslashreplace").removesuffix("\n"))
    else:
        shutil.copyfileobj(file, sys.stdout.buffer)
        sys.stdout.buffer.flush()


def closed_outputs() -> list[int]:
    """The descriptors of stdout and stderr, if nobody reads them any more."""
    outputs = select.poll()
    for descriptor in (1, 2):
        outputs.register(descriptor, select.POLLERR | select.POLLHUP)
    return [descriptor for descriptor, events in outputs.poll(0) if not events & select.POLLNVAL]


@contextmanager
def quiet_on_closed_pipe() -> Iterator[None]:
    """SIGPIPE's own default would do this too, but skips all cleaning up, and fires for sockets as well."""
    try:
        yield
    except BrokenPipeError:
        if not (closed := closed_outputs()):
            raise
        for descriptor in closed:  # Python flushes them once more as it exits.
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
        sys.exit(CLOSED_PIPE)
