"""`booktape … | head`."""

import os
import subprocess

import pytest

from support import naive
from support.captures import T0, BinanceScript
from support.commands import BOOKTAPE
from support.exported import small_market


def run_closed(stream, *args):
    reader, writer = os.pipe()
    os.close(reader)
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, stream: writer}
    result = subprocess.run([*BOOKTAPE, *map(str, args)], timeout=60, **streams)
    os.close(writer)
    return result


@pytest.mark.parametrize(
    "command",
    [["--help"], ["book", "binance:BTCUSDT", "--at", T0 + 2 * 10**8], ["ls"], ["ls", "--json"]],
    ids=["help", "lines", "table", "json"],
)
def test_each_kind_of_output_ends_quietly_with_the_code_of_sigpipe(root, command, monkeypatch):
    small_market(root)
    monkeypatch.chdir(root.parent)
    result = run_closed("stdout", *command)

    assert (result.returncode, result.stderr) == (141, b"")


@pytest.mark.parametrize("command", [["export", "binance:BTCUSDT", "--format", "tardis"], ["report"]])
def test_a_file_on_stdout_ends_quietly_and_leaves_nothing_behind(root, command, tmp_path, monkeypatch):
    small_market(root)
    (empty := tmp_path / "empty").mkdir()
    monkeypatch.chdir(empty)
    monkeypatch.setenv("TMPDIR", str(empty))
    result = run_closed("stdout", *command, "--data", root, "--out", "-")

    assert (result.returncode, result.stderr, list(empty.iterdir())) == (141, b"", [])


def test_the_work_goes_on_when_nobody_reads_the_log(root, tmp_path):
    script = BinanceScript()
    script.trade(1)
    path = script.write(tmp_path / "capture")
    path.write_text(path.read_text() + "broken\n")
    result = run_closed("stderr", "import", path, "--venue", "binance", "--skip-broken", "--data", root)

    assert result.returncode == 0
    assert len(naive.rows(root, "trades")) == 1
