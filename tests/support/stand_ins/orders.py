"""What a stand-in with the channel `orders` does: keep true queues of orders, and lose what it is told to."""

import random
from collections import defaultdict
from decimal import Decimal
from itertools import count
from typing import NamedTuple

from support.stand_ins.base import StandIn, millis

_MID, _TICK = Decimal(100), Decimal("0.1")


class RestingOrder(NamedTuple):
    number: int
    side: str
    price: Decimal
    size: Decimal
    queued: int
    """Microseconds. It rises from each order to the next."""


class OrderStandIn(StandIn):
    """Subclasses give the frames `order_snapshot` and `order_diffs`, and call `subscribe` with "orders".

    The orders have nothing to do with the price levels of `book`, which a subclass may serve as well.
    """

    channels = ("orders",)
    order_window = None
    """It shows this many prices a side, and says nothing of an order that is pushed beyond them."""
    order_limit = None
    """It shows this many orders a side, and deletes an order that is pushed beyond them."""
    order_checks, order_loss = "sequence", "sequence-gap"
    """As `checks` and `loss`."""
    environment = ()
    """Pairs of a variable and its value, for the feed's `keys`."""

    def __init__(self, symbols=None, depth=14):
        super().__init__(symbols, depth)
        self._dice, self._numbers, self._prices = random.Random(0), count(1), depth
        self.order_time = 0
        """Microseconds, of the latest change."""
        self._orders = {symbol: {} for symbol in self.working}
        for orders in self._orders.values():
            for side, distance in [(side, n % depth) for side in ("bid", "ask") for n in range(2 * depth)]:
                order = self._new_order(side, distance)
                orders[order.number] = order
        self.order_history = defaultdict(list)
        """Every list of orders that a market has shown."""
        for symbol in self.working:
            self.order_history[symbol].append(self._visible_orders(symbol))

    def order_id(self, number):
        return str(number)

    def orders(self, symbol):
        """Bids and then asks, best first and in queue order."""
        return self.order_history[symbol][-1]

    def order_snapshot(self, symbol):
        """None where it comes by REST."""

    def order_diffs(self, symbol, changes):
        """The frames for pairs of "delete", "modify" or "add", and an order. Also called for a lost one."""
        raise NotImplementedError

    def subscribe(self, client, channel, symbol, joining=True):
        super().subscribe(client, channel, symbol, joining)
        is_served = joining and channel == "orders" and symbol in self.working
        if is_served and (frame := self.order_snapshot(symbol)):
            self.send(client, frame)

    def step_orders(self):
        """In each market, an order comes, shrinks or goes."""
        dice = self._dice
        for symbol in self.working:
            order, luck = dice.choice(self.orders(symbol)), dice.random()
            if luck < 0.4:
                order = self._new_order(order.side, dice.randrange(self._prices))
            else:
                order = order._replace(size=order.size // 2 if luck < 0.6 else Decimal(0))
            self.change_order(symbol, order)

    def change_order(self, symbol, order, lost=False):
        """A size of zero removes it."""
        orders, before = self._orders[symbol], {each.number: each for each in self.orders(symbol)}
        orders[order.number] = order
        if not order.size:
            del orders[order.number]
        self._advance_time()
        self.order_history[symbol].append(visible := self._visible_orders(symbol))
        after = {each.number: each for each in visible}
        gone = [n for n in before if n not in after and not (self.order_window and n in orders)]
        changes = [("delete", before[number]) for number in gone]
        changes += [("modify" if n in before else "add", o) for n, o in after.items() if before.get(n) != o]
        for frame in self.order_diffs(symbol, changes) if changes else ():
            if not lost:
                self.publish("orders", symbol, frame)
            for client in self.subscribers("orders", symbol) if lost else ():
                self.lose(client)

    def lose_an_order_message(self, symbol):
        """Then another follows, so that any kind of check can tell."""
        self.change_order(symbol, self._new_order("bid", 0), lost=True)
        self.change_order(symbol, self._new_order("ask", 0))

    def _advance_time(self):
        self.order_time = max(self.order_time + 1, millis() * 1000)
        return self.order_time

    def _new_order(self, side, distance):
        price = _MID + (distance + 1) * _TICK * (-1 if side == "bid" else 1)
        size = Decimal(self._dice.randint(1, 99))
        return RestingOrder(next(self._numbers), side, price, size, self._advance_time())

    def _visible_orders(self, symbol):
        visible = []
        for side in ("bid", "ask"):
            orders = [order for order in self._orders[symbol].values() if order.side == side]
            orders.sort(key=lambda order: (abs(order.price - _MID), order.queued))
            prices = list(dict.fromkeys(order.price for order in orders))[: self.order_window]
            visible += [order for order in orders if order.price in prices][: self.order_limit]
        return visible
