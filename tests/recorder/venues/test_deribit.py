"""Deribit's recorded traffic against a naive reading of it, and what its conformance story cannot show."""

import asyncio
import json
from collections import Counter, defaultdict
from decimal import Decimal

import pytest

import booktape as api
from booktape.daemon import inspection
from booktape.venues import get_venue
from booktape.venues.kit import (
    BookDiff,
    Context,
    HistoryQuery,
    Instrument,
    Liquidation,
    Option,
    Refused,
    Reply,
)
from support import naive
from support.captures import SECOND, T0, Script, read_lines, real_capture, shared
from support.commands import booktape
from support.naive import NaiveBook
from support.recording import feed, recording, until, write_config
from support.skipping_clock import run_skipping
from support.stand_ins import Deribit
from support.stand_ins.base import render

VENUE = get_venue("deribit")
CAPTURES = ("deribit/options_20210405", "deribit/options_20210722")
HOUR = 3600 * SECOND


def decode(frame):
    return VENUE.decode(frame if isinstance(frame, str) else render(frame), Context({}, {}))


def pushes(lines, stream):
    for line in lines:
        if line["kind"] == "ws" and f'"channel":"{stream}.' in line["data"]:
            d = json.loads(line["data"], parse_float=Decimal)["params"]["data"]
            yield line, f"deribit:{d['instrument_name']}", d


def true_books(lines):
    """By market and time."""
    books, found = {}, defaultdict(dict)
    for line, market, d in pushes(lines, "book"):
        book = books[market] = NaiveBook() if d["type"] == "snapshot" else books[market].copy()
        book.apply(*([level[1:] for level in d[side]] for side in ("bids", "asks")))
        found[market][line["t"]] = book
    return found


def stored_books(root, market):
    steps = naive.steps(root, market)
    return {step.ts: step.book.copy() for step in steps if step.kind in ("snapshot", "delta")}


@pytest.fixture(scope="module", params=CAPTURES)
def imported(request, tmp_path_factory):
    root, path = tmp_path_factory.mktemp("deribit") / "data", real_capture(f"more/{request.param}")
    booktape("import", path, "--venue", "deribit", "--data", root)
    manifest = json.loads(shared("captures/more/MANIFEST.json").read_text())
    return root, read_lines(path), manifest[f"{request.param}.jsonl.gz"]


def test_a_capture_has_no_false_gap_and_equals_a_naive_rebuild_after_every_message(imported):
    root, lines, manifest = imported
    counts, kinds = manifest["counts"], Counter()

    for market, books in true_books(lines).items():
        assert stored_books(root, market) == books
        kinds.update(step.kind for step in naive.steps(root, market))

    assert (kinds["snapshot"], kinds["delta"]) == (counts["book_snapshots"], counts["book_updates"])
    assert sum(row["kind"] == "delta" for row in naive.rows(root, "book")) == counts["level_updates"]
    assert len(naive.rows(root, "options")) == manifest["channels"]["ticker"]
    assert {row["end_reason"] for row in naive.rows(root, "quality")} <= {"continues", "end-of-import"}
    assert naive.rows(root, "messages") == []


def test_a_captures_chain_holds_each_options_latest_ticker(imported):
    root, lines, _ = imported
    tickers = [found for found in pushes(lines, "ticker") if found[1].startswith("deribit:BTC-")]
    at = tickers[len(tickers) // 2][0]["t"]
    latest = {market: d for line, market, d in tickers if line["t"] <= at}
    goes_on = {market for line, market, _ in tickers if line["t"] >= at}

    rows = naive.records(api.open(root).options_at("deribit:BTC", at))

    assert {row["market"]: row["trusted"] for row in rows} == {market: market in goes_on for market in latest}
    for row, d in ((row, latest[row["market"]]) for row in rows if row["trusted"]):
        figures = d["greeks"] | {name: d[name] for name in ("mark_iv", "mark_price", "underlying_price")}
        assert {name: row[name] for name in figures} == {name: float(n) for name, n in figures.items()}
        assert (row["bid_price"], row["ask_size"]) == (
            d["best_bid_price"] or None,
            d["best_ask_amount"] or None,
        )


def test_a_capture_with_one_message_removed_publishes_no_wrong_book(root):
    lines = read_lines(real_capture(f"more/{CAPTURES[0]}"))
    true = true_books(lines)
    market = max(true, key=lambda market: len(true[market]))
    lost, script = list(true[market])[len(true[market]) // 2], Script("deribit")
    script.lines = [line for line, of, _ in pushes(lines, "book") if of == market and line["t"] != lost]

    script.load(root)

    assert stored_books(root, market) == {ts: book for ts, book in true[market].items() if ts < lost}
    assert naive.end_reasons(root, market)[0] == "sequence-gap"


def test_the_terms_read_from_a_symbol_are_those_of_the_real_listing():
    line = read_lines(real_capture(f"more/{CAPTURES[1]}"))[0]
    listed = {d["instrument_name"]: d for d in json.loads(line["data"])["result"]}
    server, units = Deribit(), set()

    for defined in VENUE.decode_reply(line["url"], line["data"], Context({}, {})):
        d = listed[defined.symbol]
        units.add((defined.type, defined.contract_size, defined.contract_unit, defined.ts_expiry is None))
        if d["kind"] == "option":
            option = decode(dict(server.news(defined.symbol))["ticker"])[-1]
            terms = option.underlying, option.type, float(option.strike), option.ts_expiry // 10**6
            assert terms == (d["base_currency"], d["option_type"], d["strike"], d["expiration_timestamp"])

    assert units == {
        ("option", "1", "BTC", False),
        ("future", "1", "USD", False),
        ("perpetual", "1", "USD", True),
    }


def test_single_messages_of_many_years_decode():
    texts = [line["data"] for line in read_lines(real_capture("more/samples/deribit"))]
    listings = [text for text in texts if '"result":[{' in text and "tick_size" in text]
    events = [event for text in texts for event in decode(text)]
    events += (e for text in listings for e in VENUE.decode_reply("/get_instruments", text, Context({}, {})))

    def of(kind):
        return [event for event in events if isinstance(event, kind)]

    # A taker that sold, and a maker that a buyer hit.
    assert [(e.side, e.size) for e in of(Liquidation)] == [("sell", "1120"), ("sell", "2500")]
    (linear,) = (e for e in of(Option) if e.underlying == "MATIC_USDC")
    assert (linear.strike, linear.bid_price, linear.bid_iv, linear.mark_iv) == ("1.02", None, None, 209.64)
    assert {e.underlying for e in of(Option)} == {"BTC", "ETH", "MATIC_USDC"}
    assert {e.contract_size for e in of(Instrument) if e.type.endswith("_combo")} == {None}
    assert [e.retry for e in of(Refused)] == [True, False, False]
    assert {json.loads(e.text)["method"] for e in of(Reply)} == {"public/test"}
    assert all(e.previous is not None for e in of(BookDiff))


def test_exponents_in_a_book_are_stored_exactly(root):
    script, server = Script("deribit"), Deribit()
    frame = render(server._book("BTC-PERPETUAL", [(1, 2)], [], type="snapshot", timestamp=script.millis))
    script.ws(frame.replace('"new",1,2', '"new",2.2e3,1.5e-4'))

    script.load(root)

    assert list(stored_books(root, "deribit:BTC-PERPETUAL").values()) == [NaiveBook([("2200", "0.00015")])]


@pytest.mark.usefixtures("logged")
def test_a_silent_ticker_ends_trust_in_the_options_figures(root):
    server, found = Deribit(), []

    async def run():
        async with server.running():
            wanted = feed(server, server.working[1], channels=["ticker", "options"])
            async with recording(write_config(root, wanted, quiet_after="35s"), build=False) as recorder:
                await asyncio.sleep(5)
                server.announce(server.working[1])
                for seconds in (5, 40):
                    await asyncio.sleep(seconds)
                    market = recorder.resources.pipeline.market(f"deribit:{server.working[1]}")
                    found.append(market.is_trusted("options"))

    run_skipping(run())

    assert found == [True, False]


@pytest.mark.usefixtures("logged")
async def test_a_running_recorder_gives_the_chain_of_now(root):
    async with Deribit().running() as server:
        config = write_config(root, feed(server, "BTC-*-C", channels=["options"]), quiet_after="6h")
        async with recording(config, build=False) as recorder:
            await until(lambda: server.subscribers("ticker", server.working[1]))
            server.announce(server.working[1])
            await server.delivered()
            await recorder.resources.stamper.validated()
            chain = await asyncio.to_thread(api.open(root).options_at, "deribit:BTC", "now")

    assert [(r["strike"], r["trusted"], r["mark_iv"]) for r in naive.records(chain)] == [(60000, True, 55.5)]


@pytest.mark.usefixtures("logged")
async def test_status_and_doctor_expect_no_channel_that_a_market_cannot_have(root):
    async with Deribit().running() as server:
        config = write_config(root, feed(server, *server.working, channels=["funding", "options"]))
        async with recording(config, build=False) as recorder:
            await until(lambda: all(server.subscribers("ticker", symbol) for symbol in server.working))
            (collector,), counts = recorder.collectors.values(), defaultdict(dict)
            markets = [inspection._market(recorder, collector, s, counts, counts) for s in server.working]

    assert [list(market.channels) for market in markets] == [["funding"], ["options"]]


def test_no_empty_reply_marks_old_or_expired_trades_as_fetched():
    def query(symbol, hours_ago):
        return HistoryQuery(
            symbol, "trades", "ordinary", T0 - hours_ago * HOUR, T0 - (hours_ago - 1) * HOUR, T0
        )

    request = VENUE.history_request(recent := query("BTC-PERPETUAL", 22))
    late = {"result": {"trades": [], "has_more": False}, "usOut": (T0 + 3 * HOUR) // 1000}

    assert "last day" in VENUE.history_request(query("BTC-PERPETUAL", 30))
    assert "expired" in VENUE.history_request(query("BTC-31DEC24-90000-C", 20))
    assert VENUE.history_page(recent, request, json.dumps(late)).complete == (recent.start, recent.start)
