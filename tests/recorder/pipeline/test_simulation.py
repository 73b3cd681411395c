"""A hostile network between simulated markets and the pipeline. The markets know their true books."""

import json
import random
from collections import Counter, defaultdict

from booktape.pipeline import Observer, Pipeline
from booktape.simulator import frames
from support.binance import texts
from support.captures import T0
from support.naive import NaiveBook
from support.truth import TrueMarket

SEEDS = range(400)
STORMY_STEPS, CALM_STEPS = 30, 12


class Oxfun:
    """Snapshots come on the socket, and each message has a checksum."""

    id = "oxfun"

    @staticmethod
    def diff(market, step, millis):
        return "ws", "socket", frames.diff(market.symbol, step, millis)

    @staticmethod
    def snapshot(market, millis):
        return "ws", "socket", frames.snapshot(market, millis)

    @staticmethod
    def corrupt(text, dice):
        """Any digit of a level or of the checksum, or the frame's end."""
        digits = [i for i in range(text.index('"asks"'), text.index('"marketCode"')) if text[i].isdigit()]
        at = dice.choice(digits)
        return text[:at] + dice.choice(["", str((int(text[at]) + 1) % 10) + text[at + 1 :]])


class Binance:
    """Snapshots come over REST, and only sequence numbers guard the diffs."""

    id = "binance"

    @staticmethod
    def diff(market, step, millis):
        head = {"e": "depthUpdate", "E": millis, "s": market.symbol, "U": market.number, "u": market.number}
        return "ws", "socket", json.dumps({**head, "b": texts(step.bids), "a": texts(step.asks)})

    @staticmethod
    def snapshot(market, millis):
        bids, asks = map(texts, market.book())
        url = f"http://127.0.0.1/api/v3/depth?symbol={market.symbol}&limit=1000"
        return "http", url, json.dumps({"lastUpdateId": market.number, "bids": bids, "asks": asks})

    @staticmethod
    def corrupt(text, dice):
        """No check could see one digit turn into another, so the damage is of a kind that shows."""
        at = dice.randrange(text.index('"b"'), len(text))
        return dice.choice([text[:at], text[:at] + "x" + text[at + 1 :]])


class Witness(Observer):
    """Takes the pipeline's rows, and compares each published book with the truth at once."""

    def __init__(self, venue, markets):
        self.markets = {f"{venue.id}:{market.symbol}": market for market in markets}
        self.in_need = set(self.markets)
        self.quality, self.changes = defaultdict(list), defaultdict(list)
        self.books = {}
        self._diffs_lag = venue is Oxfun

    def add(self, table, market, ts, original, event):
        if table == "quality":
            self.quality[market].append(event)

    def add_book(self, market, ts, original, ts_event, kind, seq, bids, asks):
        self.changes[market].append((ts, kind))
        if kind == "invalid":
            del self.books[market]
            return
        if kind == "delta":
            self.books[market].apply(bids, asks)
        else:
            self.books[market] = NaiveBook(bids, asks)
        assert self.books[market] == self.markets[market].books[seq + (self._diffs_lag and kind == "delta")]

    def book_lost(self, market, reason, detail, was_synced):
        self.in_need.add(market)

    def book_synced(self, market):
        self.in_need.discard(market)


def simulate(seed):
    dice, venue = random.Random(seed), (Oxfun, Binance)[seed % 2]
    markets = [TrueMarket(symbol, seed * 2 + index, depth=4) for index, symbol in enumerate(("AAA", "BBB"))]
    witness = Witness(venue, markets)
    pipeline, ts, in_flight = Pipeline(witness, witness), T0, []

    def deliver(kind, origin, data):
        nonlocal ts
        ts += 1_000_000
        pipeline.feed((ts, None, kind, venue.id, origin, data))

    deliver("watch", "", '["AAA","BBB"]')
    for now in range(STORMY_STEPS + CALM_STEPS):
        stormy, millis = now < STORMY_STEPS, T0 // 10**6 + now
        sent = [venue.diff(market, market.step(), millis) for market in markets]
        sent += [
            venue.snapshot(witness.markets[name], millis) for name in sorted(witness.in_need) if now % 3 == 0
        ]
        for kind, origin, data in sent:
            fault = (
                dice.choice(["drop", "repeat", "delay", "corrupt"])
                if stormy and dice.random() < 0.15
                else None
            )
            if fault == "corrupt" and kind == "ws":
                data = venue.corrupt(data, dice)
            delays = {"drop": [], "repeat": [0, dice.randrange(4)], "delay": [dice.randint(1, 4)]}.get(
                fault, [0]
            )
            in_flight += [(now + delay, (kind, origin, data)) for delay in delays]
        if stormy and dice.random() < 0.03:
            in_flight = [item for item in in_flight if item[1][0] == "http"]
            deliver("close", "socket", "disconnect")
            deliver("open", "socket", "")
        for due, record in in_flight:
            if due == now:
                deliver(*record)
    for name, market in witness.markets.items():
        assert witness.books.get(name) == market.books[market.number], "the book did not recover"
    pipeline.feed((ts + 1_000_000, None, "seal", "", "", "shutdown"))
    return witness


def assert_trust_covers_only_known_books(witness):
    for market, changes in witness.changes.items():
        for row in witness.quality[market]:
            before = [kind for ts, kind in changes if ts <= row.ts_start]
            during = [kind for ts, kind in changes if row.ts_start < ts < row.ts_end]
            assert row.ts_start == row.ts_end or "invalid" not in [before[-1], *during]


def test_no_wrong_book_is_published_or_trusted_and_every_book_recovers():
    reasons = Counter()
    for seed in SEEDS:
        try:
            witness = simulate(seed)
            assert_trust_covers_only_known_books(witness)
        except AssertionError as error:
            error.add_note(f"seed {seed}")
            raise
        reasons.update(row.end_reason for rows in witness.quality.values() for row in rows)

    assert all(
        reasons[name] > len(SEEDS) / 10
        for name in ("sequence-gap", "bad-checksum", "undecodable", "disconnect")
    )
