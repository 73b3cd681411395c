"""`build --out` repairs the past after a decoder fix."""

import shutil
from contextlib import contextmanager
from decimal import Decimal

import pytest

from booktape.venues import oxfun
from booktape_storage.journal.blocks import read_blocks
from support import naive
from support.captures import SECOND
from support.commands import booktape
from support.sites import History, Site, as_json, contents, files_of, flip, recorded, verified
from support.truth import assert_true_books

HISTORY = History(120)


@contextmanager
def faulty_decoder():
    """It reads every size as ten times what it is, which no check of this venue can notice."""
    levels = oxfun._levels
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(oxfun, "_levels", lambda each: [(p, str(Decimal(s) * 10)) for p, s in levels(each)])
        yield


@pytest.fixture
def root(root):
    """Recorded with the faulty decoder. The venue sent snapshots at steps 0 and 90 only."""
    with faulty_decoder():
        return Site().hears(HISTORY, 0, 85).hears(HISTORY, 90, 120).load(root, "2s")


def rebuilt_steps(*roots, out):
    booktape("build", *(word for root in roots for word in ("--data", root)), "--out", out)
    verified(out)
    return {number - HISTORY.first for number in assert_true_books(out, "oxfun", HISTORY.truth)}


def test_a_fixed_decoder_repairs_every_book_though_state_records_hold_the_wrong_ones(root, tmp_path):
    with pytest.raises(AssertionError, match="a wrong book"):
        assert_true_books(root, "oxfun", HISTORY.truth)
    before = files_of(root, "*")
    assert len(rebuilt_steps(root, out=tmp_path / "new")) > 100
    assert naive.rows(tmp_path / "new", "quality") == naive.rows(root, "quality")
    assert naive.rows(tmp_path / "new", "trades") == naive.rows(root, "trades")
    assert files_of(root, "*") == before


@pytest.mark.parametrize("loss", ["the first segment", "a later segment", "a block"])
def test_after_a_hole_in_the_journal_books_wait_for_the_venues_next_snapshot(root, tmp_path, loss):
    journals = sorted(root.glob("journal/*/*.journal"))
    if loss == "a block":
        flip(journals[1], list(read_blocks(journals[1]))[1].offset + 30)
    else:
        journals[loss == "a later segment"].unlink()
    steps = rebuilt_steps(root, out=tmp_path / "new")
    assert not steps & set(range(21, 90))
    assert {90, 119} <= steps
    result = as_json("build", "--data", root, "--out", tmp_path / "new")
    assert result["without_journal"] == (loss != "a block")


def test_the_journal_may_be_partly_in_an_archive(root, tmp_path):
    whole = rebuilt_steps(root, out=tmp_path / "whole")
    booktape("archive", root, tmp_path / "archive", "--journal", "--prune", "--keep-days", "0")
    max((tmp_path / "archive").glob("journal/*/*.journal")).unlink()
    assert rebuilt_steps(tmp_path / "archive", root, out=tmp_path / "new") == whole
    assert contents(tmp_path / "new") == contents(tmp_path / "whole")


def test_it_never_writes_over_other_data(root, tmp_path):
    new = tmp_path / "new"
    booktape("build", "--data", root, "--out", new)
    before = files_of(new, "*")
    with faulty_decoder():
        assert "another build" in booktape("build", "--data", root, "--out", new, code=1).stderr
    assert files_of(new, "*") == before
    assert "of its own" in booktape("build", "--data", root, "--out", root, code=2).stderr
    assert "no journal" in booktape("build", "--data", new, "--out", tmp_path / "x", code=2).stderr
    assert "one local folder" in booktape("build", "--data", root, "--data", new, code=2).stderr
    booktape("archive", root, tmp_path / "archive")
    assert "other data" in booktape("build", "--data", root, "--out", tmp_path / "archive", code=2).stderr


def test_two_recordings_of_the_same_time_are_refused(root, tmp_path):
    other, new = Site(SECOND).hears(HISTORY, 60, 80).load(tmp_path / "other"), tmp_path / "new"
    both = ("build", "--data", root, "--data", other, "--out", new)
    assert "booktape merge" in booktape(*both, code=2).stderr
    assert not new.exists()
    shutil.rmtree(other / "manifests")
    assert f"Delete {new}" in booktape(*both, code=1).stderr


def test_recordings_of_other_markets_and_of_an_outage_are_rebuilt_together(tmp_path):
    roots = [
        Site().hears(HISTORY, 0, 20).hears(HISTORY, 80, 90).load(tmp_path / "first", "2s"),
        Site().hears(HISTORY, 45, 55).load(tmp_path / "outage", "2s"),
        recorded(tmp_path / "shard", 30, symbol="BBB-USD"),
    ]
    booktape("build", *(word for root in roots for word in ("--data", root)), "--out", tmp_path / "new")
    assert contents(tmp_path / "new") == contents(*roots)


def test_two_hosts_of_one_name_are_not_taken_for_copies(tmp_path):
    roots = [
        recorded(tmp_path / symbol, steps, symbol=symbol) for symbol, steps in (("A-USD", 5), ("B-USD", 9))
    ]
    for root in roots:
        next(root.glob("journal/import-*")).rename(root / "journal/host")
        booktape("build", "--data", root)
    both = ("--data", roots[0], "--data", roots[1])
    assert "different recordings" in booktape("build", *both, "--out", tmp_path / "new", code=2).stderr
