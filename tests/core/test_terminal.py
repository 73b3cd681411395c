"""What a person sees on a terminal."""

import os
import pty
import subprocess

from rich.console import Console

from booktape.cli.output import FittingTable
from support.captures import BinanceScript
from support.commands import BOOKTAPE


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
