"""The order book against two plain dicts."""

import random
from decimal import Decimal

import pytest

from booktape_book import order_book as book_module
from booktape_book.order_book import OrderBook
from support.naive import NaiveBook


def spell(dice, value):
    return dice.choice([f"{value:f}", f"{value:.14f}", f"{value:E}"])


def random_levels(dice, prices, count):
    return [(spell(dice, dice.choice(prices)), dice.choice(["0", "0.000", "1.5", "7"])) for _ in range(count)]


def as_naive(book):
    return NaiveBook(book.bids.top(), book.asks.top())


@pytest.mark.parametrize(
    ("middle", "tick"),
    [("100", "0.1"), ("0.0000005", "0.000000001"), ("0", "0.5"), ("123456789", "0.00000000000001")],
    ids=["ordinary", "tiny", "negative", "finer-than-a-float"],
)
@pytest.mark.parametrize("window", [None, 10])
def test_it_equals_a_naive_book_and_its_changes_rebuild_it(middle, tick, window):
    dice = random.Random(middle)
    below, above = ([Decimal(middle) + way * n * Decimal(tick) for n in range(1, 200)] for way in (-1, 1))
    book, truth, rebuilt = OrderBook([], [], window), NaiveBook(), NaiveBook()
    for _ in range(150):
        bids, asks = (random_levels(dice, prices, dice.randrange(20)) for prices in (below, above))
        if dice.random() < 0.1:  # A sweep.
            bids += [(spell(dice, price), "0") for price in below[:150]]

        changes = book.apply(bids, asks)

        truth.apply(bids, asks)
        truth.trim(window)
        rebuilt.apply(*changes)
        assert as_naive(book) == truth == rebuilt
        assert all(len({Decimal(price) for price, _ in side}) == len(side) for side in changes)
        assert [Decimal(price) for price, _ in book.bids.top(3)] == sorted(truth.bids, reverse=True)[:3]
        assert [Decimal(price) for price, _ in book.asks.top(3)] == sorted(truth.asks)[:3]
        assert not book.crossed


def test_levels_beyond_the_cap_are_evicted_as_removals_and_narrow_the_known_range(monkeypatch):
    monkeypatch.setattr(book_module, "MAX_LEVELS", 100)
    book = OrderBook([], [(str(price), "1") for price in range(101, 201)])

    _, changes = book.apply([], [("100", "1"), ("500", "1")])

    assert sorted(changes) == [("100", "1"), ("200", "0"), ("500", "0")]
    assert (len(book), book.known) == (100, (None, "199"))


@pytest.mark.parametrize("text", ["", "NaN", "inf", "1_0", " 1", "1,5", "0x10", "\u0661", "1e999", "1e-15"])
def test_text_that_is_no_storable_number_is_refused(text):
    for level in ((text, "1"), ("1", text)):
        with pytest.raises(ValueError):
            OrderBook([level], [])


@pytest.mark.parametrize("levels", ["12", ["12"], [{"1": "2", "3": "4"}], {("1", "2"): 3}, [["1"]], None])
def test_only_pairs_are_levels(levels):
    with pytest.raises(ValueError):
        OrderBook(levels, [])


def test_a_level_keeps_its_latest_spelling():
    book = OrderBook([("10.10", "1.50")], [])

    book.apply([("10.1", "2.0")], [])

    assert book.bids.top() == [("10.1", "2.0")]


def test_a_locked_book_counts_as_crossed():
    assert OrderBook([("100", "1")], [("100.0", "1")]).crossed
