"""The demo's market is a right one, and has what makes it worth looking at."""

from decimal import Decimal
from statistics import median
from types import SimpleNamespace

import pytest

from booktape.simulator.order_flow import STEP, OrderFlowMarket

TWO_MINUTES = round(120 / STEP)


def market(seed=8, price="64000", **options):
    return OrderFlowMarket("BTC", seed, price, "1", **options)


def mid(of):
    bids, asks = of.book()
    return (bids[0][0] + asks[0][0]) / 2


@pytest.fixture(scope="module")
def history():
    """Each step, with the book that a subscriber had before it."""
    simulated, moments = market(), []
    bids, asks = map(dict, simulated.book())
    for _ in range(TWO_MINUTES):
        step = simulated.step()
        moments.append(SimpleNamespace(bids=bids, asks=asks, bid=max(bids), ask=min(asks), step=step))
        bids, asks = (
            {price: size for price, size in (side | dict(changes)).items() if size}
            for side, changes in ((bids, step.bids), (asks, step.asks))
        )
    return SimpleNamespace(market=simulated, moments=moments, last=(bids, asks))


def test_the_diffs_add_up_to_the_book_which_is_deep_and_never_crossed(history):
    assert history.last == tuple(map(dict, history.market.book()))
    assert [moment.step.previous for moment in history.moments] == list(range(1000, 1000 + TWO_MINUTES))
    for moment in history.moments:
        assert moment.bid < moment.ask
        assert 140 < len(moment.bids) < 230 and 140 < len(moment.asks) < 230


def test_trades_take_from_orders_that_were_there(history):
    partial = sweeps = 0
    for moment in history.moments:
        left = {"buy": dict(moment.asks), "sell": dict(moment.bids)}
        for fill in moment.step.fills:
            left[fill.side][fill.price] -= fill.size
            assert fill.size > 0 and left[fill.side][fill.price] >= 0
            assert fill.price in dict(moment.step.asks if fill.side == "buy" else moment.step.bids)
        partial += any(left[fill.side][fill.price] for fill in moment.step.fills)
        sweeps += len({fill.price for fill in moment.step.fills}) >= 4
    sizes = [fill.size for moment in history.moments for fill in moment.step.fills]

    assert partial > 10 * sweeps > 0
    assert max(sizes) > 30 * median(sizes)


def test_the_price_travels_and_the_spread_widens_and_heals(history):
    bids, spreads = zip(*((m.bid, m.ask - m.bid) for m in history.moments), strict=True)

    assert 60 <= max(bids) - min(bids) <= 120
    assert median(spreads) == 1 and max(spreads) > 8


def test_most_orders_rest_and_the_largest_are_at_round_prices(history):
    before, after = history.moments[1000], history.moments[1000 + round(5 / STEP)]
    walls = {price for moment in history.moments[::20] for price, size in moment.asks.items() if size > 25}

    assert len(before.bids.items() & after.bids.items()) > len(before.bids) / 2
    assert sum(price % 20 == 0 for price in walls) > 0.7 * len(walls)


def test_a_seed_decides_everything(history):
    again = market()

    assert [again.step() for _ in range(50)] == [moment.step for moment in history.moments[:50]]
    assert market(seed=9).step() != history.moments[0].step


def test_a_follower_keeps_its_basis():
    swap = market()
    spot, bases, prices = market(3, "63976", follows=swap), [], []
    for number in range(TWO_MINUTES // 2):
        swap.step(), spot.step()
        if number % 20 == 0:
            prices.append(mid(swap))
            bases.append(prices[-1] - mid(spot))

    assert median(abs(basis - 24) for basis in bases) <= Decimal(2) < (max(prices) - min(prices)) / 20
