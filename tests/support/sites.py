"""One venue's true history, what a site with its own clock and outages records of it, and checks of roots."""

import json
import random
import shlex
import subprocess

import booktape as library
from booktape.simulator import frames
from booktape_storage.journal.blocks import read_records
from booktape_storage.schemas import SCHEMAS
from support.captures import MIDNIGHT, SECOND, BinanceScript, Script
from support.commands import booktape
from support.truth import TrueMarket

STEP = SECOND // 10
MILLISECOND = 10**6


class History:
    """Step `n` happens at `time(n)`, and makes the book of number `first + n`."""

    def __init__(
        self, steps=200, venue="oxfun", symbol="AAA-USD", start=MIDNIGHT - 10 * SECOND, seed=1, first=1000
    ):
        self.venue, self.start, self.first = venue, start, first
        self.truth = TrueMarket(symbol, seed, number=first)
        self.market = f"{venue}:{symbol}"
        self.steps, self.levels, self.whole, self.quotes = [], [], [], []
        for n in range(steps + 1):
            self.steps.append(self.truth.step() if n else None)
            self.levels.append(self.truth.book())
            self.whole.append(frames.snapshot(self.truth, self.millis(n)))
            self.quotes.append(frames.quote(self.truth, self.millis(n)))

    def time(self, n):
        return self.start + n * STEP

    def millis(self, n):
        return self.time(n) // MILLISECOND

    def fills(self, steps):
        return [fill for n in steps if n for fill in self.steps[n].fills]


class Site:
    """`offset` is its clock's error and its latency. Messages are late by up to `jitter` more."""

    def __init__(self, offset=MILLISECOND, jitter=0, seed=0):
        self.offset, self._jitter, self._random = offset, jitter, random.Random(seed)
        self.script = None

    def hears(self, history, first, last, limit=1000, quotes=False, spoil=None):
        """One connection, from a snapshot at step `first` to `last`. `spoil` changes Binance's bids."""
        is_binance = history.venue == "binance"
        if self.script is None:
            self.script = BinanceScript(history.truth.symbol) if is_binance else Script(history.venue)
            self.script.now = 0
        for n in range(first, last + 1):
            at = history.time(n) + self.offset + self._random.randint(0, self._jitter)
            if is_binance:
                self._binance(history, n, at, n == first, limit, spoil or (lambda n, bids: bids))
            else:
                self._oxfun(history, n, at, n == first, quotes)
        self.script.add("close", at=self._after(0))
        return self

    def load(self, root, segment="4s"):
        self.script.load(root, "--segment", segment)
        return root

    def _after(self, at):
        return max(at, self.script.now + 5000)

    def _oxfun(self, history, n, at, opening, quotes):
        symbol, millis = history.truth.symbol, history.millis(n)
        texts = [frames.trade(symbol, fill, millis) for fill in history.fills([] if opening else [n])]
        texts.append(history.whole[n] if opening else frames.diff(symbol, history.steps[n], millis))
        for text in texts + [history.quotes[n]] * quotes:
            self.script.ws(text, at=self._after(at))

    def _binance(self, history, n, at, opening, limit, spoil):
        number, step = history.first + n, history.steps[n]
        bids, asks = (spoil(n, step.bids), step.asks) if n else ([], [])
        levels = {
            side: [[str(p), str(s)] for p, s in changes] for side, changes in (("b", bids), ("a", asks))
        }
        diff = {"e": "depthUpdate", "E": history.millis(n), "s": self.script.symbol, "U": number, "u": number}
        self.script.ws({**diff, **levels}, at=self._after(at))
        if opening:
            bids, asks = history.levels[n]
            self.script.snapshot(number, bids[:limit], asks[:limit], limit=limit, at=self._after(at))


def recorded(root, steps=200, segment="4s", **history):
    """A root with one unbroken recording, by default across midnight."""
    return Site().hears(History(steps, **history), 0, steps).load(root, segment)


def contents(*roots):
    """Every stored row, as the reader gives them."""
    tape = library.open([str(root) for root in roots])
    found = {(t, m): tape.read(t, m, untrusted=True) for m in tape.markets() for t in SCHEMAS}
    return {key: rows for key, rows in found.items() if len(rows)}


def files_of(root, pattern="*.parquet"):
    return {str(path.relative_to(root)): path.read_bytes() for path in root.rglob(pattern) if path.is_file()}


def journal_records(root):
    return {name: list(map(tuple, read_records(root / name))) for name in files_of(root, "*.journal")}


def as_json(*arguments, code=0):
    return json.loads(booktape(*arguments, "--json", code=code).stdout)


def verified(root, *options):
    verdict = as_json("verify", "--data", root, *options)
    assert (verdict["problems"], verdict["warnings"]) == ([], [])
    return verdict


def flip(path, offset=None):
    content = bytearray(path.read_bytes())
    content[len(content) // 2 if offset is None else offset] ^= 0xFF
    path.write_bytes(content)


def follow_advice(root, code=1):
    """Run each command that `verify` prints, as it is printed. Returns the paths that it named."""
    printed = booktape("verify", "--data", root, code=code).stdout
    named = {problem["path"] for problem in as_json("verify", "--data", root, code=code)["problems"]}
    assert all(path in printed for path in named)
    for line in printed.partition("To repair, run:\n")[2].partition("\n\n")[0].splitlines():
        if line.split()[0] == "booktape":
            booktape(*shlex.split(line)[1:])
        else:
            subprocess.run(line, shell=True, check=True)
    return named
