"""A seeded market of single orders, a made-up venue that sends them, and a naive reader of `orders`."""

import json
import random
import sys
import zlib
from contextlib import contextmanager
from decimal import Decimal
from itertools import groupby

from booktape import venues
from booktape.venues.kit import SEQUENCE, OrderDiff, OrderSnapshot, OrderState, Role, Trade, Venue, millis
from support import naive
from support.captures import MIDNIGHT, SECOND, Script

MARKET = "queues:AAA"
STEP = SECOND // 10


class TrueOrders:
    """Each order is [id, side, price, size]. The list is in order of arrival, and so in queue order."""

    def __init__(self, seed=1, count=40):
        self._random, self._count, self._made, self.orders = random.Random(seed), count, 0, []
        while len(self.orders) < count:
            self.orders.append(self._new())

    def _new(self):
        self._made += 1
        side = self._random.choice(["bid", "ask"])
        return [f"o{self._made}", side, self._price(side), str(self._random.randint(2, 40) / 4)]

    def _price(self, side):
        away = self._random.randint(1, self._count // 4) / 2
        return str(100 - away if side == "bid" else 100 + away)

    def step(self):
        """Returns the orders that changed, with size 0 if gone."""
        choice, order = self._random.random(), self._random.choice(self.orders)
        if choice < 0.7 * (1 - len(self.orders) / (2 * self._count)):
            self.orders.append(order := self._new())
        elif choice < 0.7:
            self.orders.remove(order)
            order[3] = "0"
        elif choice < 0.8 and float(order[3]) > 0.25:
            order[3] = str(float(order[3]) - 0.25)
        else:
            self.orders.remove(order)
            self.orders.append(order)
            order[3] = str(float(order[3]) + 1)
            order[2] = self._price(order[1]) if choice < 0.9 else order[2]
        return [list(order)]

    def book(self):
        """Bids and then asks, best first and in queue order."""
        ranked = sorted(
            self.orders, key=lambda o: (o[1] == "ask", float(o[2]) * (1 if o[1] == "ask" else -1))
        )
        return list(map(list, ranked))


def exact(orders):
    return [(order_id, side, Decimal(price), Decimal(size)) for order_id, side, price, size in orders]


def levels_of(orders):
    """Of orders with exact numbers: the bids and the asks, best first."""
    by_level = groupby(orders, key=lambda order: order[1:3])
    levels = [(side, price, sum(order[3] for order in queue)) for (side, price), queue in by_level]
    return tuple([level[1:] for level in levels if level[0] == side] for side in ("bid", "ask"))


def checksum(ids):
    return zlib.crc32(" ".join(ids).encode())


class Queues(Venue):
    id, ws_url, rest_url, channels = "queues", "ws://127.0.0.1", "http://127.0.0.1", ("orders", "trades")
    queue_order, base_sizes = "assumed", True

    def topics(self, symbol, selection):
        return ()

    def requests(self, topics, subscribe):
        return ()

    def order_checksum(self, book, instrument):
        return checksum(order.order_id for order in book)

    def decode(self, text, context):
        frame = json.loads(text)
        kind, ts = frame.pop("type"), millis(frame.pop("millis"))
        if kind == "trade":
            return [Trade("AAA", ts, frame["id"], frame["side"], frame["price"], frame["size"])]
        orders = [OrderState(*order) for order in frame.pop("orders")]
        return [(OrderDiff if kind == "diff" else OrderSnapshot)("AAA", ts, orders, checks=SEQUENCE, **frame)]

    def decode_reply(self, url, text, context):
        [snapshot] = self.decode(text, context)
        snapshot.role = Role.FETCHED
        return [snapshot]


@contextmanager
def installed(folder):
    """Makes `queues` a venue, as a plug-in."""
    (info := folder / "booktape_queues-1.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: booktape-queues\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[booktape.venues]\nqueues = support.orders:Queues\n")
    sys.path.append(str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        venues.get_venue.cache_clear()


class OrderScript(Script):
    """`truth` has the true orders at the time of each line."""

    def __init__(self, seed=1, start=MIDNIGHT - 10 * SECOND, count=40, delay=0):
        super().__init__("queues", start + delay, STEP)
        self.market, self.truth, self.number, self._delay = TrueOrders(seed, count), {}, 0, delay

    def frame(self, kind, orders, **fields):
        return {"type": kind, "millis": self.millis - self._delay // 10**6, "orders": orders, **fields}

    def snapshot(self, **fields):
        return self._note(self.ws(self.frame("snapshot", self.market.book(), **fields)))

    def diff(self, orders, **fields):
        self.number += 1
        links = {"link": f"e{self.number}", "previous": f"e{self.number - 1}", "position": self.number}
        return self._note(self.ws(self.frame("diff", orders, **links | fields)))

    def steps(self, count):
        """Returns the time of the last."""
        return [self.diff(self.market.step()) for _ in range(count)][-1]

    def lose(self, count=1):
        """Returns the time at which the last would have come."""
        last = self.steps(count)
        del self.lines[-count:]
        return last

    def _note(self, ts):
        self.truth[ts] = exact(self.market.book())
        return ts


def naive_orders(root, market=MARKET):
    """By the time of each message in `orders`, the orders after it, or None if they are unknown."""
    books, book = {}, None
    whole = ("snapshot", "checkpoint", "invalid")
    rows = naive.rows(root, "orders", market)
    for (ts, kind), message in groupby(
        rows, lambda row: (row["ts_recv"], row["kind"] in whole and row["kind"])
    ):
        before, book = book, None if kind == "invalid" else {} if kind else dict(book)
        for row in (row for row in message if row["order_id"]):
            assert (row["order_id"] in book) == (row["kind"] in ("modify", "remove", "evict"))
            book.pop(row["order_id"], None)
            if row["size"]:
                book[row["order_id"]] = row
        books[ts] = book if book is None else _ranked(book)
        assert kind != "checkpoint" or before is None or books[ts] == _ranked(before)
    return books


def _ranked(book):
    def rank(row):
        return row["side"] == "ask", row["price"] * (1 if row["side"] == "ask" else -1), row["priority"]

    return [(r["order_id"], r["side"], r["price"], r["size"]) for r in sorted(book.values(), key=rank)]
