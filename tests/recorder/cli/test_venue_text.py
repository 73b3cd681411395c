"""What a venue sends stays text, on a terminal and in a spreadsheet."""

import csv
import json
import os
import pty
import random
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from rich.text import Text

from booktape.cli.output import FittingTable, Screen
from booktape.runtime.escaping import escape_formula, unescape_formula
from support import naive
from support.captures import T0, BinanceScript
from support.commands import booktape
from support.exported import export, small_market

SYMBOL = "A\x1b[2J\x9b2J\u202e\r\n[/B]:SMILE:É"
SHOWN = r"A\x1b[2J\x9b2J\u202e\r\n[/B]:SMILE:É"


def is_text(output):
    return output.replace("\n", "").isprintable()


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    root = tmp_path_factory.mktemp("text") / "data"
    script = BinanceScript(SYMBOL)
    script.diff(1)
    reply = {"lastUpdateId": 1, "bids": [["100", "1"]], "asks": [["101", "1"]]}
    symbol = "".join(f"%{byte:02X}" for byte in SYMBOL.encode())
    script.http(f"http://127.0.0.1/api/v3/depth?symbol={symbol}&limit=1000", reply)
    script.trade(1)
    script.diff(2)
    script.diff(9)
    assert SHOWN in script.load(root).stdout
    return root


@pytest.mark.parametrize(
    ("command", "code"),
    [
        (["ls"], 0),
        (["quality"], 0),
        (["book", f"binance:{SYMBOL}", "--at", T0 + 2 * 10**8], 0),
        (["book", f"binance:{SYMBOL}", "--at", T0 - 1], 1),
        (["export", "*", "--format", "bars", "--out", "out", "--end", T0 - 1], 1),
    ],
)
def test_commands_spell_out_control_characters(data, command, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    output = booktape(*command, "--data", data, code=code).output

    assert SHOWN.partition(r"\n")[0] in output and is_text(output)


def test_json_escapes_them_and_keeps_the_value(data):
    output = booktape("book", f"binance:{SYMBOL}", "--at", T0 + 2 * 10**8, "--data", data, "--json").stdout

    assert is_text(output) and json.loads(output)["market"] == f"binance:{SYMBOL}"


def test_titles_headers_and_styled_text_are_neither_markup_nor_codes(capsys):
    Screen().print(FittingTable([SYMBOL], [[SYMBOL]], SYMBOL.replace("\r", "")))
    Screen().print(Text.assemble(("\x1b[2J", "red"), "\u2066[bold]"))

    output = capsys.readouterr().out
    assert is_text(output) and output.count(SHOWN) == 2 and r"\x1b[2J\u2066[bold]" in output


def test_the_console_log_progress_bars_and_crashes_spell_them_out():
    program = f"""
import structlog
from booktape.runtime import logs, progress
logs.configure()
progress._BAR_AFTER, text = 0, {SYMBOL!r}
with progress.progress(text, 2) as advance:
    advance(1)
structlog.get_logger().error(text, reply=text, markets=[text], exc_info=ValueError(text))
raise KeyError('a crash') from ValueError(text)
"""
    screen, terminal = pty.openpty()
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "200"}
    with subprocess.Popen([sys.executable, "-c", program], stderr=terminal, env=environment) as process:
        os.close(terminal)
        seen = b""
        with suppress(OSError):  # How a terminal says that its program has ended.
            while more := os.read(screen, 1 << 16):
                seen += more
    os.close(screen)

    assert process.returncode == 1 and b"a crash" in seen
    assert seen.decode().count(SHOWN) >= 4
    assert not any(code in seen.decode() for code in ("\x1b[2J", "\x9b", "\u202e"))


@pytest.mark.parametrize(
    ("symbol", "cell"),
    [("=1", "'=1"), ("@A,B", "'@A,B"), ("'=1", "''=1"), ("A;=1", "A;'=1"), ("'A-B", "'A-B")],
)
def test_csv_holds_no_formula_and_imports_to_the_same_symbol(root, tmp_path, symbol, cell):
    market = small_market(root, symbol, bid=-5)
    files = [
        file["path"] for file in export(root, market, "tardis", tmp_path / "out", "--suffix", "csv")["files"]
    ]
    booktape("import", *files, "--venue", "binance", "--data", tmp_path / "again")

    with Path(files[0]).open() as file:
        rows = list(csv.DictReader(file))
    assert {row["symbol"] for row in rows} == {cell}
    assert {row["price"] for row in rows} >= {"-5", "-4"}
    assert [row["price"] for row in naive.rows(tmp_path / "again", "trades", market)] == [-5]


def test_any_text_survives_the_escaping_of_formulas():
    generator = random.Random(1)
    for _ in range(3000):
        text = "".join(generator.choices("=+-@'\"; \t\rA1", k=generator.randrange(6)))
        escaped = escape_formula(text)

        assert unescape_formula(escaped) == text
        for cell in escaped.split(";"):
            assert not cell.strip().startswith(tuple("=+-@")) or float(cell) < 0
