"""Polymarket's market channel. Each outcome of a question is a market here, and its token id the symbol.

Specification: https://docs.polymarket.com/developers/CLOB/websocket/market-channel
"""

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar
from urllib.parse import quote, urlencode, urlsplit

from orjson import loads

from booktape.venues.kit import (
    CROSS_CHECK,
    Acknowledged,
    BookDiff,
    BookSnapshot,
    Context,
    Decoded,
    Event,
    Fault,
    Instrument,
    Limits,
    Message,
    Quote,
    Reason,
    Refused,
    Request,
    Selection,
    Topic,
    Trade,
    Venue,
    dumps,
    iso_time,
    loads_exact,
    millis,
    read_listing,
)

_TOKEN = re.compile(r"\d+")
_GLOB_PART = re.compile(r"\[[^\]]*\]|[*?]")
_SIDES = {"BUY": "bids", "SELL": "asks"}
_POSITION = 0
"""Nothing is numbered. With one position for all, a later book that differs revokes trust in ours."""
_PAGES_OF_A_RANKING = 5
_KEYS_PER_REQUEST = 50
_ANNOUNCEMENTS_REMEMBERED = 100


def _snapshot(d: Any, memory: dict[str, Any]) -> Iterator[Event]:
    token, ts_event = d["asset_id"], millis(d["timestamp"])
    # They come worst price first.
    bids, asks = ([(level["price"], level["size"]) for level in d[side][::-1]] for side in ("bids", "asks"))
    prices = (sorted({float(price) for price, size in side if float(size)}) for side in (bids, asks))
    memory[f"prices {token}"] = dict(zip(("bids", "asks"), prices, strict=True))
    yield BookSnapshot(token, ts_event, bids, asks, position=_POSITION, checks=CROSS_CHECK)
    if d.get("tick_size"):
        yield Instrument(token, None, tick_size=d["tick_size"])
    # The book and the trades share one subscription, so asking for a new book interrupts the trades.
    if memory.get(f"trades {token}") == "left":
        del memory[f"trades {token}"]
        yield Fault(token, None, Reason.STALL, of_channel="trades")


def _set_price(prices: list[float], price: float, is_held: bool) -> None:
    place = bisect_left(prices, price)
    prices[place : place + (prices[place : place + 1] == [price])] = [price] * is_held


def _diff(token: str, ts_event: int, changes: list[Any], memory: dict[str, Any]) -> Iterator[Event]:
    """One step of the book may span several frames, each of which states the best prices after all of them.

    The books in between never existed, and may be crossed. So changes wait until the best prices agree.
    """
    book, last = memory.get(f"prices {token}"), changes[-1]
    step = {"id": [ts_event, last.get("hash")], "bids": [], "asks": []}
    if book and (waiting := book.pop("waiting", None)):
        if waiting["id"] != step["id"]:
            del memory[f"prices {token}"]
            yield Fault(token, ts_event, Reason.CROSS_CHECK_FAILED, revokes=True)
            return
        step = waiting
    for change in changes:
        step[side := _SIDES[change["side"]]].append([change["price"], change["size"]])
        if book:
            _set_price(book[side], float(change["price"]), float(change["size"]) != 0)
    if book:
        ours = book["bids"][-1] if book["bids"] else 0, book["asks"][0] if book["asks"] else 1
        if ours != (float(last["best_bid"]), float(last["best_ask"]) or 1):
            book["waiting"] = step
            return
    bids, asks = (list(dict(step[side]).items()) for side in ("bids", "asks"))
    yield BookDiff(token, ts_event, bids, asks, position=_POSITION, checks=CROSS_CHECK if book else 0)


def _best(price: str) -> str | None:
    return None if float(price) in (0, 1) else price


def _events(d: Any, memory: dict[str, Any]) -> Iterator[Event | Message]:
    match d["event_type"]:
        case "price_change":
            by_token = defaultdict(list)
            for change in d["price_changes"]:
                by_token[change["asset_id"]].append(change)
            for token, changes in by_token.items():
                yield from _diff(token, millis(d["timestamp"]), changes, memory)
        case "book":
            yield from _snapshot(d, memory)
        case "best_bid_ask":
            # It runs ahead of the book, by no known count, so it cannot check it.
            bid, ask = _best(d["best_bid"]), _best(d["best_ask"])
            yield Quote(d["asset_id"], millis(d["timestamp"]), bid, None, ask, None)
        case "last_trade_price":
            memory[f"trades {d['asset_id']}"] = "joined"
            trade_id, side = d.get("transaction_hash") or None, d["side"].lower()
            yield Trade(d["asset_id"], millis(d["timestamp"]), trade_id, side, d["price"], d["size"])
        case "tick_size_change":
            yield Instrument(d["asset_id"], millis(d["timestamp"]), tick_size=d["new_tick_size"])
        case "new_market" | "market_resolved" as kind:
            # These are of the whole venue, and each is repeated many times.
            seen = memory.setdefault("announced", [])
            if (key := f"{kind} {d['id']}") not in seen:
                seen[:] = [*seen[-_ANNOUNCEMENTS_REMEMBERED:], key]
                yield Message(None, kind)
        case kind:
            yield Message(None, kind, "unrecognised")


def _as_list(value: Any) -> Any:
    """A list may come as text that holds one."""
    return loads_exact(value) if isinstance(value, str) else value


def _instrument(d: Any, place: int) -> Instrument:
    outcome = "-".join(_as_list(d["outcomes"])[place].lower().split())
    name = f"{d['slug']}/{outcome}"
    return Instrument(
        _as_list(d["clobTokenIds"])[place],
        None,
        type="prediction",
        status="closed" if d.get("closed") else "trading" if d.get("acceptingOrders") else "paused",
        base=name,
        quote="USD",
        tick_size=d.get("orderPriceMinTickSize"),
        min_size=d.get("orderMinSize"),
        contract_size="1",
        contract_unit=name,
        ts_expiry=iso_time(d["endDate"]) if d.get("endDate") else None,
    )


def _ranking(order: str, pages: int) -> Request:
    """A fragment is never sent, so it can count the pages that are left."""
    return Request(f"/markets/keyset?closed=false&order={order}&ascending=false&limit=100#{pages}")


def _look_ups(key: str, values: Iterable[str]) -> Iterator[Request]:
    ordered = sorted(set(values))
    for first in range(0, len(ordered), _KEYS_PER_REQUEST):
        keys = urlencode({key: ordered[first : first + _KEYS_PER_REQUEST]}, doseq=True)
        # In this order, a market that closes between the two requests is in both.
        yield from (Request(f"/markets/keyset?closed={flag}&limit=100&{keys}") for flag in ("false", "true"))


class Polymarket(Venue):
    id = "polymarket"
    ws_url = "wss://ws-subscriptions-clob.polymarket.com/ws/market"
    rest_url = "https://gamma-api.polymarket.com"
    channels = ("book", "trades", "quotes")
    base_sizes = True
    id_pattern = _TOKEN
    statuses: ClassVar = {"closed": "final"}
    # Past about 750 tokens on a connection, their first books silently stop coming.
    limits = Limits(topics_per_connection=400, books_per_connection=400, rest_weight=300, rest_window=10)
    ping = "PING"
    ping_interval = 10
    foreign_frames: ClassVar = {r'"asset_id":\s*"\d+",\s*"changes"': "Polymarket before `price_changes`"}
    symbol_pattern = re.compile(r'"asset_id":\s*"(\d+)"')
    channel_marks: ClassVar = {
        '"price_change': "book",
        '"book"': "book",
        '"best_bid_ask"': "quotes",
        '"fee_rate_bps"': "trades",
    }

    def spell(self, typed: str) -> str:
        return typed.lower()

    def topics(self, symbol: str, selection: Selection) -> Iterable[Topic]:
        """One subscription brings every channel."""
        return [Topic(symbol, min(selection.channels, key=self.channels.index), symbol)]

    def requests(self, topics: Sequence[Topic], subscribe: bool) -> Iterable[str]:
        # The first request needs `type` and later ones `operation`. The venue's own client always sends both.
        request = {"type": "market", "assets_ids": [topic.name for topic in topics]}
        if subscribe:
            return [dumps({**request, "operation": "subscribe", "custom_feature_enabled": True})]
        return [dumps({**request, "operation": "unsubscribe"})]

    def note_sent(self, text: str, context: Context) -> None:
        if text != self.ping and (request := loads(text)).get("operation") == "unsubscribe":
            for token in request["assets_ids"]:
                if f"trades {token}" in context.memory:
                    context.memory[f"trades {token}"] = "left"

    def decode(self, text: str, context: Context) -> Decoded:
        if text == "PONG":
            return ()
        if text == "INVALID OPERATION":
            return (Refused(text),)
        frame = loads(text)
        if isinstance(frame, list):  # The first books are all the answer that a subscription gets.
            return [*(event for d in frame for event in _events(d, context.memory)), Acknowledged()]
        return list(_events(frame, context.memory))

    def listing(self) -> Sequence[Request]:
        """The most traded. All open markets would take thousands of pages."""
        return [_ranking("volume24hr", _PAGES_OF_A_RANKING)]

    def listing_of(self, wanted: Sequence[str]) -> Sequence[Request]:
        slugs = {self.spell(typed).partition("/")[0] for typed in wanted if not _TOKEN.fullmatch(typed)}
        globs = set(filter(_GLOB_PART.search, slugs))
        words = {" ".join(_GLOB_PART.sub(" ", glob).replace("-", " ").split()) for glob in globs} - {""}
        newest = _ranking("acceptingOrdersTimestamp,id", _PAGES_OF_A_RANKING)
        return [
            # One page shows that the listing works, even if nothing that is wanted is in it.
            *([*self.listing(), newest] if globs else [_ranking("volume24hr", 1)]),
            *(
                Request(f"/public-search?q={quote(each)}&events_status=active&limit_per_type=50")
                for each in sorted(words)
            ),
            *_look_ups("slug", slugs - globs),
            *_look_ups("clob_token_ids", filter(_TOKEN.fullmatch, wanted)),
        ]

    def next_page(self, request: Request, text: str) -> Request | None:
        path, _, left = request.path.partition("#")
        if left == "1" or not (cursor := loads(text).get("next_cursor")):
            return None
        path = f"{path.partition('&after_cursor=')[0]}&after_cursor={quote(cursor, safe='')}"
        return Request(f"{path}#{int(left) - 1}" if left else path)

    def decode_reply(self, url: str, text: str, context: Context) -> Decoded:
        path = urlsplit(url).path
        if path.endswith("/markets/keyset"):
            questions = loads_exact(text)["markets"]
        elif path.endswith("/public-search"):
            questions = [d for event in loads_exact(text).get("events") or () for d in event["markets"]]
        else:
            return super().decode_reply(url, text, context)
        # Every question has two outcomes, and has no tokens until it is deployed.
        outcomes = [(d, place) for d in questions if d.get("clobTokenIds") for place in (0, 1)]
        return read_listing(outcomes, lambda outcome: _instrument(*outcome))
