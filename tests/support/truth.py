"""Simulated markets that remember every book they had, and the check of a recording against them."""

from booktape.simulator.market import SimulatedMarket
from support import naive


class TrueMarket(SimulatedMarket):
    def __init__(self, symbol, seed=1, depth=8, **options):
        super().__init__(symbol, seed, depth=depth, **options)
        self.books = {self.number: naive.NaiveBook(*self.book())}
        self.fills = []

    def step(self):
        step = super().step()
        self.books[self.number] = naive.NaiveBook(*self.book())
        self.fills += step.fills
        return step


def assert_true_books(root, venue, market):
    """Every stored book is one that the market had. Returns their numbers."""
    numbers = []
    for step in naive.steps(root, f"{venue}:{market.symbol}"):
        if step.book is not None:
            # An OX.FUN diff carries the number of the book that it applies to.
            number = step.seq + (venue == "oxfun" and step.kind == "delta")
            assert step.book == market.books[number], f"a wrong book at {number}"
            numbers.append(number)
    assert numbers, "no book was recorded"
    return numbers
