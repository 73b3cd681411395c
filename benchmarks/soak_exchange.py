"""The soak's exchange. It speaks Bybit's spot protocol, whose stream has 1,000 levels a side.

Books go round in cycles, so that frames cost little and the truth is a look-up.
"""

import asyncio
import gc
import logging
import random
import time
from collections import Counter, defaultdict
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import cache
from http import HTTPStatus
from itertools import pairwise

import orjson
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

VENUE = "bybit-spot"
DEPTHS = (50, 200, 1000)
PERIOD, CYCLES = 100, 32
STEPS_PER_TRADE = 9
"""So that one message in ten is a trade."""
FIRST_TRADE_ID = 4 * 10**17
NUMBERS_PER_MARKET = 10**8
"""Market N counts its books and trades from N times this, so every number names its market and its step."""
TICKS_PER_UNIT, LOTS_PER_UNIT = 100, 1000

_BURST_EVERY, _FRAMES_PER_WRITE = 0.005, 5
_FAULTS = ("drop", "cross", "truncate", "repeat")
_FAULT_EVERY, _DISCONNECT_EVERY = 0.5, 20
_MAX_CONNECTS, _CONNECT_WINDOW, _MAX_TOPICS_PER_REQUEST = 500, 300, 10

_BOOK = b'{"topic":"%s","type":"%s","ts":%d,"data":{"s":"%s",%s,"u":%d,"seq":%d},"cts":%d}'
_TRADE = (
    b'{"topic":"%s","type":"snapshot","ts":%d,'
    b'"data":[{"i":"%d","T":%d,"p":"%d","v":"0.5","S":"%s","s":"%s","BT":false}]}'
)


@cache
def cycle(seed, depth):
    """The books of a random walk and of the same way back, and the diff from each to the next.

    Each is a pair of sides, and a side maps ticks to lots.
    """
    chance, middle, reach = random.Random(seed), 100_000 + 10_000 * seed, depth * 5 // 4

    def lots():
        return chance.randint(1, 200_000)

    def moved(side, away):
        side = dict(side)
        for _ in range(chance.randint(1, 3)):
            ticks = middle + away * (1 + int(reach * chance.random() ** 3))
            if ticks not in side:
                del side[chance.choice(list(side))]
            side[ticks] = side.get(ticks, 0) % 1000 + lots()
        return side

    bids, asks = (
        {middle + away * (1 + n): lots() for n in chance.sample(range(reach), depth)} for away in (-1, 1)
    )
    walk = [(bids, asks)]
    while len(walk) <= PERIOD // 2:
        walk.append((moved(walk[-1][0], -1), moved(walk[-1][1], 1)))
    books = walk + walk[-2:0:-1]
    return books, [tuple(map(_changes, old, new)) for old, new in pairwise([*books, books[0]])]


def _changes(old, new):
    return {ticks: new.get(ticks, 0) for ticks, _ in old.items() ^ new.items()}


@cache
def _cycle_texts(seed, depth):
    return [[_sides_text(*sides) for sides in each] for each in cycle(seed, depth)]


def _sides_text(bids, asks):
    sides = sorted(bids.items(), reverse=True), sorted(asks.items())
    return b'"b":[%s],"a":[%s]' % tuple(b",".join(map(_level_text, side)) for side in sides)


@cache
def _level_text(level):
    return b'["%.2f","%.3f"]' % (level[0] / TICKS_PER_UNIT, level[1] / LOTS_PER_UNIT)


@dataclass
class MarketTruth:
    """What one market did, and which of its messages the recorder owes us."""

    index: int
    depth: int
    sent_at: list[float]
    """The time of each step. Step N sends the diff from book `first + N` to the next, and may trade."""
    owed_diffs: bytearray
    owed_trades: bytearray

    def __post_init__(self):
        self.symbol, self.seed = f"M{self.index}USDT", self.index % CYCLES
        self.first = (self.index + 1) * NUMBERS_PER_MARKET
        self.phase = self.index // CYCLES * 11 % PERIOD
        self.trade_price, self.trade_side = self.index + 1, "buy" if self.index % 2 else "sell"


class _Market:
    def __init__(self, truth):
        self.truth, self.number = truth, truth.first
        self.book_client = self.trade_client = self.fault = None
        self.spoiled = False
        """A diff was spoiled, so none is owed until the next snapshot."""
        self._symbol, self._side = truth.symbol.encode(), truth.trade_side.title().encode()
        self.book_topic = b"orderbook.%d.%s" % (truth.depth, self._symbol)
        self.trade_topic = b"publicTrade." + self._symbol
        self._books, self._diffs = _cycle_texts(truth.seed, truth.depth)

    def snapshot(self, millis):
        return self._book(b"snapshot", self._books[self._place()], self.number, millis)

    def diff(self, millis):
        return self._book(b"delta", self._diffs[self._place()], self.number + 1, millis)

    def trade(self, millis):
        number, price = FIRST_TRADE_ID + self.number + 1, self.truth.trade_price
        return _TRADE % (self.trade_topic, millis, number, millis, price, self._side, self._symbol)

    def _place(self):
        return (self.number - self.truth.first + self.truth.phase) % PERIOD

    def _book(self, kind, sides, number, millis):
        return _BOOK % (self.book_topic, kind, millis, self._symbol, sides, number, number, millis)


def _spoil(diff, fault):
    crossed = diff.replace(b'"b":[', b'"b":[["999999","1"],').replace(b",],", b"],")
    return {"drop": [], "repeat": [diff, diff], "truncate": [diff[:-70]], "cross": [crossed]}[fault]


def _frame(text):
    size = len(text)
    if size < 126:
        return b"\x81%c%s" % (size, text)
    return (b"\x81\x7e" + size.to_bytes(2) if size < 65_536 else b"\x81\x7f" + size.to_bytes(8)) + text


class SoakExchange:
    """Writes frames straight to the sockets, past the websocket library."""

    def __init__(self, markets, rate, duration, depth):
        self._interval = markets * (1 + 1 / STEPS_PER_TRADE) / rate
        self._steps = steps = int(duration / self._interval)
        count = max(min(round(self._interval / _BURST_EVERY), markets // _FRAMES_PER_WRITE), 1)
        self._bursts = [([], []) for _ in range(count)]
        """The markets that move together, and the times at which they did."""
        self.markets = []
        for index in range(markets):
            together, times = self._bursts[index // _FRAMES_PER_WRITE % count]
            together.append(_Market(MarketTruth(index, depth, times, bytearray(steps), bytearray(steps))))
            self.markets.append(together[-1])
        self._topics = {topic: m for m in self.markets for topic in (m.book_topic, m.trade_topic)}
        self._listing = _listing(market.truth.symbol for market in self.markets)
        self.ws_url = self.rest_url = ""
        self.clients, self._connects = set(), []
        self.faults = Counter()
        self.sent = Counter()
        """Messages, by the second since the epoch."""
        self.longest_delay = 0
        """By which a burst missed its time."""

    @asynccontextmanager
    async def running(self):
        options = {"process_request": self._rest, "logger": logging.Logger("soak", logging.CRITICAL)}
        async with serve(self._attend, "127.0.0.1", 0, ping_interval=None, **options) as server:
            address = f"://127.0.0.1:{next(iter(server.sockets)).getsockname()[1]}"
            self.ws_url, self.rest_url = f"ws{address}/v5/public/spot", f"http{address}"
            yield self

    async def trade(self):
        """Take every step, each at its time."""
        began = time.monotonic()
        for step in range(self._steps):
            for burst, (markets, times) in enumerate(self._bursts):
                due = began + (step + burst / len(self._bursts)) * self._interval
                await asyncio.sleep(due - time.monotonic())
                self.longest_delay = max(self.longest_delay, time.monotonic() - due)
                times.append(time.time())
                self._send(markets, step, int(times[-1] * 1000))

    async def misbehave(self, chance):
        while True:
            await asyncio.sleep(_FAULT_EVERY)
            chance.choice(self.markets).fault = chance.choice(_FAULTS)
            if self.clients and chance.random() < _FAULT_EVERY / _DISCONNECT_EVERY:
                # With no closing handshake, but after what was sent, so that all of that is still owed.
                self.faults["disconnect"] += 1
                self.clients.remove(client := chance.choice(list(self.clients)))
                with suppress(OSError):
                    client.transport.write_eof()

    def _send(self, markets, step, millis):
        frames, clients = defaultdict(list), self.clients
        for market in markets:
            truth = market.truth
            if (step + truth.index) % STEPS_PER_TRADE == 0 and market.trade_client in clients:
                frames[market.trade_client].append(market.trade(millis))
                truth.owed_trades[step] = True
            if market.book_client in clients:
                texts = [market.diff(millis)]
                if fault := market.fault:
                    self.faults[fault] += 1
                    texts, market.fault = _spoil(texts[0], fault), None
                    market.spoiled |= fault != "repeat"
                frames[market.book_client] += texts
                truth.owed_diffs[step] = not market.spoiled
            market.number += 1
        for client, texts in frames.items():
            self.sent[millis // 1000] += len(texts)
            self._write(client, texts)

    def _write(self, client, texts):
        if client.transport.is_closing() or client.close_code or client.protocol.close_sent:
            self.clients.discard(client)
        elif client in self.clients:
            client.transport.write(b"".join(map(_frame, texts)))

    async def _attend(self, client):
        self.clients.add(client)
        try:
            with suppress(ConnectionClosed):
                async for text in client:
                    self._write(client, self._answer(client, orjson.loads(text)))
        finally:
            self.clients.discard(client)

    def _answer(self, client, request):
        op, topics = request["op"], [topic.encode() for topic in request.get("args", ())]
        valid = len(topics) <= _MAX_TOPICS_PER_REQUEST and all(topic in self._topics for topic in topics)
        replies = [orjson.dumps({"success": valid, "ret_msg": op if valid else "Invalid topics", "op": op})]
        listener = client if op == "subscribe" else None
        for topic in topics if valid else ():
            market = self._topics[topic]
            if topic == market.trade_topic:
                market.trade_client = listener
            elif market.book_client is not listener:
                market.book_client, market.spoiled = listener, False
                replies += [market.snapshot(time.time_ns() // 10**6)] if listener else []
        return replies

    def _rest(self, client, request):
        if request.path.startswith("/v5/market/instruments-info"):
            return client.respond(HTTPStatus.OK, self._listing)
        now = time.monotonic()
        self._connects = [*(at for at in self._connects if at > now - _CONNECT_WINDOW), now]
        return client.respond(HTTPStatus.FORBIDDEN, "") if len(self._connects) > _MAX_CONNECTS else None


def _listing(symbols):
    entries = [
        {
            "symbol": symbol,
            "baseCoin": symbol.removesuffix("USDT"),
            "quoteCoin": "USDT",
            "status": "Trading",
            "lotSizeFilter": {"basePrecision": "0.001", "minOrderQty": "0.001"},
            "priceFilter": {"tickSize": "0.01"},
        }
        for symbol in symbols
    ]
    return orjson.dumps({"retCode": 0, "result": {"category": "spot", "list": entries}}).decode()


def run_exchange(pipe, seed, **size):
    """The exchange's process, in which nothing else can delay a frame.

    It sends its URLs, and then its figures once it has taken its last step. Asked again, it sends the truth.
    """

    async def run():
        async with exchange.running():
            pipe.send((exchange.ws_url, exchange.rest_url))
            while not exchange.clients:
                await asyncio.sleep(0.05)
            misbehaving = asyncio.create_task(exchange.misbehave(random.Random(seed)))
            began, cpu = time.time(), time.process_time()
            await exchange.trade()
            misbehaving.cancel()
            figures = {
                "began": began,
                "ended": time.time(),
                "sent": exchange.sent,
                "faults": dict(exchange.faults),
                "exchange_cpu": (time.process_time() - cpu) / (time.time() - began),
                "exchange_longest_delay": exchange.longest_delay,
            }
            pipe.send(figures)
            await asyncio.to_thread(pipe.recv)

    exchange = SoakExchange(**size)
    gc.disable()
    asyncio.run(run())
    pipe.send([market.truth for market in exchange.markets])
