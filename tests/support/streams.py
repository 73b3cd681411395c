"""Consumes streams, and compares what they gave with a later replay, by the rules of the manual."""

import threading
from collections import defaultdict
from itertools import groupby, zip_longest

from msgspec import structs

from booktape import BookUpdate, Gap, Revoked


class Consumer:
    """Reads a stream in a thread. It sleeps while `awake` is clear. Use it in a `with`."""

    def __init__(self, stream):
        self.stream, self.events, self.awake, self._error = stream, [], threading.Event(), None
        self.awake.set()
        self.is_asleep = False
        self._thread = threading.Thread(target=self._read, daemon=True)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stream.close()
        self.awake.set()
        self._thread.join(60)
        assert not self._thread.is_alive()
        self.of(object)

    def of(self, kind, **fields):
        if self._error:
            raise self._error
        found = (event for event in self.events.copy() if isinstance(event, kind))
        return [event for event in found if all(getattr(event, name) == fields[name] for name in fields)]

    def _read(self):
        try:
            for event in self.stream:
                self.events.append(event)
                self.is_asleep = not self.awake.is_set()
                self.awake.wait()
        except Exception as error:
            self._error = error


def channel_of(event):
    if isinstance(event, Gap | Revoked):
        return event.channel
    return "book" if isinstance(event, BookUpdate) else f"{type(event).__name__.lower()}s"


def plain(event):
    """All of it that does not depend on what came later."""
    if isinstance(event, Gap):
        return "Gap", event.market, event.ts_recv, event.channel, event.reason
    if not isinstance(event, BookUpdate):
        return type(event).__name__, *map(repr, structs.astuple(event))
    book = event.book
    terms = book.at, book.ts_recv, book.seq, book.partial, book.known_min_bid, book.known_max_ask, book.depth
    levels = list(book.bids), list(book.asks), event.bid_changes, event.ask_changes
    return "BookUpdate", event.market, event.ts_recv, event.ts_event, event.kind, terms, repr(levels)


def assert_same_as_replay(streamed, replayed, in_order=True):
    """Returns how many events a crash or a revocation took back."""
    crashes = [event for event in replayed if isinstance(event, Gap) and event.reason == "crash"]
    kept = []
    for event in streamed:
        if isinstance(event, Revoked):
            kept = without(kept, event, event.revoked_from)
        elif isinstance(event, Gap) and event.reason == "crash":
            # The replay's can also begin later, after a message that changed nothing.
            own = (gap for gap in crashes if key(gap) == key(event))
            gap = next(gap for gap in own if gap.ts_end is None or gap.ts_end > event.ts_recv)
            kept = [*without(kept, event, gap.ts_recv), gap]
        else:
            kept.append(event)
    ours, theirs = by_channel(kept), by_channel(replayed)
    for channel in ours.keys() | theirs.keys():
        assert_equal(ours[channel], theirs[channel])
    if in_order:
        assert_equal(*([plain(e) for e in events if not isinstance(e, Gap)] for events in (kept, replayed)))
    return sum(not isinstance(event, Revoked) for event in streamed) - len(kept)


def orders_after_each_instant(events):
    """As a consumer of `Order` events keeps them: best first, in queue order, and none in a gap."""
    books, book = {}, None
    for ts, alike in groupby(events, lambda event: event.ts_recv):
        for kind, orders in groupby(alike, lambda event: getattr(event, "kind", "gap")):
            book = {"gap": None, "snapshot": {}}.get(kind, book)
            for order in orders if kind != "gap" else ():
                assert (book.pop(order.order_id, None) is None) == (kind in ("snapshot", "add"))
                if order.size:
                    book[order.order_id] = order
        ranked = sorted(
            (book or {}).values(),
            key=lambda o: (o.side == "ask", o.price if o.side == "ask" else -o.price, o.priority),
        )
        if book is not None:
            books[ts] = [(o.order_id, o.side, o.price, o.size) for o in ranked]
    return books


def assert_equal(streamed, replayed):
    for place, (ours, theirs) in enumerate(zip_longest(streamed, replayed)):
        assert ours == theirs, f"event {place} of {len(replayed)}:\nstreamed {ours}\nreplayed {theirs}"


def key(event):
    return event.market, channel_of(event)


def without(events, like, since):
    return [event for event in events if key(event) != key(like) or event.ts_recv < since]


def by_channel(events):
    channels = defaultdict(list)
    for event in events:
        channels[key(event)].append(plain(event))
    return channels
