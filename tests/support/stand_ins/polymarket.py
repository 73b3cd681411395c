import json
from decimal import Decimal
from hashlib import sha1
from urllib.parse import parse_qs, urlsplit

from support.stand_ins.base import StandIn, millis

MOST_TOKENS = 750
"""On a connection. Further ones get changes, but no first book."""


def token(number):
    return str(10**76 + number)


def levels(side):
    return [{"price": str(price), "size": str(size)} for price, size in reversed(side)]


class Polymarket(StandIn):
    venue, path = "polymarket", "/ws/market"
    symbols = (token(0), token(1), token(3))
    channels = ("book", "trades", "quotes")
    checks, loss = "cross-check", "cross-check-failed"
    keep_alive = "text"
    news_differs = {"quotes": {"bid_size": None, "ask_size": None}}  # noqa: RUF012
    word_for_trades = "assets_ids"
    page = 1

    def __init__(self, *args, **keywords):
        super().__init__(*args, **keywords)
        self.closed = []
        """Tokens that only a request for closed markets finds."""
        self.unranked = set()
        """Tokens that are neither much traded nor new."""
        self.slugs = {}
        """By the number of a question, whose tokens have twice that number, and one more."""

    def trade_id(self, number):
        return f"0x{number:064x}"

    def answer(self, client, text):
        if text == "PING":
            self.pings += 1
            return self.send(client, "PONG")
        request = json.loads(text)
        is_first, client.has_asked = not hasattr(client, "has_asked"), True
        if request.get("type") != "market" if is_first else "operation" not in request:
            self.violations.append(text)
            return self.send(client, "INVALID OPERATION")
        channels = self.channels if request.get("custom_feature_enabled") else self.channels[:2]
        if request.get("operation") == "unsubscribe":
            client.topics -= {(channel, each) for channel in self.channels for each in request["assets_ids"]}
            return None
        # An unknown token is passed over in silence.
        new = [each for each in request["assets_ids"] if each in self.working]
        new = [each for each in new if ("book", each) not in client.topics]
        client.topics |= {(channel, each) for channel in channels for each in new}
        if sum(channel == "book" for channel, _ in client.topics) > MOST_TOKENS:
            return self.breaches.append("websocket: too many tokens on a connection")
        return self.send(client, [self.snapshot(each) for each in new])

    def _route(self, client, request):
        self._repeated = parse_qs(urlsplit(request.path).query)
        return super()._route(client, request)

    def rest(self, path, query):
        if path == "/public-search":
            found = [d for d in self._questions(self.listed) if set(query["q"].split()) <= self._words(d)]
            return 200, {"events": [{"markets": found}] if found else None}
        assert path == "/markets/keyset" and int(query["limit"]) <= 100
        self.listings += query.get("order") == "volume24hr" and "after_cursor" not in query
        tokens = self.closed if query["closed"] == "true" else self.listed
        found = self._questions(set(tokens) - self.unranked if "order" in query else tokens)
        if slugs := self._repeated.get("slug"):
            found = [d for d in found if d["slug"] in slugs]
        if ids := self._repeated.get("clob_token_ids"):
            found = [d for d in found if set(json.loads(d["clobTokenIds"])) & set(ids)]
        start = int(query.get("after_cursor", "at=0").removeprefix("at="))
        more = {"next_cursor": f"at={start + self.page}"} if found[start + self.page :] else {}
        return 200, {"markets": found[start : start + self.page], **more}

    def _words(self, question):
        return set(question["slug"].split("-"))

    def _questions(self, tokens):
        return [self._question(number) for number in sorted({(int(each) - 10**76) // 2 for each in tokens})]

    def _question(self, number):
        """The refused token has no partner, so it takes both places."""
        pair = [token(2 * number), token(2 * number + 1)]
        pair = [self.refused] * 2 if self.refused in pair else pair
        return {
            "slug": self.slugs.get(number, f"question-{number}"),
            "outcomes": json.dumps(["Yes", "Yes" if self.refused in pair else "No"]),
            "clobTokenIds": json.dumps(pair),
            "closed": pair[0] in self.closed,
            "acceptingOrders": pair[0] not in (*self.closed, *self.statuses),
            "orderPriceMinTickSize": Decimal("0.1"),
            "orderMinSize": 5,
            "endDate": "2030-01-01T00:00:00Z",
        }

    def _event(self, kind, symbol, **fields):
        return {
            "market": "0xabc",
            "asset_id": symbol,
            **fields,
            "timestamp": str(millis()),
            "event_type": kind,
        }

    def snapshot(self, symbol):
        bids, asks = map(levels, self.book(symbol))
        return self._event("book", symbol, bids=bids, asks=asks)

    def diff(self, symbol, bids, asks):
        best = [
            str(side[0][0]) if side else empty for side, empty in zip(self.book(symbol), "01", strict=True)
        ]
        about = {"asset_id": symbol, "hash": sha1(b"%d" % self.number(symbol)).hexdigest()}
        changes = [
            {**about, "price": str(price), "size": str(size), "side": side}
            | {"best_bid": best[0], "best_ask": best[1]}
            for side, changed in (("BUY", bids), ("SELL", asks))
            for price, size in changed
        ]
        return {"price_changes": changes, "timestamp": str(millis()), "event_type": "price_change"}

    def lose_a_book_message(self, symbol):
        """Only a loss that moves a best price can be noticed."""
        (bid, _), (ask, _) = (side[0] for side in self.book(symbol))
        self.change(symbol, [(better := (bid + ask) / 2, Decimal(1))], [], lost=True)
        self.change(symbol, [], [(ask, Decimal(77))])
        self.change(symbol, [(better, Decimal(0))], [])

    def trades(self, symbol, numbers):
        for fill in (self.past.fill(symbol, number) for number in numbers):
            terms = {"price": str(fill.price), "size": str(fill.size), "side": fill.side.upper()}
            yield self._event(
                "last_trade_price",
                symbol,
                **terms,
                fee_rate_bps="0",
                transaction_hash=self.trade_id(fill.number),
            )

    def news(self, symbol):
        yield "quotes", self._event("best_bid_ask", symbol, best_bid="99", best_ask="101", spread="2")
