"""Real captures, which are not ours to ship, and a writer for made-up ones."""

import gzip
import json
import os
from pathlib import Path
from urllib.parse import urlencode

import orjson
import pytest

from support.commands import PROJECT, booktape

SHARED = Path(os.environ.get("BOOKTAPE_TEST_DATA", PROJECT.parent / "shared"))
BINANCE = {
    "binance_spot/alts_20211012": "binance",
    "binance_spot/btcusdt_20240808": "binance",
    "binance_spot/btcusdt_20260704_short": "binance",
    "binance_usdm/alts_20210722": "binance-usdm",
    "binance_usdm/btcusdt_20240808": "binance-usdm",
}
SECOND = 10**9
T0 = 1_735_689_000 * SECOND
"""2024-12-31T23:50:00Z."""
MIDNIGHT = T0 + 600 * SECOND


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(
            f"recorded traffic is not in the repository; set BOOKTAPE_TEST_DATA to a folder with {name}"
        )
    return SHARED / name


def real_capture(name):
    """Such as "binance_spot/alts_20211012"."""
    return shared(f"captures/{name}.jsonl.gz")


def expected_counts(name):
    folder, more, entry = name.rpartition("more/")  # That folder has a manifest of its own.
    return json.loads(shared(f"captures/{folder}{more}MANIFEST.json").read_text())[f"{entry}.jsonl.gz"][
        "counts"
    ]


def read_lines(path):
    return list(map(orjson.loads, gzip.decompress(Path(path).read_bytes()).splitlines()))


class Script:
    """A made-up capture. Each line comes `step` after the last, unless `at` dates it."""

    def __init__(self, venue, start=T0, step=SECOND // 10):
        self.venue, self.now, self.step, self.lines = venue, start - step, step, []

    @property
    def millis(self):
        """A venue's time for the next line."""
        return (self.now + self.step) // 10**6

    def add(self, kind, data="", at=None, **fields):
        """Returns the line's time."""
        self.now = self.now + self.step if at is None else at
        text = data if isinstance(data, str) else json.dumps(data, separators=(",", ":"))
        self.lines.append({"t": self.now, "kind": kind, "data": text, **fields})
        return self.now

    def ws(self, data, **fields):
        return self.add("ws", data, **fields)

    def http(self, url, data, **fields):
        return self.add("http", data, url=url, **fields)

    def write(self, path):
        path.write_text("".join(json.dumps(line) + "\n" for line in self.lines))
        return path

    def load(self, root, *options, code=0):
        """Import it."""
        path = self.write(root.with_name(f"{root.name}-{self.lines[0]['t']}.jsonl"))
        return booktape("import", path, "--venue", self.venue, "--data", root, *options, code=code)


class BinanceScript(Script):
    """Spot traffic for one symbol. Levels are (price, size) pairs."""

    def __init__(self, symbol="BTCUSDT", venue="binance", **timing):
        super().__init__(venue, **timing)
        self.symbol, self.market = symbol, f"{venue}:{symbol}"

    def snapshot(self, number, bids, asks, limit=1000, **fields):
        reply = {"lastUpdateId": number, "bids": _texts(bids), "asks": _texts(asks)}
        query = urlencode({"symbol": self.symbol, "limit": limit})
        return self.http(f"http://127.0.0.1/api/v3/depth?{query}", reply, **fields)

    def diff(self, number, bids=(), asks=(), first=None, **fields):
        data = {"U": first or number, "u": number, "b": _texts(bids), "a": _texts(asks)}
        data |= {"pu": data["U"] - 1} if self.venue == "binance-usdm" else {}
        return self._event("depthUpdate", data, fields)

    def start(self, bids=((100, 1),), asks=((101, 1),), number=1, **fields):
        """Bring the book into sync at `number`, and return when that happened."""
        self.diff(number)
        return self.snapshot(number, bids, asks, **fields)

    def trade(self, number, price=100, size=1, extra=None, **fields):
        millis = fields.get("at", self.millis * 10**6) // 10**6
        data = {"t": number, "p": str(price), "q": str(size), "T": millis, "m": False, **(extra or {})}
        return self._event("trade", data, fields)

    def quote(self, number, bid, ask, **fields):
        (b, b_size), (a, a_size) = _texts([bid, ask])
        return self.ws({"u": number, "s": self.symbol, "b": b, "B": b_size, "a": a, "A": a_size}, **fields)

    def _event(self, name, data, fields):
        millis = fields.get("at", self.millis * 10**6) // 10**6
        return self.ws({"e": name, "E": millis, "s": self.symbol, **data}, **fields)


def _texts(levels):
    return [[str(price), str(size)] for price, size in levels]
