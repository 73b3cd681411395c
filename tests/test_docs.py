"""Runs the examples of the README and the docs, on the demo's own output."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import click
import duckdb
import pytest

from booktape.cli import main
from booktape.config.reader import load_config
from support import naive
from support.commands import PROJECT, booktape, booktape_process

PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").rglob("*.md"))]
EXTRAS = ("hftbacktest", "nautilus_trader")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    return folder / "demo-data", booktape_process("demo", cwd=folder).stdout


def test_the_demo_catches_and_heals_its_faults(demo):
    root, output = demo

    assert naive.end_reasons(root, "oxfun:BTC-USD-SWAP-LIN") == ["sequence-gap", "shutdown"]
    assert naive.end_reasons(root, "oxfun:ETH-USD-SWAP-LIN") == ["bad-checksum", "shutdown"]
    assert naive.end_reasons(root, "oxfun:SOL-USD-SWAP-LIN") == ["shutdown"]
    assert all(text in output for text in ("sequence-gap", "bad-checksum", "spread", "report.html"))
    assert (root / "report.html").exists()


def test_what_the_demo_suggests_works(demo, tmp_path, monkeypatch):
    shutil.copytree(demo[0], tmp_path / "demo-data")
    monkeypatch.chdir(tmp_path)
    *here, live = demo[1].partition("Try next\n")[2].splitlines()

    assert here and all(booktape(*shlex.split(line)[1:]).stdout for line in here)
    check_flags(f"$ {live.strip()}")


def run_shell(script):
    """booktape's own lines run in this process, which saves seconds."""
    lines = [shlex.split(line, comments=True) for line in script.replace("\\\n", " ").splitlines()]
    if re.search(r"[|$>`]", script) or any(words and words[0] != "booktape" for words in lines):
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        subprocess.run(
            ["bash", "-euo", "pipefail", "-c", script], check=True, env={**os.environ, "PATH": path}
        )
    else:
        for words in filter(None, lines):
            booktape(*words[1:])


def check_flags(script):
    """For what cannot run here, such as a daemon or a real venue."""
    for line in re.findall(r"^\$ (?:\S+=\S+ )*booktape (.*)", script.replace("\\\n", " "), re.MULTILINE):
        name, *words = shlex.split(line.partition(" | ")[0], comments=True)
        command = main.get_command(click.Context(main), name)
        assert command is not None, line
        known = {flag for option in command.params for flag in (*option.opts, *option.secondary_opts)}
        assert {word.partition("=")[0] for word in words if word.startswith("--")} <= known, line


def load_example_config(text, monkeypatch):
    for variable in re.findall(r'_env = "(\w+)"', text):
        monkeypatch.setenv(variable, f"example-{variable}")
    Path("example-secret").write_text("example-secret-text")
    Path("example.toml").write_text(re.sub(r'_file = "[^"]+"', '_file = "example-secret"', text))
    assert load_config(Path("example.toml")).feeds


@each_page
def test_the_examples_work(page, demo, tmp_path, monkeypatch):
    shutil.copytree(demo[0], tmp_path / "demo-data")
    monkeypatch.chdir(tmp_path)
    namespace, database = {"__name__": "example"}, duckdb.connect()
    for language, text in blocks(page):
        for extra in EXTRAS:
            if language in ("python", "sh") and extra.partition("_")[0] in text:
                pytest.importorskip(extra, reason=f"the rest of {page.name} needs `make extras`")
        if language == "python":
            (source := tmp_path / f"example{len(namespace)}.py").write_text(text)
            exec(compile(text, source, "exec"), namespace)
        elif language == "sh":
            run_shell(text)
        elif language == "sql":
            database.execute(text).fetchall()
        elif language == "console":
            check_flags(text)
        elif language == "toml" and "[[feed]]" in text:
            load_example_config(text, monkeypatch)


@each_page
def test_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```$", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
