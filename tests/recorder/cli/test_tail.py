"""`booktape tail` beside a running recorder, in a pipe and on a terminal."""

import json
import os
import pty
import re
import select
import signal
import subprocess
import time
from contextlib import contextmanager
from decimal import Decimal

import pytest

import booktape as library
from booktape import Gap, Revoked
from booktape.cli.views import tail
from booktape.tape.event_json import event_json
from booktape.tape.row_events import EVENT_TYPES
from booktape_storage.reading.store import Store
from support.commands import BOOKTAPE, booktape, wait_until
from support.running import running_recorder

A = "binance:A"


@pytest.fixture
def running(root, monkeypatch):
    with running_recorder(root, monkeypatch) as running:
        yield running


@contextmanager
def tailing(root, *arguments, **options):
    command = [*BOOKTAPE, "tail", *map(str, arguments), "--data", root]
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()


class Terminal:
    def __init__(self, descriptor, process):
        self._descriptor, self.process, self._shown = descriptor, process, b""

    def text(self):
        while select.select([self._descriptor], [], [], 0)[0]:
            self._shown += os.read(self._descriptor, 1 << 16)
        return self._shown.decode(errors="replace")

    def wait_for(self, pattern):
        return wait_until(
            lambda: re.search(pattern, self.text()), lambda: f"{pattern} in {self.text()[-2000:]}"
        )

    def end(self, number):
        self.process.send_signal(number)
        wait_until(lambda: self.text() and self.process.poll() is not None)
        assert self.process.returncode == 0 and not re.search("Traceback|Aborted", self.text())


@contextmanager
def on_terminal(root, *arguments):
    ours, theirs = pty.openpty()
    environment = {**os.environ, "TERM": "xterm", "LINES": "24", "COLUMNS": "100"}
    try:
        with tailing(root, *arguments, stdout=theirs, stderr=theirs, env=environment) as process:
            yield Terminal(ours, process)
    finally:
        os.close(ours), os.close(theirs)


def test_a_pipe_gets_each_event_as_json_and_may_close_while_nothing_happens(running, root):
    start, pipe = time.time_ns(), subprocess.PIPE
    with tailing(root, A, "okx:*", "--start", start, "--tables", "book", stdout=pipe, stderr=pipe) as process:
        assert any(b"matches 'okx:*' yet" in line for line in process.stderr)
        lines = [json.loads(process.stdout.readline()) for _ in range(5)]
        running.stop()
        while lines[-1]["event"] != "gap":
            lines.append(json.loads(process.stdout.readline()))
        assert any(b"No recorder is running" in line for line in process.stderr)
        process.stdout.close()
        assert process.wait(60) == 141 and b"Error" not in process.stderr.read()

    assert lines == [json.loads(event_json(e)) for e in library.open(root).replay(A, start, tables="book")]


def test_a_terminal_gets_readable_lines_until_ctrl_c(running, root):
    with on_terminal(root, "binance:*") as terminal:
        terminal.wait_for(r"\d\d:\d\d\.\d{3}  binance:B  delta     bid [\d.]+ at [\d.]+  ask ")
        terminal.wait_for(r"binance:A  trade     (buy|sell) [\d.]+ at [\d.]+")
        terminal.end(signal.SIGINT)


def test_the_ladder_fits_the_terminal_and_shows_no_levels_in_a_gap(running, root):
    began = time.monotonic()
    with on_terminal(root, A, "--ladder", "--depth", 50) as terminal:
        terminal.wait_for(r"(?s)old; checked by sequence.* ask .* bid ")
        running.keep_books_down()
        terminal.wait_for(r"NO TRUSTED BOOK for .*: disconnect")
        terminal.end(signal.SIGTERM)
        pictures = terminal.text().split("\x1b[H")

    books = [picture for picture in pictures if " ask " in picture]
    assert all(0 < picture.count(" bid ") <= 7 >= picture.count(" ask ") for picture in books)
    assert not any("NO TRUSTED" in picture for picture in books) and "NO TRUSTED" in pictures[-1]
    assert len(books) <= 10 * (time.monotonic() - began) + 2
    assert "\x1b[?1049l" in pictures[-1]


@pytest.mark.parametrize("as_json", [False, True])
def test_no_event_puts_control_characters_on_the_screen(capsys, as_json):
    text = "\x1b[2J\x9b\u202e\n"
    events = [Gap(text, 1, None, "trades", text, None, 3), Revoked(text, 2, None, 1, text)]
    for kind in EVENT_TYPES.values():
        fields = dict.fromkeys(kind.__struct_fields__, text)
        fields |= {name: 1 for name in fields if name.startswith("ts_")}
        fields |= {name: Decimal("1E-9") for name in fields.keys() & {"price", "size"}}
        events.append(kind(**fields | ({"side": None} if "side" in fields else {})))

    tail.print_events(iter([tail.News(events, [text])]), as_json)

    out, err = capsys.readouterr()
    lines = out.split("\n")[:-1]
    assert len(lines) == len(events) and all(map(str.isprintable, [*lines, err.strip()]))
    assert "0.000000001" in out
    assert not as_json or {json.loads(line)["market"] for line in lines} == {text}


def test_it_says_which_markets_it_waits_for(running, root):
    first = next(tail.watch(Store(root), ["BINANCE:a", "binance:*", "binance:OLD"], iter(())))

    assert first.notices == ["No running recorder has binance:OLD. Waiting for one."]
    assert "Did you mean" in booktape("tail", "binance:AA", "--data", root, code=2).stderr
    assert "called 'trade'. Did you mean 'trades'" in (
        booktape("tail", A, "--tables", "book, trade", "--data", root, code=2).stderr
    )


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ([A, "binance:B", "--ladder"], "one market"),
        (["binance:*", "--ladder"], "one market"),
        ([A, "--ladder", "--json"], "leave out --json"),
        ([A, "--ladder", "--start", "-1m"], "leave out --start"),
        ([A, "--ladder"], "needs a terminal"),
        ([A, "--depth", "3"], "is for --ladder"),
    ],
)
def test_options_that_do_not_go_together(arguments, error):
    assert error in booktape("tail", *arguments, code=2).stderr
