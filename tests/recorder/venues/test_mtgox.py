"""Old Mt.Gox logs: bare lines, with no receive times."""

from decimal import Decimal

import pytest

from support import naive
from support.commands import booktape
from support.stand_ins import MtGox
from support.stand_ins.base import render


class Log(MtGox):
    """Writes down what it would have sent."""

    def __init__(self, prefix=""):
        super().__init__()
        self.lines, self._prefix = [], prefix

    def publish(self, channel, symbol, frame):
        if symbol == "BTCUSD" or channel == "trades":
            self.lines.append(self._prefix + render(frame))

    def fetch(self):
        return self.rest("/api/2/BTCUSD/money/depth/full", {})[1]

    def load(self, root):
        path = root.with_name("depth.txt")
        path.write_text("\n".join(self.lines) + "\n")
        booktape("import", path, "--venue", "mtgox", "--data", root)


@pytest.mark.parametrize("prefix", ["", "4::/mtgox:"])
def test_a_log_is_joined_to_a_snapshot_that_came_late(root, prefix):
    log = Log(prefix)
    log.step()
    log.trade("BTCJPY", 1)
    snapshot = log.fetch()
    log.step()
    log.lines.append(render(snapshot))
    joined = len(log.history["BTCUSD"]) - 1
    for _ in range(20):
        log.step()

    log.load(root)

    books = [step.book.copy() for step in naive.steps(root, "mtgox:BTCUSD") if step.book]
    assert books == log.history["BTCUSD"][joined:]
    assert naive.end_reasons(root, "mtgox:BTCUSD") == ["end-of-import"]
    assert [row["price"] for row in naive.rows(root, "trades", "mtgox:BTCJPY")] == [Decimal("100.1")]


def test_a_total_that_does_not_add_up_revokes_every_book_since_the_snapshot(root):
    log = Log()
    log.lines.append(render(log.fetch()))
    log.step()
    log.lose_a_book_message("BTCUSD")

    log.load(root)

    quality = naive.intervals(root, "mtgox:BTCUSD")
    assert {
        step.kind for step in naive.steps(root, "mtgox:BTCUSD") if naive.is_trusted(quality, step.ts)
    } == {"snapshot"}
    assert naive.end_reasons(root, "mtgox:BTCUSD") == ["cross-check-failed"]


def test_a_snapshot_of_a_band_of_prices_says_nothing_about_the_rest(root):
    log = Log()
    reply = log.fetch()["data"]
    reply |= {"bids": reply["bids"][-3:], "filter_min_price": {"value_int": "9970000"}}
    log.lines.append(render(reply))
    log.change("BTCUSD", [(Decimal(99), Decimal(5))], [])
    for price in ("99.9", "99.8", "99.7"):
        log.change("BTCUSD", [(Decimal(price), Decimal(0))], [])

    log.load(root)

    rows = naive.intervals(root, "mtgox:BTCUSD")
    assert [(row["known_min_bid"], row["partial"]) for row in rows] == [
        (Decimal("99.7"), False),
        (Decimal("99.7"), True),
    ]
    assert naive.end_reasons(root, "mtgox:BTCUSD") == ["end-of-import"]


def test_a_snapshot_from_long_before_the_log_gives_no_book(root):
    log = Log()
    reply = log.fetch()["data"]
    reply["now"] = reply["cached"] = str(int(reply["now"]) - 3600 * 10**6)
    log.lines.append(render(reply))
    log.step()

    log.load(root)

    assert naive.rows(root, "book") == []
