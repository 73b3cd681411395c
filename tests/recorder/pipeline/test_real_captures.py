"""Recorded Binance traffic, against a rebuild that follows Binance's own instructions and nothing of ours."""

import asyncio
import json
from collections import defaultdict
from functools import cache
from itertools import groupby, islice
from operator import itemgetter
from urllib.parse import parse_qs, urlsplit

import orjson
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import booktape as api
from support import naive
from support.binance import Binance
from support.captures import BINANCE, Script, expected_counts, read_lines, real_capture
from support.commands import booktape
from support.naive import canonical
from support.recording import feed, hurry, position, recording, until, write_config


def set_levels(book, side, levels):
    for price, size in levels:
        if (size := canonical(size)) == "0":
            book[side].pop(canonical(price), None)
        else:
            book[side][canonical(price)] = size


def split_by_symbol(lines):
    snapshots, diffs = {}, defaultdict(list)
    for line in lines:
        if "/depth" in line.get("url", "") and line["kind"] == "http":
            snapshots[parse_qs(urlsplit(line["url"]).query)["symbol"][0].upper()] = json.loads(line["data"])
        elif "depthUpdate" in line["data"]:
            frame = orjson.loads(line["data"])
            diffs[frame.get("data", frame)["s"]].append(frame.get("data", frame))
    return snapshots, diffs


def true_books(snapshot, diffs):
    book = {"bid": {}, "ask": {}}
    opening = {"u": snapshot["lastUpdateId"], "b": snapshot["bids"], "a": snapshot["asks"]}
    for diff in [opening, *(diff for diff in diffs if diff["u"] > opening["u"])]:
        set_levels(book, "bid", diff["b"])
        set_levels(book, "ask", diff["a"])
        yield diff["u"], bool(diff["b"] or diff["a"]), book


def stored_books(root, market):
    table = pa.concat_tables(pq.ParquetFile(path).read() for path in naive.files(root, "book", market))
    columns = (
        naive.values(table[name].cast(pa.string())) for name in ("kind", "seq", "side", "price", "size")
    )
    for (kind, seq), rows in groupby(zip(*columns, strict=True), itemgetter(0, 1)):
        if kind in ("snapshot", "checkpoint"):
            book = {"bid": {}, "ask": {}}
        if kind != "invalid":
            for side, levels in groupby(rows, itemgetter(2)):
                set_levels(book, side, map(itemgetter(3, 4), levels))
            yield int(seq), book


def assert_equal_to_the_capture(root, venue, name, lines, ending):
    snapshots, diffs = split_by_symbol(lines)
    for symbol, snapshot in snapshots.items():
        market, truth, number = f"{venue}:{symbol}", true_books(snapshot, diffs[symbol]), None
        for stored_number, stored in stored_books(root, market):
            started = number is not None
            while number != stored_number:
                number, changed, true = next(truth)
                assert number == stored_number or not (started and changed), f"message {number} is missing"
            assert stored == true, f"{market} differs after message {number}"
        assert number is not None
        assert not any(changed for _, changed, _ in truth), "the last messages are missing"
        assert naive.end_reasons(root, market) == [ending]
    trades = sum(pq.ParquetFile(path).metadata.num_rows for path in naive.files(root, "trades"))
    assert trades == expected_counts(name)["trades"]
    assert naive.rows(root, "messages") == []


@pytest.fixture(scope="module")
def imported(tmp_path_factory):
    """Gives the data folder of a capture, which is imported only once."""

    @cache
    def root_of(name):
        root = tmp_path_factory.mktemp("imported") / "data"
        booktape("import", real_capture(name), "--venue", BINANCE[name], "--data", root)
        return root

    return root_of


@pytest.mark.parametrize("name", BINANCE)
def test_import_equals_a_naive_rebuild_after_every_message(imported, name):
    root = imported(name)

    assert_equal_to_the_capture(root, BINANCE[name], name, read_lines(real_capture(name)), "end-of-import")
    checks = {row["checks"] for row in naive.rows(root, "quality") if row["channel"] == "book"}
    assert ("sequence,cross-check" in checks) == ("bookticker_matched" in expected_counts(name))


def cut_to_twenty_levels(line):
    if line["kind"] != "http" or "/depth" not in line["url"]:
        return line
    reply = json.loads(line["data"])
    cut = {**reply, "bids": reply["bids"][:20], "asks": reply["asks"][:20]}
    return {**line, "url": line["url"].replace("limit=1000", "limit=20"), "data": json.dumps(cut)}


def best_levels(root, market):
    """By book number, where the book is not partial. Fails if it is partial for 0.5% of the time."""
    intervals = naive.intervals(root, market)
    partial = sum(row["ts_end"] - row["ts_start"] for row in intervals if row["partial"])
    assert partial / (intervals[-1]["ts_end"] - intervals[0]["ts_start"]) < 0.005
    events = api.open(root).replay(market, tables="book")
    books = (event.book for event in events if isinstance(event, api.BookUpdate))
    return {book.seq: (book.bids[0], book.asks[0]) for book in books if not book.partial}


@pytest.mark.parametrize("name", ["binance_spot/btcusdt_20240808", "binance_usdm/btcusdt_20240808"])
def test_quotes_keep_the_best_prices_known_even_beyond_a_snapshot_of_twenty_levels(root, imported, name):
    script = Script(BINANCE[name])
    script.lines = list(map(cut_to_twenty_levels, read_lines(real_capture(name))))
    script.load(root)

    cut, uncut = (best_levels(each, f"{script.venue}:BTCUSDT") for each in (root, imported(name)))
    assert len(cut) > 3000 and cut.items() <= uncut.items()


class Playback(Binance):
    """Answers each snapshot request at the point where the capture has its reply."""

    def __init__(self, lines):
        super().__init__()
        self._listing = next(line["data"] for line in lines if "exchangeInfo" in line.get("url", ""))
        self.snapshots = defaultdict(asyncio.Future)

    async def reply(self, path, query):
        return 200, self._listing if "symbol" not in query else await self.snapshots[query["symbol"]], {}


def watch_records(recorder, monkeypatch):
    """The data of every record from now on."""
    taken, add = set(), recorder.appender.add
    monkeypatch.setattr(recorder.appender, "add", lambda *record: (add(*record), taken.add(record[-1])))
    return taken


@pytest.mark.parametrize("name", ["binance_spot/alts_20211012", "binance_usdm/alts_20210722"])
async def test_recording_over_a_socket_equals_a_naive_rebuild_after_every_message(root, name, monkeypatch):
    venue, lines = BINANCE[name], read_lines(real_capture(name))
    hurry(monkeypatch, venue)
    snapshots, diffs = split_by_symbol(lines)
    channels = ["book", "trades", "quotes", "candles"]
    async with Playback(lines).running() as server:
        wanted = feed(server, *snapshots, venue=venue, channels=channels, depth=1000, trade_source="aggTrade")
        async with recording(write_config(root, wanted, snapshot_timeout="60s")) as recorder:
            await until(lambda: sum(map(len, server.clients.values())) == len(snapshots) * len(channels))
            await until(lambda: len(server.requests) == 1 + len(snapshots))
            taken = watch_records(recorder, monkeypatch)
            for line in islice(lines, 1, None):
                if line["kind"] == "ws":
                    server.send(json.loads(line["data"])["stream"], line["data"])
                else:
                    symbol = parse_qs(urlsplit(line["url"]).query)["symbol"][0]
                    server.snapshots[symbol].set_result(line["data"])
                if line["kind"] == "http" or line is lines[-1]:
                    await until(lambda line=line: line["data"] in taken)
            await recorder.resources.stamper.validated()
            assert all(position(recorder, f"{venue}:{s}") == diffs[s][-1]["u"] for s in snapshots)

    assert_equal_to_the_capture(root, venue, name, lines, "shutdown")
