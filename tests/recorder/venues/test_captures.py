"""Recorded traffic, against a rebuild that follows each venue's instructions and nothing of ours."""

import gzip
import json
from collections import Counter, defaultdict
from decimal import Decimal
from itertools import groupby, islice
from operator import itemgetter
from urllib.parse import parse_qs, urlsplit

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from booktape.pipeline import Pipeline
from support import naive
from support.captures import BINANCE, expected_counts, read_lines, real_capture, shared
from support.commands import booktape
from support.naive import canonical

CAPTURES = {
    "bybit/linear_20260809": ("bybit-linear", "sequence"),
    "bybit/linear_xrpusdt_20241201_short": ("bybit-linear", "sequence"),
    "bybit/spot_20260809": ("bybit-spot", "sequence"),
    "bybit/spot_btcusdt_20260824_short": ("bybit-spot", "sequence"),
    "coinbase/advanced_btc_eth_20260809": ("coinbase", "sequence"),
    "coinbase/advanced_btcusd_20260824_short": ("coinbase", "sequence"),
    "kraken/btcusd_d10_20230730_reserialised": ("kraken", "checksum"),
    "kraken/btcusd_d10_20260705_short": ("kraken", "checksum"),
    "kraken/btcusd_d10_20260719": ("kraken", "checksum"),
    "kraken/btcusd_d10_20260719_restored": ("kraken", "checksum"),
    "kraken/btcusd_d10_20260824_short": ("kraken", "checksum"),
    "okx/btcusdt_seqid_20260824_short": ("okx", "sequence"),
    "okx/checksum_era_20220513": ("okx", "checksum"),
}


class Ladder:
    """A book with a running hash of its levels, so that 50,000 of them can be compared after each message."""

    def __init__(self):
        self.sides, self.digest = {"bid": {}, "ask": {}}, 0

    def set(self, side, price, size):
        price, size, levels = canonical(price), canonical(size), self.sides[side]
        if price in levels:
            self.digest ^= hash((side, price, levels.pop(price)))
        if size != "0":
            levels[price] = size
            self.digest ^= hash((side, price, size))

    def apply(self, bids, asks):
        for side, levels in (("bid", bids), ("ask", asks)):
            for price, size, *_ in levels:
                self.set(side, price, size)

    def prices(self, side):
        return sorted(self.sides[side], key=float, reverse=side == "bid")

    def best(self, depth):
        return [
            [(price, levels[price]) for price in self.prices(side)[:depth]]
            for side, levels in self.sides.items()
        ]


def book_messages(text):
    """The symbol, whether it is a snapshot, bids and asks. Each venue's frames have a shape of their own."""
    match json.loads(text, parse_float=str):
        case {"topic": topic, "type": kind, "data": d} if topic.startswith("orderbook"):
            yield d["s"], kind == "snapshot", d["b"], d["a"]
        case {"arg": {"channel": "books", "instId": symbol}, "action": kind, "data": [d]}:
            yield symbol, kind == "snapshot", d["bids"], d["asks"]
        case {"channel": "book", "type": kind, "data": [d]}:
            sides = ([(level["price"], level["qty"]) for level in d[side]] for side in ("bids", "asks"))
            yield d["symbol"], kind == "snapshot", *sides
        case {"channel": "l2_data", "events": [d]}:
            sides = (
                [(u["price_level"], u["new_quantity"]) for u in d["updates"] if u["side"] == side]
                for side in ("bid", "offer")
            )
            yield d["product_id"], d["type"] == "snapshot", *sides


def rebuild(venue, lines, counts):
    """Yields a line's index, its symbol, whether it has levels, and the book after it."""
    books = {}
    for index, line in enumerate(lines):
        for symbol, is_snapshot, bids, asks in book_messages(line["data"]) if line["kind"] == "ws" else ():
            book = books[symbol] = Ladder() if is_snapshot else books[symbol]
            book.apply(bids, asks)
            for side in ("bid", "ask") if venue == "kraken" else ():
                for price in book.prices(side)[10:]:
                    book.set(side, price, "0")
                    counts["levels_truncated"] += 1
            counts["book_snapshots" if is_snapshot else "book_updates"] += 1
            counts["snapshot_levels" if is_snapshot else "level_updates"] += len(bids) + len(asks)
            counts["max_depth"] = max(counts["max_depth"], *map(len, book.sides.values()))
            yield index, symbol, bool(bids or asks), book


def stored_digests(root, market):
    table = pa.concat_tables(pq.ParquetFile(path).read() for path in naive.files(root, "book", market))
    texts = (table[name].cast(pa.string()).to_pylist() for name in ("kind", "side", "price", "size"))
    rows = zip(table["ts_recv"].cast(pa.int64()).to_pylist(), *texts, strict=True)
    for (_, kind), levels in groupby(rows, itemgetter(0, 1)):
        if kind in ("snapshot", "delta"):
            book = Ladder() if kind == "snapshot" else book  # noqa: F821 (a snapshot comes first)
            for level in levels:
                book.set(*level[2:])
            yield book.digest


def test_no_capture_is_left_out():
    listed = json.loads(shared("captures/MANIFEST.json").read_text())

    assert {name.removesuffix(".jsonl.gz") for name in listed if not name.startswith("samples/")} == {
        *CAPTURES,
        *BINANCE,
    }


@pytest.mark.parametrize("name", CAPTURES)
def test_import_has_no_false_gap_and_equals_a_naive_rebuild_after_every_message(root, name):
    (venue, checks), expected, counts = CAPTURES[name], expected_counts(name), Counter()
    true = defaultdict(list)
    for _, symbol, has_levels, book in rebuild(venue, read_lines(real_capture(name)), counts):
        true[f"{venue}:{symbol}"] += [book.digest] * has_levels

    booktape("import", real_capture(name), "--venue", venue, "--data", root)

    assert dict(counts) == {key: expected[key] for key in counts}
    for market, digests in true.items():
        assert list(stored_digests(root, market)) == digests
        assert {row["checks"] for row in naive.intervals(root, market)} == {checks}
    quality = naive.rows(root, "quality")
    assert {row["end_reason"] for row in quality} <= {"continues", "end-of-import"}
    assert not any(row["missing_trades"] or row["partial"] for row in quality)
    assert (
        sum(pq.ParquetFile(path).metadata.num_rows for path in naive.files(root, "trades"))
        == expected["trades"]
    )
    assert naive.rows(root, "messages") == []


@pytest.mark.parametrize("name", ["bybit/linear_20260809", "kraken/btcusd_d10_20230730_reserialised"])
def test_what_a_decoder_remembers_carries_over_into_a_segment_that_is_built_alone(root, name):
    booktape("import", real_capture(name), "--venue", CAPTURES[name][0], "--data", root, "--segment", "30s")
    manifests = sorted(root.glob("manifests/*/*.json"))
    last = {path: path.read_bytes() for path in root.glob(f"*/*/*/*/{manifests[-1].stem}.parquet")}
    for path in [manifests[-1], *last]:
        path.unlink()

    booktape("build", "--data", root)

    assert len(manifests) > 1 and last
    assert all(
        pq.read_table(pa.BufferReader(old)) == pq.ParquetFile(path).read() for path, old in last.items()
    )


class Published:
    """Stands in for the Parquet writer, and notes each book that it is given."""

    def __init__(self, view):
        self.books, self.seen, self._view = {}, [], view

    def add(self, table, market, ts, original, event):
        pass

    def add_book(self, market, ts, original, ts_event, kind, seq, bids, asks):
        if kind != "invalid":
            book = self.books[market] = self.books[market] if kind == "delta" else Ladder()
            book.apply(bids, asks)
            self.seen.append((market.partition(":")[2], ts, seq, self._view(book)))


def publish_without(removed, venue, lines, view):
    """Lines are a microsecond apart, as an import would make them. Returns the symbol, time, seq and view."""
    pipeline = Pipeline(published := Published(view))
    for index, line in enumerate(lines):
        if index != removed:
            origin = line["url"] if line["kind"] == "http" else "socket"
            pipeline.feed((lines[-1]["t"] + index * 1000, None, line["kind"], venue, origin, line["data"]))
    return published.seen


def spread(indices, count):
    return indices[:: -(-len(indices) // count)]


@pytest.mark.parametrize("name", CAPTURES)
def test_with_a_message_removed_no_book_is_wrong_where_the_venue_checks(name):
    venue, lines = CAPTURES[name][0], read_lines(real_capture(name))[:200]

    def view(book):
        """OKX's checksum saw only 25 levels. Kraken's sees all of these books."""
        return book.best(25) if "checksum_era" in name else book.digest

    true = {index: view(book) for index, _, _, book in rebuild(venue, lines, Counter())}
    caught = 0
    for removed in spread(list(true)[1:] + list(true)[:1], 2 if "btc_eth" in name else 10):
        seen = publish_without(removed, venue, lines, view)
        for _, ts, _, book in seen:
            assert book == true[(ts - lines[-1]["t"]) // 1000], f"a wrong book without line {removed}"
        caught += len(seen) < len(true) - 1
    assert caught


@pytest.mark.parametrize("name", BINANCE)
def test_with_a_binance_message_removed_no_book_is_wrong(name):
    lines = [line for line in read_start(name) if line["kind"] == "http" or "depthUpdate" in line["data"]][
        :120
    ]
    frames = {i: json.loads(line["data"]) for i, line in enumerate(lines) if line["kind"] == "ws"}
    diffs, true = {i: frame.get("data", frame) for i, frame in frames.items()}, {}
    for line in lines:
        if line["kind"] == "http" and "/depth" in line["url"]:
            symbol, reply = (
                parse_qs(urlsplit(line["url"]).query)["symbol"][0].upper(),
                json.loads(line["data"]),
            )
            book, opening = Ladder(), {"u": reply["lastUpdateId"], "b": reply["bids"], "a": reply["asks"]}
            for d in [opening, *(d for d in diffs.values() if d["s"] == symbol and d["u"] > opening["u"])]:
                book.apply(d["b"], d["a"])
                true[symbol, d["u"]] = book.digest

    lengths = set()
    # The first diffs decide how the snapshot is joined.
    for removed in [*list(diffs)[:6], *spread(list(diffs)[6:], 4)]:
        seen = publish_without(removed, BINANCE[name], lines, lambda book: book.digest)
        assert all(book == true[symbol, seq] for symbol, _, seq, book in seen), f"without line {removed}"
        lengths.add(len(seen))
    assert len(lengths) > 1


def read_start(name):
    with gzip.open(real_capture(name), "rt", encoding="utf-8") as file:
        return [json.loads(line) for line in islice(file, 1500)]


def test_the_other_channels_of_the_captures_have_the_values_of_their_frames(root):
    for name in ("bybit/linear_20260809", "okx/checksum_era_20220513"):
        booktape("import", real_capture(name), "--venue", CAPTURES[name][0], "--data", root)

    snapshot, delta = naive.rows(root, "tickers", "bybit-linear:BTCUSDT")[:2]
    assert delta["ts_event"] - snapshot["ts_event"] == 300_000_000
    assert (delta["last"], delta["mark_price"], delta["open_interest"]) == (
        Decimal("65114.3"),
        65117.44,
        29945.866,
    )
    closed = [row for row in naive.rows(root, "candles", "bybit-linear:ETHUSDT") if row["closed"]]
    assert [(row["ts_open"], row["close"], row["volume"]) for row in closed] == [
        (1786310760 * 10**9, Decimal("1922.48"), 15.7)
    ]
    [swap] = naive.rows(root, "instruments", "okx:UNI-USD-SWAP")
    assert [swap[key] for key in ("type", "base", "quote", "settle", "contract_size", "contract_unit")] == [
        "perpetual",
        "UNI",
        "USD",
        "UNI",
        10,
        "USD",
    ]
    [future] = naive.rows(root, "instruments", "okx:BTC-USD-220527")
    assert (future["type"], future["ts_expiry"], future["contract_size"]) == (
        "future",
        1653638400 * 10**9,
        100,
    )
