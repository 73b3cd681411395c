"""The soak's exchange. Books go round in cycles, so that frames cost little and the truth is a look-up."""

import asyncio
import re
import time
from collections import defaultdict
from decimal import Decimal
from itertools import pairwise

from booktape.simulator import frames
from booktape.simulator.exchange import SimulatedExchange
from booktape.simulator.market import Fill, SimulatedMarket, Step

PERIOD = 400
CYCLES = 16
STEPS_PER_TRADE = 9
"""So that one message in ten is a trade."""
FIRST_TRADE_ID = 4 * 10**17
NUMBERS_PER_MARKET = 10**8
"""Market N counts its books and trades from N times this, so every number names its market and its step."""
_BURSTS_PER_STEP = 10


class Cycle:
    """A random walk, and the same way back. `books[n]` and `diffs[n]` make `books[n + 1]`."""

    def __init__(self, seed, depth):
        walker = SimulatedMarket("", seed, price=str(1000 + 100 * seed), depth=depth)
        out = [walker.book()]
        while len(out) <= PERIOD // 2:
            walker.step()
            if (book := walker.book()) != out[-1]:
                out.append(book)
        self.books = out + out[-2:0:-1]
        self.diffs = [tuple(map(_changes, old, new)) for old, new in pairwise([*self.books, out[0]])]
        self.templates = [
            _template(frames.diff("%s", Step(0, *diff, []), 0), seqNum=r"\d+", timestamp='"0"')
            for diff in self.diffs
        ]


def _changes(old, new):
    before, after = dict(old), dict(new)
    prices = sorted(before.keys() | after.keys())
    return [
        (price, after.get(price, Decimal(0))) for price in prices if before.get(price) != after.get(price)
    ]


def _template(frame, **blanks):
    for key, value in blanks.items():
        frame = re.sub(f'"{key}":{value}', f'"{key}":' + ('"%d"' if value[0] == '"' else "%d"), frame)
    return frame.encode()


class CyclicMarket:
    """Stands in for a `SimulatedMarket`, and notes which of its messages the recorder owes us."""

    tick = Decimal("0.1")

    def __init__(self, index, cycle, steps):
        self.symbol, self.cycle = f"M{index}-USD", cycle
        self.first = self.number = (index + 1) * NUMBERS_PER_MARKET
        self.phase = index // CYCLES * 11 % PERIOD
        self.fill = Fill(0, "buy" if index % 2 else "sell", Decimal(index + 1), Decimal("0.5"))
        self.owed_diffs, self.owed_trades = bytearray(steps), bytearray(steps)
        self.sent_at = []
        """The time of each step."""
        self.spoiled = False
        """A diff was spoiled, so none is owed until the next snapshot."""
        self._name = self.symbol.encode()
        self._trade = _template(frames.trade(self.symbol, self.fill, 0), tradeId=r'"\d+"', timestamp='"0"')

    @property
    def steps(self):
        return self.number - self.first

    @property
    def place(self):
        return (self.steps + self.phase) % PERIOD

    @property
    def trades_now(self):
        return (self.steps + self.phase) % STEPS_PER_TRADE == 0

    def book(self):
        return self.cycle.books[self.place]

    def step(self):
        """The slow way, for a diff that is to be spoiled."""
        step = Step(self.number, *self.cycle.diffs[self.place], [])
        self.number += 1
        return step

    def diff_frame(self, millis):
        return _text_frame(self.cycle.templates[self.place] % (self.number, self._name, millis))

    def trade_frame(self, millis):
        return _text_frame(self._trade % (FIRST_TRADE_ID + self.number, millis))


def _text_frame(payload):
    """A websocket frame. Every payload here has from 126 to 65,535 bytes."""
    return b"\x81\x7e" + len(payload).to_bytes(2) + payload


class SoakExchange(SimulatedExchange):
    """Writes whole bursts of frames to the sockets, past the websocket library."""

    def __init__(self, markets, rate, duration, depth):
        interval = markets * (1 + 1 / STEPS_PER_TRADE) / rate
        self.steps = int(duration / interval)
        cycles = [Cycle(seed, depth) for seed in range(min(CYCLES, markets))]
        super().__init__([CyclicMarket(n, cycles[n % CYCLES], self.steps) for n in range(markets)], interval)
        self.started, self.finished = asyncio.Event(), asyncio.Event()
        self.sent = 0
        self.faults = defaultdict(int)
        self._listeners = {}

    def answer(self, client, text):
        replies = super().answer(client, text)
        for topic in re.findall(r'"(\w+:[^"]+)"', text):
            if topic in self.clients[client]:
                self._listeners[topic] = client
                if topic.startswith("depthUpdate:"):
                    self.markets[topic.partition(":")[2]].spoiled = False
            elif self._listeners.get(topic) is client:
                del self._listeners[topic]
        return replies

    def hang_up(self, client):
        """With no closing handshake, but after what was sent, so that all of that is still owed."""
        self.faults["disconnect"] += 1
        client.transport.close()

    async def _trade(self):
        await self.started.wait()
        try:
            await self._run_steps()
        finally:
            self.finished.set()

    async def _run_steps(self):
        markets, began = list(self.markets.values()), time.monotonic()
        sent_at = [[] for _ in range(_BURSTS_PER_STEP)]
        for index, market in enumerate(markets):
            market.sent_at = sent_at[index % _BURSTS_PER_STEP]
        for step in range(self.steps):
            for burst, times in enumerate(sent_at):
                due = began + (step + burst / _BURSTS_PER_STEP) * self._interval
                await asyncio.sleep(due - time.monotonic())
                times.append(time.time())
                self._send(markets[burst::_BURSTS_PER_STEP], step, int(times[-1] * 1000))

    def _send(self, markets, step, millis):
        bursts = defaultdict(list)
        for market in markets:
            if market.trades_now and (client := self._listener(f"trade:{market.symbol}")):
                bursts[client].append(market.trade_frame(millis))
                market.owed_trades[step] = True
            client = self._listener(f"depthUpdate:{market.symbol}")
            if client and (mishap := self._mishaps.get(market.symbol)):
                self.faults[mishap] += 1
                market.spoiled |= mishap != "repeat"
                self.advance(market)
            else:
                if client:
                    bursts[client].append(market.diff_frame(millis))
                market.number += 1
            market.owed_diffs[step] = client is not None and not market.spoiled
        for client, burst in bursts.items():
            self.sent += len(burst)
            client.transport.write(b"".join(burst))

    def _listener(self, topic):
        client = self._listeners.get(topic)
        return None if client is None or client.transport.is_closing() else client
