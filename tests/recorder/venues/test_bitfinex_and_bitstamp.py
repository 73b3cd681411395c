"""The two venues whose orders need no key, against recorded traffic and a rebuild with nothing of ours."""

import gzip
import json
import zlib
from collections import Counter, defaultdict
from decimal import Decimal
from itertools import groupby, islice
from operator import itemgetter

import pytest

from booktape.venues import bitfinex, get_venue
from booktape.venues.kit import Context, HistoryQuery, Message
from support import naive
from support.captures import SECOND, T0, Script, expected_counts, read_lines, real_capture
from support.stand_ins import Bitfinex
from support.stand_ins.base import render

R0, P0 = "bitfinex/r0_checksum_20260908_short", "bitfinex/p0_checksum_20261029_short"
STALE, CHAINED = "bitstamp/l3_btcusd_20260502_rebuilt", "bitstamp/l3_btcusd_20260825_short"


def lines_of(name):
    return read_lines(real_capture(f"more/{name}"))


def load(root, name, lines):
    script = Script(name.partition("/")[0])
    script.lines = lines
    script.load(root)


def digest(book):
    return hash(frozenset(book.items()))


def bitfinex_books(lines, counts):
    """By market, the book after each message: sizes by side and price, or terms by order id."""
    channels, books, seen = {}, {}, defaultdict(list)
    for line in (line for line in lines if line["kind"] == "ws"):
        match json.loads(line["data"], parse_float=Decimal):
            case {"event": "subscribed", "channel": "book"} as d if d["symbol"][0] == "t":
                channels[d["chanId"]] = f"bitfinex:{d['symbol']}", d["prec"]
            case [int(number), list(rows), *_] if number in channels:
                (market, precision), is_whole = channels[number], isinstance(rows[0], list)
                book = books[market] = {} if is_whole else books[market]
                counts["book_snapshots" if is_whole else "book_updates"] += 1
                for first, second, amount in rows if is_whole else [rows]:
                    side = "bid" if amount > 0 else "ask"
                    key = (side, first) if precision == "P0" else str(first)
                    book[key] = abs(amount) if precision == "P0" else (side, second, abs(amount))
                    if not second:
                        del book[key]
                seen[market].append(digest(book))
    return seen


def bitstamp_books(lines):
    diffs, snapshots, seen = defaultdict(list), {}, defaultdict(list)
    for line in lines:
        if "/order_book/" in line["url"]:
            snapshots[line["url"].split("/")[6]] = json.loads(line["data"])
        elif line["kind"] == "ws" and (frame := json.loads(line["data"]))["event"] == "data":
            diffs[frame["channel"].rpartition("_")[2]].append(frame["data"])
    for symbol, first in snapshots.items():
        book = {}
        for d in [first, *(d for d in diffs[symbol] if d["microtimestamp"] > first["microtimestamp"])]:
            for side, (price, size) in ((s, level) for s in ("bid", "ask") for level in d[f"{s}s"]):
                book[side, Decimal(price)] = Decimal(size)
                if not Decimal(size):
                    del book[side, Decimal(price)]
            seen[f"bitstamp:{symbol}"].append(book.copy())
    return seen


def stored(root, market, table="book"):
    """The book after each message, changed in place."""
    book, changed = (
        {},
        (r for r in naive.rows(root, table, market) if r["kind"] not in ("invalid", "checkpoint")),
    )
    for (_, is_whole), rows in groupby(changed, lambda row: (row["ts_recv"], row["kind"] == "snapshot")):
        book = {} if is_whole else book
        for row in rows:
            side, price, size = row["side"], row["price"], row["size"]
            key = row.get("order_id", (side, price))
            book[key] = (side, price, size) if table == "orders" else size
            if not size:
                del book[key]
        yield book


def changes(digests):
    return [each for each, _ in groupby(digests)]


def checks_of(root, market, channel="book"):
    return {row["checks"] for row in naive.intervals(root, market, channel)}


@pytest.mark.parametrize(
    ("name", "checks"),
    [
        (P0, "cross-check"),
        ("bitfinex/p0_seq_20210417", "sequence"),
        ("bitfinex/p0_funding_20250815", "none"),
    ],
)
def test_bitfinexs_price_levels_equal_a_naive_rebuild_after_every_message(root, name, checks):
    counts, expected = Counter(), expected_counts(f"more/{name}")
    true = bitfinex_books(lines := lines_of(name), counts)

    load(root, name, lines)

    assert counts == {key: expected[key] for key in ("book_snapshots", "book_updates")}
    for market, digests in true.items():
        assert list(map(digest, stored(root, market))) == digests
        assert naive.end_reasons(root, market) == ["end-of-import"]
        assert checks_of(root, market) == {checks}
    assert {row["reason"] for row in naive.rows(root, "messages") if row["text"][:2] != "[["} <= {"no-table"}


def test_bitfinexs_orders_equal_a_naive_rebuild_and_pass_both_checksums(root):
    [(market, digests)] = bitfinex_books(lines := lines_of(R0), Counter()).items()

    load(root, R0, lines)

    assert changes(map(digest, stored(root, market, "orders"))) == changes(digests)
    assert naive.end_reasons(root, market, "orders") == naive.end_reasons(root, market) == ["end-of-import"]
    assert "cross-check" in naive.intervals(root, market, "orders")[-1]["checks"]


def test_a_frame_that_bitfinexs_counter_misses_ends_trust_at_once(root):
    [(market, digests)] = bitfinex_books((lines := lines_of(R0))[:100], Counter()).items()

    load(root, R0, lines[:100] + lines[101:])

    assert changes(map(digest, stored(root, market, "orders"))) == changes(digests)
    assert naive.end_reasons(root, market, "orders") == naive.end_reasons(root, market) == ["sequence-gap"]


def test_a_failed_checksum_revokes_the_time_since_the_last_good_one(root):
    lines, market = lines_of(P0), "bitfinex:tETHF0:USTF0"
    good, bad = (index for index, line in enumerate(lines) if '"cs"' in line["data"])

    load(root, P0, lines[: bad - 1] + lines[bad:])

    row = next(row for row in naive.intervals(root, market) if row["end_reason"] == "bad-checksum")
    assert row["revoked_from"] == lines[good]["t"] + 1


@pytest.mark.parametrize("is_marked", [True, False])
def test_bitfinexs_real_reconnect_is_a_gap_until_the_new_snapshot(root, is_marked):
    name, market = "bitfinex/p0_reconnect_20181112", "bitfinex:tBTCUSD"
    lines = [line for _, part in groupby(lines_of(name), itemgetter("conn")) for line in ends(list(part))]
    if not is_marked:  # Nor is there a silence: only the greeting tells.
        frames = enumerate((line for line in lines if line["kind"] == "ws"), lines[0]["t"] // 1000)
        lines = [line | {"conn": 0, "t": micros * 1000} for micros, line in frames]

    load(root, name, lines)

    assert list(map(digest, stored(root, market))) == bitfinex_books(lines, Counter())[market]
    # In this excerpt, hours of silence come before its close.
    assert naive.end_reasons(root, market)[0] == ("stall" if is_marked else "disconnect")
    times = [step.ts for step in naive.steps(root, market) if step.book]
    _, second = (step.ts for step in naive.steps(root, market) if step.kind == "snapshot")
    before, after = naive.intervals(root, market)
    assert times[times.index(second) - 1] < before["ts_end"] < after["ts_start"] == second
    assert before["ts_end"] < lines[199]["t"] + SECOND


def ends(connection):
    """Its first frames, and the line that closes it."""
    return connection[:200] + [line for line in connection[-1:] if line["kind"] == "close"]


def test_bitfinexs_checksum_spells_numbers_as_javascript_does(root):
    script, text = Script("bitfinex"), b"0.000001:1.1e-7:2:-100:9.5e-7:3"
    script.ws({"event": "subscribed", "channel": "book", "chanId": 1, "symbol": "tXYZBTC", "len": "25"})
    script.ws("[1,[[1e-06,1,0.00000011],[9.5e-07,1,3.0],[2.0,1,-100]]]")
    script.ws([1, "cs", int.from_bytes(zlib.crc32(text).to_bytes(4), signed=True)])

    script.load(root)

    assert checks_of(root, "bitfinex:tXYZBTC") == {"cross-check"}


def test_bitfinexs_single_messages_of_every_kind_decode():
    venue, context, kinds = get_venue("bitfinex"), Context({}, {}), set()
    for line in lines_of("samples/bitfinex"):
        context.memory.pop("last", None)
        if not line["data"].startswith(("[{", "[[")):  # Another client's own form, and REST.
            kinds |= {event.channel for event in venue.decode(line["data"], context) if is_data(event)}

    assert kinds == set(venue.channels) - {"candles"}


def is_data(event):
    return event.symbol and not isinstance(event, Message)


def test_bitfinexs_pages_of_trades_overlap_at_a_millisecond_that_may_be_cut(monkeypatch):
    monkeypatch.setattr(bitfinex, "_PAGE", 20)
    venue, server, found = get_venue("bitfinex"), Bitfinex(), set()
    numbers = server.past.invent("tETHUSD", 100, T0 // 10**6, T0 // 10**6 + 1000)
    query = HistoryQuery("tETHUSD", "trades", "ordinary", T0, T0 + SECOND, T0 + SECOND)
    request = venue.history_request(query)

    while request:
        path, _, asked = request.path.partition("?")
        _, rows = server.rest(path, dict(pair.split("=") for pair in asked.split("&")))
        page = venue.history_page(query, request, render(rows))
        found, request = found | {trade.trade_id for trade in page.events}, page.next

    assert found == set(map(server.trade_id, numbers))
    with pytest.raises(ValueError, match="10020"):
        venue.history_page(query, None, '["error",10020,"symbol: invalid"]')


@pytest.mark.parametrize("name", ["bitstamp/diff_20220105", "bitstamp/diff_btcusd_20260824_short"])
def test_bitstamps_price_levels_equal_a_naive_rebuild_and_claim_no_check(root, name):
    true, expected = bitstamp_books(lines := lines_of(name)), expected_counts(f"more/{name}")

    load(root, name, lines)

    assert sum(map(len, true.values())) == expected["book_snapshots"] + expected["book_updates"]
    assert len(naive.rows(root, "trades")) == expected["trades"]
    for market, books in true.items():
        # Diffs that came before the snapshot's reply are part of the first book.
        count = sum(1 for _ in stored(root, market))
        assert count, market
        assert all(ours == theirs for ours, theirs in zip(stored(root, market), books[-count:], strict=True))
        assert naive.end_reasons(root, market) == ["end-of-import"]
        assert checks_of(root, market) == {"none"}


def test_bitstamps_stale_snapshot_starts_no_book(root):
    load(root, STALE, list(islice(lines_of_start(STALE), 1000)))

    assert naive.rows(root, "orders") == naive.rows(root, "book") == []
    assert [row["end_reason"] for row in naive.intervals(root, "bitstamp:btcusd", "orders")] == [
        "no-snapshot"
    ]


def lines_of_start(name):
    with gzip.open(real_capture(f"more/{name}")) as file:
        yield from map(json.loads, file)


@pytest.mark.parametrize(("lost", "reason"), [(None, "end-of-import"), (300, "sequence-gap")])
def test_bitstamps_orders_follow_the_chain_of_event_ids(root, lost, reason):
    """The recorded snapshot is later than every event, so an empty book stands in for it."""
    lines, market, book, true = lines_of(CHAINED)[1:-1], "bitstamp:btcusd", {}, []
    at = int(json.loads(lines[0]["data"])["data"]["microtimestamp"]) + 1500
    empty = json.dumps({"microtimestamp": str(at), "bids": [], "asks": []})
    for frame in (json.loads(line["data"]) for line in lines[1:lost]):
        d = frame["data"]
        book[d["id_str"]] = ("bid", "ask")[d["order_type"]], Decimal(d["price_str"]), Decimal(d["amount_str"])
        if frame["event"] == "order_deleted":
            del book[d["id_str"]]
        true.append(digest(book))
    kept = [line for index, line in enumerate(lines) if index != lost]
    reply = lines_of(CHAINED)[-1] | {"t": lines[0]["t"] + 1, "data": empty}

    load(root, CHAINED, [kept[0], reply, *kept[1:]])

    ours, remaining = changes(map(digest, stored(root, market, "orders"))), iter([digest({}), *true])
    assert all(each in remaining for each in ours)
    assert ours[-1] == true[-1]
    assert naive.end_reasons(root, market, "orders") == [reason]
    assert naive.intervals(root, market, "orders")[0]["checks"] == "sequence"
