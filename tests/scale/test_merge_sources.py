"""A merge of damaged or pruned roots trusts no more than a reader of them does."""

import shutil

import pytest

from booktape_storage.merging import roots as merging
from scale.sites import MILLISECOND, History, Site, follow_advice
from support import naive
from support.captures import MIDNIGHT
from support.commands import booktape
from support.truth import assert_true_books

HISTORY = History(60, start=MIDNIGHT)


@pytest.fixture
def sites(tmp_path):
    first = Site().hears(HISTORY, 0, 60).load(tmp_path / "a", "2s")
    return first, Site(2 * MILLISECOND).hears(HISTORY, 0, 10).load(tmp_path / "b")


@pytest.mark.parametrize("table", ["book", "trades", "quality"])
def test_a_source_that_lacks_a_file_is_refused_until_it_is_repaired(sites, tmp_path, table):
    (lost := naive.files(sites[0], table)[1]).unlink()
    out = tmp_path / "out"
    assert f"{lost} is missing" in booktape("merge", *sites, "--out", out, code=1).stderr
    assert not out.exists()
    follow_advice(sites[0])
    booktape("merge", *sites, "--out", out)
    assert_true_books(out, "oxfun", HISTORY.truth)
    assert len(naive.rows(out, "trades")) == len(HISTORY.fills(range(61)))


def test_a_lost_book_file_is_noticed_without_manifests(sites, tmp_path):
    shutil.rmtree(sites[0] / "manifests")
    booktape("merge", *sites, "--out", tmp_path / "whole")
    naive.files(sites[0], "book")[1].unlink()
    assert "is missing" in booktape("merge", *sites, "--out", tmp_path / "out", code=1).stderr
    assert not naive.files(tmp_path / "out", "quality")


def test_a_source_that_is_pruned_during_the_merge_fails_it(sites, tmp_path, monkeypatch):
    merge_market = merging.merge_market

    def after_a_prune(*arguments):
        booktape("archive", sites[0], tmp_path / "archive", "--prune")
        return merge_market(*arguments)

    monkeypatch.setattr(merging, "merge_market", after_a_prune)
    assert "during the merge" in booktape("merge", *sites, "--out", tmp_path / "out", code=1).stderr
