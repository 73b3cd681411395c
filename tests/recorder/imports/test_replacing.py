"""Different channels of one time, imported one after another."""

import errno
import json
import shutil

import pytest

from booktape_storage.files import durable
from support import naive
from support.captures import MIDNIGHT, SECOND, BinanceScript
from support.commands import booktape

TABLES = ("book", "trades", "quotes", "quality")


def load(root, *paths, code=0):
    return booktape("import", *paths, "--venue", "binance", "--data", root, "--json", code=code)


def content(root):
    return {table: naive.rows(root, table) for table in TABLES}


@pytest.fixture
def files(tmp_path):
    """Each reaches over midnight."""
    book, trades, quotes = (
        BinanceScript(start=MIDNIGHT - 3 * SECOND + n * 10**6, step=SECOND) for n in range(3)
    )
    book.start()
    for number in range(2, 8):
        book.diff(number, bids=[(99, number)])
        trades.trade(number)
        quotes.quote(number, (100, 1), (101, 1))
    return [script.write(tmp_path / str(n)) for n, script in enumerate((book, trades, quotes))]


def test_one_after_another_gives_what_all_together_give(root, tmp_path, files):
    reports = [json.loads(load(root, path).stdout) for path in files]
    load(together := tmp_path / "together", *files)

    assert content(root) == content(together)
    assert reports[2]["replaced"] == [reports[1]["source"]]
    assert [path.name for path in (root / "journal").iterdir() if path.is_dir()] == [reports[2]["source"]]
    assert len(json.loads(load(root, *files).stdout)["already_imported"]) == 3
    booktape("archive", root, tmp_path / "archive")
    booktape("merge", root, together, "--out", tmp_path / "merged")
    for folder in (root, tmp_path / "archive", tmp_path / "merged"):
        booktape("verify", "--data", folder)
        assert naive.rows(folder, "trades") == naive.rows(together, "trades")


def test_an_import_whose_journal_is_gone_stays_as_it_is(root, files):
    source = json.loads(load(root, files[0]).stdout)["source"]
    next((root / "journal" / source).iterdir()).unlink()
    before = content(root)

    assert "booktape merge" in load(root, files[1], code=1).stderr
    assert content(root) == before


@pytest.mark.parametrize("is_moved_in", [False, True])
def test_a_kill_amid_the_replacement_loses_nothing(root, tmp_path, files, monkeypatch, is_moved_in):
    def move_in(staged, final, move=durable.move_in):
        if final.name.startswith("import-") and not is_moved_in:
            shutil.copytree(root, killed)
        move(staged, final)
        if final.name.startswith("import-") and is_moved_in:
            shutil.copytree(root, killed)

    killed = tmp_path / "killed"
    load(root, files[0])
    before = content(root)
    with monkeypatch.context() as patch:
        patch.setattr(durable, "move_in", move_in)
        load(root, files[1])
    assert not naive.rows(killed, "book")

    booktape("build", "--data", built := shutil.copytree(killed, tmp_path / "built"))
    assert content(built) == (content(root) if is_moved_in else before)

    load(killed, files[1])

    assert content(killed) == content(root)
    booktape("verify", "--data", killed)


def test_after_a_full_disk_a_build_brings_the_earlier_import_back(root, files, monkeypatch):
    def move_in(staged, final, move=durable.move_in):
        if final.name.startswith("import-") and "replaced" not in staged.name:
            raise OSError(errno.ENOSPC, "No space left on device")
        move(staged, final)

    load(root, files[0])
    before = content(root)
    monkeypatch.setattr(durable, "move_in", move_in)
    load(root, files[1], code=1)

    booktape("build", "--data", root)

    assert content(root) == before
