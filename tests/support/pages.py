"""Runs the code blocks of a Markdown page in the working directory. CONTRIBUTING.md has the rules."""

import io
import json
import os
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from contextlib import redirect_stdout
from itertools import zip_longest
from pathlib import Path
from unittest import mock

import click
import duckdb
import pyarrow as pa
import pytest

from booktape.cli import main
from booktape.config.reader import load_config
from support.commands import PROJECT, booktape

EXAMPLES = {"python", "sh", "sql", "console", "toml"}
ILLUSTRATIONS = {"text", "mermaid", "json"}
EXTRAS = {"hftbacktest": r"(from|import) hftbacktest", "nautilus_trader": r"nautilus"}
FENCED = re.compile(r"^ *```([^\n]*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)


def blocks(text):
    """Each block's language and code, and the `output` block after it or None."""
    found = []
    for language, code in FENCED.findall(text):
        if language == "output":
            assert found and found[-1][0] in ("python", "sh", "sql") and found[-1][2] is None, (
                f"this output follows nothing that runs:\n{code}"
            )
            found[-1][2] = code
        else:
            assert language in EXAMPLES | ILLUSTRATIONS, f"unknown language {language!r} of:\n{code}"
            found.append([language, code, None])
        if language == "json":
            json.loads(code)
    return found


def run_page(text, computed_rows):
    """Returns the variables of its Python blocks. `computed_rows` has a function for each query's title."""
    namespace, checked = {"__name__": "example"}, 0
    for language, code, shown in blocks(text):
        if language in ("python", "sh"):
            for extra, pattern in EXTRAS.items():
                if re.search(pattern, code):
                    pytest.importorskip(extra, reason="the rest of the page needs `make extras`")
            printed = run_python(code, namespace) if language == "python" else run_shell(code)
            if shown is not None:
                check_output(printed, shown)
            checked += 1
        elif language == "sql":
            check_query(code, shown, computed_rows)
            checked += 1
        elif language == "console":
            checked += check_commands(code)
        elif language == "toml":
            checked += check_config(code)
    assert checked, "none of the page's examples was run or checked"
    return namespace


def run_python(code, namespace):
    # From a file, so that a traceback shows the line.
    (source := Path(f"example{len(namespace)}.py").resolve()).write_text(code)
    with redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, source, "exec"), namespace)
    return printed.getvalue()


def run_shell(script):
    """booktape's own lines and Python scripts run in this process, which saves seconds."""
    lines = [shlex.split(line, comments=True) for line in script.replace("\\\n", " ").splitlines()]
    if re.search(r"[|$>`]", script) or not all(map(runs_here, filter(None, lines))):
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        command = ["bash", "-euo", "pipefail", "-c", script]
        return subprocess.check_output(command, text=True, env={**os.environ, "PATH": path})
    return "".join(
        booktape(*arguments).stdout if program == "booktape" else run_script(*arguments)
        for program, *arguments in filter(None, lines)
    )


def runs_here(words):
    return words[0] == "booktape" or (words[0] == "python" and words[1].endswith(".py"))


def run_script(path, *arguments):
    with mock.patch.object(sys, "argv", [path, *arguments]), redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(path, run_name="__main__")
    return printed.getvalue()


def check_output(printed, shown):
    """Numbers, their units, bars and the order of lines differ between runs of the demo."""

    def lines(text):
        text = re.sub(r"-?\d[\d,.]*( (ns|µs|us|ms|s|B|kB)\b)?", "0", text)
        return {" ".join(re.sub(r"[─-▟]", "", line).split()) for line in text.splitlines()} - {""}

    assert set() < lines(shown) <= lines(printed), f"the page shows:\n{shown}\nbut it printed:\n{printed}"


def check_query(query, shown, computed_rows):
    database = duckdb.connect()
    database.execute("set timezone = 'UTC'")
    table = pa.table(database.sql(query))
    columns = [c.cast(pa.int64()) if pa.types.is_timestamp(c.type) else c for c in table.columns]
    rows = list(zip(*(column.to_pylist() for column in columns), strict=True))
    assert rows, f"no rows from:\n{query}"
    if shown is None:
        title = query.partition("\n")[0].removeprefix("-- ")
        assert title in computed_rows, f"nothing says what this should return:\n{query}"
        expected = computed_rows[title]()
    else:
        rows = [list(map(str, row)) for row in (table.column_names, *rows)]
        expected = [re.split(r"  +", line.strip()) for line in shown.splitlines()]
    for row, wanted in zip_longest(rows, expected):
        assert row == wanted, f"expected {wanted}, but got {row} from:\n{query}"


def check_commands(script):
    """For what cannot run here, such as a daemon or a real venue. Returns how many lines it could check."""
    checked = 0
    for line in re.findall(r"^\$ (?:sudo )?(?:\S+=\S+ )*(.*)", script.replace("\\\n", " "), re.MULTILINE):
        match shlex.split(line.partition(" | ")[0], comments=True):
            case ["booktape", option] if option.startswith("--"):
                assert any(option in known.opts for known in main.params), f"no such option: {line}"
            case ["booktape", name, *words]:
                command = main.get_command(click.Context(main), name)
                assert command is not None, f"no such command: {line}"
                known = {flag for option in command.params for flag in (*option.opts, *option.secondary_opts)}
                flags = {word.partition("=")[0] for word in words if word.startswith("--")}
                assert flags <= known, f"no such flag: {line}"
            case ["make", target, *_]:
                assert f"\n{target}:" in (PROJECT / "Makefile").read_text(), f"no such target: {line}"
            case ["python", path, *_] | [path, *_] if re.fullmatch(r"[\w-]+/.*\.(py|sh)", path):
                assert (PROJECT / path).exists(), f"no such script: {line}"
            case _:
                continue
        checked += 1
    return checked


def check_config(text):
    """Returns whether it was a booktape config."""
    if "feed" not in tomllib.loads(text):
        return False
    Path("example-secret").write_text("example-secret-text")
    Path("example.toml").write_text(re.sub(r'_file = "[^"]+"', '_file = "example-secret"', text))
    variables = {name: f"example-{name}" for name in re.findall(r'_env = "(\w+)"', text)}
    with mock.patch.dict(os.environ, variables):
        assert load_config(Path("example.toml")).feeds
    return True
