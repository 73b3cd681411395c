"""An order-by-order book: at each price, a queue of orders."""

from collections.abc import Iterable, Iterator
from operator import attrgetter

from sortedcontainers import SortedDict

from booktape_book.events import OrderState
from booktape_book.kernel import scaled_price
from booktape_book.numbers import SIZE_SCALE, ZERO, Memo, read_size

_MAX_ID = 128
_PRIORITIES = range(-(2**62), 2**62)
scaled_size = Memo(read_size).__getitem__


class _Queue:
    """The orders at one price."""

    __slots__ = ("last", "orders", "total")

    def __init__(self) -> None:
        self.orders: dict[int, OrderState] = {}
        """By priority."""
        self.total = 0
        self.last = -1
        """The highest priority."""


class OrderSide:
    """The bids or the asks. The better a price is, the lower its key."""

    def __init__(self, sign: int) -> None:
        self._sign = sign
        self._queues: SortedDict[int, _Queue] = SortedDict()
        self._keys = self._queues.keys()
        self.order_count = 0

    def __len__(self) -> int:
        """The number of its prices."""
        return len(self._queues)

    def key(self, price: str) -> int:
        return self._sign * scaled_price(price)

    def price_at(self, rank: int) -> str:
        return next(iter(self._queues[self._keys[rank]].orders.values())).price

    def count_to(self, price: str) -> int:
        """How many of its prices are at least as good as this one."""
        return self._queues.bisect_right(self.key(price))

    def size_at(self, price: str) -> str:
        if (queue := self._queues.get(self.key(price))) is None:
            return ZERO
        whole, fraction = divmod(queue.total, 10**SIZE_SCALE)
        return f"{whole}.{fraction:0{SIZE_SCALE}}".rstrip("0") if fraction else str(whole)

    def queues(self, start: int = 0, stop: int | None = None) -> Iterator[list[OrderState]]:
        """Best price first, and each in queue order."""
        for key in self._queues.islice(start, stop):
            yield sorted(self._queues[key].orders.values(), key=attrgetter("priority"))

    @property
    def best(self) -> int | None:
        return next(iter(self._queues), None)

    def add(self, order: OrderState, priority: int | None) -> OrderState:
        """Without a priority, it goes to the back."""
        if (queue := self._queues.get(key := self.key(order.price))) is None:
            queue = self._queues[key] = _Queue()
        priority = queue.last + 1 if priority is None else priority
        while priority in queue.orders:
            priority += 1
        placed = queue.orders[priority] = OrderState(
            order.order_id, order.side, order.price, order.size, priority
        )
        queue.total += scaled_size(order.size)
        queue.last = max(queue.last, priority) if len(queue.orders) > 1 else priority
        self.order_count += 1
        return placed

    def remove(self, order: OrderState, keep_queue: bool = False) -> None:
        queue = self._queues[key := self.key(order.price)]
        del queue.orders[order.priority or 0]
        queue.total -= scaled_size(order.size)
        self.order_count -= 1
        if not (queue.orders or keep_queue):
            del self._queues[key]
        elif order.priority == queue.last:
            queue.last = max(queue.orders, default=-1)

    def priority_behind(self, order: OrderState) -> int | None:
        """Its own priority, unless that would put it ahead of an order that is there."""
        queue = self._queues.get(self.key(order.price))
        return (
            None if queue and order.priority is not None and order.priority <= queue.last else order.priority
        )


class OrderQueues:
    """Every method raises ValueError for an order that could not be stored exactly."""

    def __init__(self, orders: Iterable[OrderState] = ()) -> None:
        """The orders of one price must be given in queue order."""
        self.bids, self.asks = OrderSide(-1), OrderSide(1)
        self.sides = {"bid": self.bids, "ask": self.asks}
        self.by_id: dict[str, OrderState] = {}
        for order in orders:
            if order.order_id in self.by_id:
                raise ValueError(f"the snapshot has order {order.order_id!r:.60} twice")
            if vet_order(order):
                side = self.sides[order.side]
                self.by_id[order.order_id] = side.add(order, side.priority_behind(order))

    def __iter__(self) -> Iterator[OrderState]:
        """Bids and then asks, best first and in queue order."""
        return (order for side in (self.bids, self.asks) for queue in side.queues() for order in queue)

    def apply(self, order: OrderState) -> OrderState | None:
        """Returns the order as it was before.

        Where the venue states no priority, an order keeps its place only if it stays at its price and does
        not grow.
        """
        stays, priority = vet_order(order), order.priority
        if (old := self.by_id.pop(order.order_id, None)) is not None:
            same_queue = (
                stays and old.side == order.side and scaled_price(old.price) == scaled_price(order.price)
            )
            self.sides[old.side].remove(old, keep_queue=same_queue)
            if same_queue and (
                scaled_size(order.size) <= scaled_size(old.size)
                if priority is None
                else priority <= (old.priority or 0)
            ):
                priority = old.priority
        if stays:
            self.by_id[order.order_id] = self.sides[order.side].add(order, priority)
        return old

    def trim(self, window: int) -> list[OrderState]:
        """Remove and return the orders beyond that many prices a side."""
        evicted = [order for side in self.sides.values() for queue in side.queues(window) for order in queue]
        for order in evicted:
            self.sides[order.side].remove(self.by_id.pop(order.order_id))
        return evicted

    @property
    def crossed(self) -> bool:
        bid, ask = self.bids.best, self.asks.best
        return bid is not None and ask is not None and -bid >= ask

    def agrees_with(self, other: "OrderQueues") -> bool:
        """Whether the two hold the same orders, in whatever queue order."""
        return self.by_id.keys() == other.by_id.keys() and all(
            _terms(order) == _terms(other.by_id[order_id]) for order_id, order in self.by_id.items()
        )


def vet_order(order: OrderState) -> bool:
    """False for a removal, of which only the id counts."""
    if type(order.order_id) is not str or not 0 < len(order.order_id.encode()) <= _MAX_ID:
        raise ValueError(f"{order.order_id!r:.60} cannot be an order's id")
    if not scaled_size(order.size):
        return False
    scaled_price(order.price)
    if order.side not in ("bid", "ask"):
        raise ValueError(f"unknown side {order.side!r:.40}")
    if order.priority is not None and (type(order.priority) is not int or order.priority not in _PRIORITIES):
        raise ValueError(f"{order.priority!r:.40} cannot be a priority")
    return True


def _terms(order: OrderState) -> tuple[str, int, int]:
    return order.side, scaled_price(order.price), scaled_size(order.size)
