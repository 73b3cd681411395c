"""A book keeps all that it knows beyond a snapshot that was cut off."""

import json

import pytest

from booktape_book import order_book, sync
from support import naive
from support.captures import SECOND, BinanceScript
from support.commands import booktape
from support.naive import NaiveBook

ASKS = [(110, 1)]


def ones(*prices):
    return [(price, 1) for price in prices]


def lowest_known_bids(root, script):
    return [(row["known_min_bid"], row["partial"]) for row in naive.intervals(root, script.market)]


def refreshed_script(**timing):
    """Bids 100 to 96, then a far bid and a rise, then a refresh that reaches only to 99."""
    script = BinanceScript(**timing)
    script.start(ones(100, 99, 98, 97, 96), ASKS, limit=5)
    script.diff(2, bids=ones(103, 102, 101, 80))
    script.snapshot(2, ones(103, 102, 101, 100, 99), ASKS, limit=5)
    return script


def test_a_refresh_keeps_the_deeper_levels_and_the_wider_range(root):
    script = refreshed_script()
    script.load(root)

    *_, refreshed, _ = naive.steps(root, script.market)
    assert (refreshed.kind, refreshed.book) == ("snapshot", NaiveBook(ones(*range(96, 104), 80), ASKS))
    assert lowest_known_bids(root, script) == [(96, False)]


def test_a_deeper_refresh_adds_its_levels_and_widens_the_range(root):
    script = BinanceScript()
    script.start(ones(100, 99), ASKS, limit=2)
    script.diff(2, bids=ones(80))
    script.snapshot(2, ones(100, 99, 98, 97), ASKS, limit=4)
    script.load(root)

    assert list(naive.steps(root, script.market))[-2].book == NaiveBook(ones(100, 99, 98, 97, 80), ASKS)
    assert lowest_known_bids(root, script) == [(99, False), (97, False)]


def test_a_failed_comparison_discards_the_deeper_levels(root):
    script = refreshed_script()
    script.snapshot(2, [(103, 7), *ones(102, 101, 100, 99)], ASKS, limit=5)
    script.load(root)

    assert min(list(naive.steps(root, script.market))[-2].book.bids) == 99
    assert naive.end_reasons(root, script.market) == ["cross-check-failed", "end-of-import"]


@pytest.mark.parametrize(("wrong", "last_right"), [(99, "refresh"), (97, "start"), (80, "start")])
def test_a_wrong_level_revokes_trust_back_to_the_last_snapshot_that_reached_it(root, wrong, last_right):
    script = refreshed_script(step=400 * SECOND)  # So that the proofs must outlast a segment.
    times = {"start": script.lines[1]["t"], "refresh": script.now}
    script.diff(3, asks=[(110, 2)])
    script.snapshot(3, [(p, 7 if p == wrong else 1) for p in (*range(103, 95, -1), 80)], [(110, 2)], limit=9)
    script.load(root)

    revoked = [row["revoked_from"] for row in naive.intervals(root, script.market) if row["revoked_from"]]
    assert revoked == [times[last_right] + 1]


def falling_script(number=10):
    """The snapshot ends at 99. A diff has set 97, and nothing is known of 98."""
    script = BinanceScript()
    script.start(ones(100, 99), ASKS, number=number, limit=2)
    script.diff(number + 1, bids=ones(97))
    return script


@pytest.mark.parametrize("quote_first", [True, False])
def test_a_quote_widens_the_range_once_the_book_has_reached_its_number(root, quote_first):
    script = falling_script()
    if quote_first:
        script.quote(13, bid=(97, 1), ask=ASKS[0])
    fell = script.diff(13, bids=[(100, 0), (99, 0)], first=12)
    if not quote_first:
        script.quote(13, bid=(97, 1), ask=ASKS[0])
    following = script.diff(14, asks=[(110, 2)])
    script.load(root)

    widened = naive.intervals(root, script.market)[-1]
    assert (widened["known_min_bid"], widened["partial"]) == (97, False)
    assert widened["ts_start"] == (fell if quote_first else following)


def test_a_quoted_level_that_no_diff_has_set_is_not_inserted(root):
    script = falling_script()
    script.quote(13, bid=(98, 5), ask=ASKS[0])
    script.diff(13, bids=[(100, 0), (99, 0)], first=12)
    script.load(root)

    assert list(naive.steps(root, script.market))[-2].book == NaiveBook(ones(97), ASKS)
    assert lowest_known_bids(root, script) == [(99, False), (99, True)]


def test_a_quote_from_before_the_snapshot_widens_nothing(root):
    script = falling_script()
    script.quote(9, bid=(97, 1), ask=ASKS[0])
    script.diff(12, bids=[(100, 0), (99, 0)])
    script.load(root)

    assert lowest_known_bids(root, script) == [(99, False), (99, True)]


def test_a_quote_does_not_widen_the_range_over_a_level_that_was_dropped(root, monkeypatch):
    for module in (order_book, sync):
        monkeypatch.setattr(module, "MAX_LEVELS", 3)
    script = falling_script()
    script.diff(14, bids=ones(98, 96), first=12)  # 97 and 96 are dropped.
    script.quote(12, bid=(96, 1), ask=ASKS[0])
    script.diff(15, bids=[(100, 0), (99, 0), (98, 0), (96, 1)])
    script.load(root)

    assert lowest_known_bids(root, script)[-1] == (99, True)


def test_a_journal_of_the_first_release_keeps_its_rows_until_it_is_rebuilt(root, tmp_path, monkeypatch):
    script = refreshed_script()
    with monkeypatch.context() as patch:
        patch.setattr("booktape.imports.importer.RULES", 1)
        script.load(root)

    verified = json.loads(booktape("verify", "--data", root, "--json").stdout)
    booktape("build", "--data", root, "--out", tmp_path / "new")

    assert (verified["derived"], verified["older_rules"]) == (1, 1)
    assert lowest_known_bids(root, script) == [(96, False), (99, False)]
    assert lowest_known_bids(tmp_path / "new", script) == [(96, False)]
