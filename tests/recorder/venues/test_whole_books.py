"""Hyperliquid and Upbit, which send only whole books, and how such a stream is stored."""

import asyncio
import json
from base64 import b64decode
from collections import defaultdict
from decimal import Decimal
from urllib.parse import parse_qsl, urlsplit

import pytest

from booktape.venues import get_venue
from booktape.venues.kit import Context, HistoryQuery
from support import naive
from support.captures import Script, read_lines, shared
from support.commands import booktape
from support.recording import feed, recording, write_config
from support.skipping_clock import run_skipping
from support.stand_ins import Hyperliquid, Upbit, base
from support.stand_ins.base import render
from support.stand_ins.past import DAY, HOUR

MS = 10**6


def sent_books(lines):
    """The time, symbol, bids and asks of each book message."""
    for line in lines:
        text = b64decode(line["data"]) if line["kind"] == "binary" else line["data"]
        match json.loads(text, parse_float=str):
            case {"channel": "l2Book", "data": d}:
                symbol, sides = d["coin"], [[(x["px"], x["sz"]) for x in side] for side in d["levels"]]
            case {"ty": "orderbook", "cd": symbol, "obu": rows}:
                sides = [[(row[f"{side}p"], row[f"{side}s"]) for row in rows] for side in "ba"]
            case _:
                continue
        yield line["t"], symbol, [{Decimal(p): Decimal(s) for p, s in side if Decimal(s)} for side in sides]


@pytest.mark.parametrize(
    "name",
    [
        "hyperliquid/btc_20250126_short",
        "hyperliquid/outcomes_20260630",
        "hyperliquid/outcomes_20260707",
        "upbit/alts_20210417",
    ],
)
def test_a_capture_is_stored_as_changes_that_give_each_book_that_was_sent(root, name):
    path, venue = shared(f"captures/more/{name}.jsonl.gz"), name.partition("/")[0]
    expected = json.loads(shared("captures/more/MANIFEST.json").read_text())[f"{name}.jsonl.gz"]["counts"]
    sent, changed = list(sent_books(read_lines(path))), defaultdict(list)
    for _, symbol, book in sent:
        if changed[symbol][-1:] != [book]:
            changed[symbol].append(book)

    booktape("import", path, "--venue", venue, "--data", root)

    assert len(sent) == expected["book_snapshots"]
    for symbol, books in changed.items():
        steps = (s for s in naive.steps(root, f"{venue}:{symbol}") if s.kind in ("snapshot", "delta"))
        stored = [(step.kind, [dict(step.book.bids), dict(step.book.asks)]) for step in steps]
        assert stored == [("snapshot", books[0]), *(("delta", book) for book in books[1:])]
    quality = naive.rows(root, "quality")
    assert {row["end_reason"] for row in quality} <= {"continues", "end-of-import"}
    assert {row["checks"] for row in quality} == {"none"}
    assert len(naive.rows(root, "trades")) == expected["trades"]
    assert naive.rows(root, "messages") == []


def books(*messages):
    """Each is the bids, and whether it is of the fast stream."""
    script = Script("hyperliquid")
    for bids, is_fast in messages:
        levels = [[{"px": price, "sz": size} for price, size in side] for side in (bids, [("101", "1")])]
        data = {"coin": "BTC", "time": script.millis, "levels": levels, "fast": is_fast}
        script.ws({"channel": "l2Book", "data": data})
    return script


def kinds(root):
    return [step.kind for step in naive.steps(root, "hyperliquid:BTC")]


def test_a_repeated_book_adds_no_row_but_extends_trust_however_it_is_spelled(root):
    script = books(([("100", "2")], False), ([("100", "2")], False), ([("100.0", "2.00")], False))
    script.load(root)

    assert kinds(root) == ["snapshot", "invalid"]
    assert naive.intervals(root, "hyperliquid:BTC")[-1]["ts_end"] == script.now + 1


def test_another_depth_and_the_end_of_a_gap_bring_a_snapshot(root):
    bids = [("100", "1")], [("99", "1")], [("98", "1")], [("102", "1")], [("98", "1")]
    books(*zip(bids, (False, False, True, True, True), strict=True)).load(root)

    assert kinds(root) == ["snapshot", "delta", "snapshot", "invalid", "snapshot", "invalid"]


def test_a_journal_of_the_second_rules_keeps_its_snapshots_and_verifies(root):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("booktape.imports.importer.RULES", 2)
        books(([("100", "1")], False), ([("100", "2")], False)).load(root)

    booktape("verify", "--data", root)
    assert kinds(root) == ["snapshot", "snapshot", "invalid"]


def record(root, server, symbols, story, channels=("book", "trades"), **tuning):
    async def run():
        async with server.running():
            config = write_config(root, feed(server, *symbols, channels=channels), **tuning)
            async with recording(config, build=False) as recorder:
                await story(recorder.resources.pipeline)

    run_skipping(run())
    assert server.violations == server.breaches == []


@pytest.mark.usefixtures("logged")
def test_an_unchanged_book_is_a_sign_of_life(root):
    server = Hyperliquid(depth=3)

    async def story(pipeline):
        for _ in range(20):
            await asyncio.sleep(5)
            server.change("BTC", [], [])

    record(root, server, ["BTC"], story, ["book"])

    assert sum("l2Book" in text for _, text in server.socket_limits.messages) == 1


@pytest.mark.usefixtures("logged")
def test_hyperliquid_is_sent_no_name_until_its_listing_can_be_read(root):
    server = Hyperliquid(depth=3)
    server.rest = lambda path, query: (500, "")

    async def story(pipeline):
        await asyncio.sleep(15)
        assert server.connects == 0
        del server.rest
        await asyncio.sleep(70)
        assert pipeline.market("hyperliquid:xyz:SP500") and server.subscribers("trades", "xyz:SP500")

    record(root, server, ["XYZ:sp500", "NOPE"], story, ["trades"])

    assert (server.unknown_coins, server.connects) == ([], 1)


@pytest.mark.usefixtures("logged")
def test_a_coin_that_hyperliquid_has_forgotten_does_not_keep_the_others_offline(root):
    server = Hyperliquid(depth=3)

    async def story(pipeline):
        await asyncio.sleep(5)
        server.listed.remove("GONE")
        server.known.remove("GONE")
        server.disconnect()
        await asyncio.sleep(90)
        assert pipeline.market("hyperliquid:GONE") is None
        assert server.subscribers("trades", "BTC")

    record(root, server, ["BTC", "GONE"], story, ["trades"], quiet_after="6h", listing_every="6h")

    assert set(server.unknown_coins) == {"GONE"}


@pytest.mark.usefixtures("logged")
def test_each_request_to_upbit_names_all_that_the_connection_still_wants(root):
    server = Upbit(depth=3)

    async def story(pipeline):
        await asyncio.sleep(1)
        server.listed.remove(server.refused)
        await asyncio.sleep(90)

    record(root, server, server.symbols, story, quiet_after="35s", snapshot_timeout="3s")

    requests = [json.loads(text) for _, text in server.socket_limits.messages if text != "PING"]
    named = [{code for stream in request[1:-1] for code in stream["codes"]} for request in requests]
    working = {symbol + depth for symbol in server.working for depth in ("", ".30")}
    assert len(named) > 3 and all(codes >= working for codes in named)
    assert (named[-1], server.connects) == (working, 1)


def test_hyperliquid_lists_each_kind_of_market_with_its_assets():
    server, venue = Hyperliquid(["kPEPE", "xyz:SP500", "GONE"], depth=3), get_venue("hyperliquid")
    server.spot, server.outcomes = ["@107"], [751]
    replies = (render(server.rest(r.path, {"body": r.body})[1]) for r in venue.listing())
    listed = [each for text in replies for each in venue.decode_reply("", text, Context({}, {}))]

    assert {each.symbol: (each.type, each.contract_unit, each.quote, each.size_step) for each in listed} == {
        "kPEPE": ("perpetual", "kPEPE", "USDC", "0.001"),
        "GONE": ("perpetual", "GONE", "USDC", "0.001"),
        "xyz:SP500": ("perpetual", "SP500", "USDC", "0.001"),
        "@107": ("spot", "HYPE", "USDC", "0.01"),
        "#7510": ("prediction", "#7510", "USDC", None),
        "#7511": ("prediction", "#7511", "USDC", None),
    }


def test_upbit_names_the_quote_first_and_pads_a_short_side(root):
    rows = [
        {"ap": "1.16539E8", "bp": "1.1E8", "as": "5.0E-4", "bs": 1},
        {"ap": 2e8, "bp": 0, "as": 1, "bs": 0},
    ]
    script = Script("upbit")
    script.http("http://127.0.0.1/v1/market/all", [{"market": "KRW-BTC"}])
    script.ws({"ty": "orderbook", "cd": "KRW-BTC", "tms": script.millis, "obu": rows})
    script.load(root)

    book = next(iter(naive.steps(root, "upbit:KRW-BTC"))).book
    assert (book.bids, book.asks) == ({110_000_000: 1}, {116_539_000: Decimal("0.0005"), 200_000_000: 1})
    assert [(row["base"], row["quote"]) for row in naive.rows(root, "instruments")] == [("BTC", "KRW")]


def pages(server, query):
    venue = get_venue(server.venue)
    request = venue.history_request(query)
    while request is not None:
        url = urlsplit(request.path)
        status, reply = server.rest(url.path, dict(parse_qsl(url.query), body=request.body))
        assert status == 200
        yield (page := venue.history_page(query, request, render(reply)))
        request = page.next


def test_upbits_trades_are_paged_over_empty_days_back_to_the_oldest_day_that_it_keeps():
    server, today = Upbit(depth=3), base.millis() // DAY * DAY
    for days_ago, count in ((10, 5), (9, 5), (5, 1000), (2, 501)):
        server.past.invent("KRW-BTC", count, today - days_ago * DAY, today - days_ago * DAY + HOUR)
    query = HistoryQuery("KRW-BTC", "trades", "ordinary", (today - 11 * DAY) * MS, today * MS, today * MS)

    found = list(pages(server, query))

    ids = sorted(trade.trade_id for page in found for trade in page.events)
    assert ids == [server.trade_id(number) for number in range(6, 1512)]
    assert found[-1].complete == ((today - 9 * DAY) * MS, today * MS)


def test_hyperliquids_funding_is_paged_forwards():
    server, end = Hyperliquid(depth=3), base.millis() // DAY * DAY - DAY
    start = end - 400 * DAY
    query = HistoryQuery("BTC", "funding", "settled", start * MS, end * MS, (end + DAY) * MS)

    found = list(pages(server, query))

    times = [event.ts_funding // MS for page in found for event in page.events]
    assert times == [ms for ms, _ in server.past.fundings(start, end - 1)]
    assert (len(found), found[-1].complete) == (3, (query.start, query.end))
