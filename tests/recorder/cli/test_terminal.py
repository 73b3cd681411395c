"""What a person sees on a terminal."""

import os
import pty
import re
import subprocess

import click
import pytest
from rich.console import Console

from booktape.cli import main
from booktape.cli.options import Seconds
from booktape.cli.output import FittingTable
from support.captures import BinanceScript
from support.commands import BOOKTAPE, booktape, booktape_process


def test_a_table_that_is_too_wide_becomes_paragraphs_with_no_value_cut():
    table = FittingTable(["market", ">rows", "checks"], [["oxfun:BTC-USD-SWAP-LIN", 5, "sequence,checksum"]])

    def shown(width):
        with (console := Console(width=width)).capture() as capture:
            console.print(table)
        return [line.split() for line in capture.get().splitlines()]

    assert shown(60)[2] == ["oxfun:BTC-USD-SWAP-LIN", "5", "sequence,checksum"]
    assert shown(40) == [["oxfun:BTC-USD-SWAP-LIN"], ["rows=5", "checks=sequence,checksum"]]


def test_logs_are_readable_on_a_terminal_and_json_elsewhere(root, tmp_path):
    script = BinanceScript()
    script.start()
    path = script.write(tmp_path / "capture")
    path.write_text(path.read_text() + "broken\n")
    command = [*BOOKTAPE, "import", path, "--venue", "binance", "--skip-broken", "--data"]
    screen, terminal = pty.openpty()

    subprocess.run([*command, root], stderr=terminal, check=True)
    piped = subprocess.run([*command, tmp_path / "other"], capture_output=True, check=True).stderr

    seen = os.read(screen, 10_000)
    os.close(screen), os.close(terminal)
    assert b"skipped a broken line" in seen and b'"event"' not in seen
    assert b'"event": "skipped a broken line"' in piped


def test_the_help_lists_every_command_once_and_whole():
    sections = booktape("--help").stdout.partition("Get started:")[2]

    assert sorted(re.findall(r"^  (\w+) ", sections, re.MULTILINE)) == sorted(main.list_commands(None))
    assert "..." not in sections


def test_a_mistyped_command_gets_the_nearest():
    assert "Did you mean 'quality'" in booktape("qualty", code=2).stderr


@pytest.mark.parametrize("command", main.list_commands(None))
def test_every_command_takes_a_log_level(command):
    assert "--log-level" in booktape(command, "--help").stdout


def test_a_duration_is_seconds_or_has_a_unit():
    assert [Seconds()(given) for given in (10, "0.5", "90s", "2m")] == [10, 0.5, 90, 120]
    for given in ("nan", "inf", "0", "-1", "", "0.5", "2h"):
        with pytest.raises(click.BadParameter):
            Seconds(1, 3600)(given)


def test_a_recording_that_received_nothing_says_so(root):
    nowhere = ["--ws-url", "ws://127.0.0.1:1", "--rest-url", "http://127.0.0.1:1"]
    said = booktape_process("record", "oxfun:A", *nowhere, "--duration", "200ms", "--data", root).stderr

    assert "no market data" in said and "booktape doctor" in said
