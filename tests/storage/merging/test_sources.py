"""A merge of damaged or pruned roots trusts no more than a reader of them does."""

import shutil
import time
from decimal import Decimal

import pytest

import booktape as library
from booktape_book.times import DAY
from booktape_storage.merging import roots as merging
from support import naive
from support.captures import MIDNIGHT, SECOND
from support.commands import booktape
from support.sites import MILLISECOND, History, Site, as_json, contents, files_of, follow_advice, verified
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


def revoked_after_midnight(root, midnight):
    """The book has a phantom bid from step 20. Midnight is at 50, and a snapshot shows the fault at 80."""
    history = History(100, venue="binance", start=midnight - 5 * SECOND)
    site = Site().hears(history, 0, 80, spoil=lambda n, bids: bids + [(Decimal(1), Decimal(1))] * (n == 20))
    site.script.snapshot(1080, *history.levels[80], at=site.script.lines.pop()["t"])
    site.hears(history, 85, 100).load(root)
    return history


@pytest.mark.parametrize("named", [("live", "archive"), ("archive", "live"), ("live", "colder")])
def test_a_revocation_in_a_folder_reaches_what_it_archived_before(tmp_path, named):
    history = revoked_after_midnight(live := tmp_path / "live", MIDNIGHT)
    later = shutil.copytree(live, tmp_path / "later")
    for path in [*live.rglob("date=2025-01-01"), live / "journal"]:
        shutil.rmtree(path)
    booktape("archive", live, tmp_path / "moved", "--prune")
    for path in later.rglob("date=2025-01-01"):
        shutil.copytree(path, live / path.relative_to(later))
    booktape("archive", (tmp_path / "moved").rename(tmp_path / "archive"), tmp_path / "colder")
    other, out = Site().hears(history, 90, 100).load(tmp_path / "other"), tmp_path / "out"

    report = as_json("merge", tmp_path / named[0], other, tmp_path / named[1], "--out", out)

    assert report["sources"] == [f"{tmp_path / named[0]} and {tmp_path / named[1]}", str(other)]
    assert not set(assert_true_books(out, "binance", history.truth)) & set(range(1001, 1080))
    verified(out)


def test_a_day_that_is_revoked_today_is_archived_with_its_revocation(root, tmp_path, monkeypatch):
    today, archive = MIDNIGHT, tmp_path / "archive"
    history = revoked_after_midnight(root, today)
    everything = contents(root)
    monkeypatch.setattr(time, "time_ns", lambda: today + DAY // 2)
    (waiting,) = as_json("archive", root, archive, "--prune", "--keep-days", "0")["waiting"]
    assert waiting.startswith("2024-12-31")
    assert not files_of(archive)
    monkeypatch.setattr(time, "time_ns", lambda: today + DAY)
    booktape("archive", root, archive, "--prune", "--keep-days", "0")
    assert contents(archive) == everything
    with pytest.raises(library.NoTrustedBook):
        library.open(archive).book_at(history.market, history.time(30))
