"""Binance COIN-M and Kraken Futures: recorded traffic against a naive rebuild, and sizes that are dollars."""

import json
from collections import Counter, defaultdict
from decimal import Decimal
from types import SimpleNamespace

import pytest

import booktape as library
from booktape.pipeline import Pipeline
from booktape.venues import get_venue
from booktape.venues.kit import Context, Funding, HistoryQuery, Quote, Selection, Ticker
from support import naive
from support.captures import SECOND, T0, Script, read_lines, shared
from support.commands import booktape
from support.naive import NaiveBook
from support.stand_ins import KrakenFutures
from support.stand_ins.base import render

CAPTURES = {
    "binance-coinm": "binance_coinm/alts_20210722",
    "kraken-futures": "kraken_futures/inverse_20210722",
}
MS = T0 // 10**6


def capture(name):
    return shared(f"captures/more/{name}.jsonl.gz")


def book_message(line):
    """The symbol, the number, whether it is a snapshot, bids and asks."""
    match json.loads(line["data"], parse_float=str):
        case {"lastUpdateId": number, "bids": bids, "asks": asks}:
            return line["url"].partition("symbol=")[2].partition("&")[0], number, True, bids, asks
        case {"data": {"e": "depthUpdate"} as d}:
            return d["s"], d["u"], False, d["b"], d["a"]
        case {"feed": "book_snapshot", "product_id": symbol, "seq": number} as d:
            return symbol, number, True, *([(x["price"], x["qty"]) for x in d[s]] for s in ("bids", "asks"))
        case {"feed": "book", "product_id": symbol, "seq": number} as d:
            level = [(d["price"], d["qty"])]
            return symbol, number, False, level * (d["side"] == "buy"), level * (d["side"] == "sell")
    return None


def messages_by_symbol(lines):
    """Each market's snapshot, and the diffs that are newer."""
    messages, found = list(filter(None, map(book_message, lines))), {}
    for symbol, number, is_snapshot, *sides in messages:
        if is_snapshot:
            found[symbol] = [
                (number, *sides),
                *((m[1], *m[3:]) for m in messages if m[0] == symbol and m[1] > number),
            ]
    return found


@pytest.fixture(scope="module", params=CAPTURES)
def imported(request, tmp_path_factory):
    venue, root = request.param, tmp_path_factory.mktemp("inverse") / "data"
    booktape("import", capture(CAPTURES[venue]), "--venue", venue, "--data", root)
    manifest = json.loads(shared("captures/more/MANIFEST.json").read_text())
    counts = manifest[f"{CAPTURES[venue]}.jsonl.gz"]["counts"]
    return SimpleNamespace(venue=venue, root=root, lines=read_lines(capture(CAPTURES[venue])), counts=counts)


def test_a_capture_has_no_false_gap_and_equals_a_naive_rebuild_after_every_message(imported):
    root, counts = imported.root, Counter()
    for symbol, messages in messages_by_symbol(imported.lines).items():
        market, book = f"{imported.venue}:{symbol}", NaiveBook()
        stored = (step for step in naive.steps(root, market) if step.kind in ("snapshot", "delta"))
        step, has_begun = next(stored), False
        for number, bids, asks in messages:
            book.apply(bids, asks)
            # A fetched snapshot is stored together with the diffs that came before its reply.
            has_begun = has_begun or number == step.seq
            if has_begun and (bids or asks):
                assert (step.seq, step.book) == (number, book)
                step = next(stored, None)
        assert step is None
        assert {row["checks"].split(",")[0] for row in naive.intervals(root, market)} == {"sequence"}
        counts.update(book_snapshots=1, snapshot_levels=sum(map(len, messages[0][1:])))

    quality = naive.rows(root, "quality")
    replayed = sum(len(json.loads(x["data"])["trades"]) for x in imported.lines if '"trades":' in x["data"])
    assert dict(counts) == {key: imported.counts[key] for key in counts}
    assert len(naive.rows(root, "trades")) == imported.counts["trades"] + replayed
    assert {row["end_reason"] for row in quality} <= {"continues", "end-of-import"}
    assert not any(row["missing_trades"] for row in quality)
    assert naive.rows(root, "messages") == []


def published(venue, lines):
    """The number and the book of each message that is passed on."""
    seen = []

    def add_book(market, ts, original, ts_event, kind, seq, bids, asks):
        if kind != "invalid":
            book = seen[-1][1].copy() if kind == "delta" else NaiveBook()
            book.apply(bids, asks)
            seen.append((seq, book))

    pipeline = Pipeline(SimpleNamespace(add=lambda *row: None, add_book=add_book))
    for line in lines:
        origin = line["url"] if line["kind"] == "http" else "socket"
        pipeline.feed((line["t"], None, line["kind"], venue, origin, line["data"]))
    return seen


def test_with_a_message_removed_no_book_is_wrong(imported):
    symbol = {"binance-coinm": "BCHUSD_PERP", "kraken-futures": "PI_ETHUSD"}[imported.venue]
    lines = [x for x in imported.lines[:900] if symbol in x["data"] and book_message(x)][:14]
    true, book = {}, NaiveBook()
    for number, bids, asks in messages_by_symbol(lines)[symbol]:
        book.apply(bids, asks)
        true[number] = book.copy()

    lengths = set()
    for removed in range(len(lines)):
        seen = published(imported.venue, lines[:removed] + lines[removed + 1 :])
        assert all(book == true[number] for number, book in seen), f"without line {removed}"
        lengths.add(len(seen))
    assert len(lengths) > 2


def test_sizes_of_inverse_contracts_convert_by_their_dollars(imported):
    symbol, coin, dollars = {
        "binance-coinm": ("ETHUSD_210924", "ETH", 10),
        "kraken-futures": ("FI_XBTUSD_210924", "BTC", 1),
    }[imported.venue]
    tape, market = library.open(imported.root), f"{imported.venue}:{symbol}"
    trades = naive.rows(imported.root, "trades", market)
    values = [float(row["size"]) * dollars for row in trades]

    assert tape.read("trades", market, units="quote")["size"].to_pylist() == values != []
    assert tape.read("trades", market, units="base")["size"].to_pylist() == pytest.approx(
        [value / float(row["price"]) for value, row in zip(values, trades, strict=True)]
    )
    assert market in tape.markets(base=coin, type="future")
    [definition] = naive.rows(imported.root, "instruments", market)
    assert (definition["settle"], definition["status"]) == (coin, "trading")


def decode_samples(venue, name):
    events, lines = defaultdict(list), read_lines(capture(f"samples/{name}"))
    for line in lines:
        context = Context({}, {})
        if '"instruments"' in line["data"]:
            decoded = get_venue(venue).decode_reply("/instruments", line["data"], context)
        else:
            decoded = get_venue(venue).decode(line["data"], context)
        for event in decoded:
            events[type(event).__name__].append(event)
    return events


def test_coin_ms_single_messages_keep_coins_out_of_the_quote_volume_and_usd_m_out_of_its_markets():
    events = decode_samples("binance-coinm", "binance_coinm")

    assert [(t.volume_24h, t.quote_volume_24h) for t in events["Ticker"]] == [(1967607, None)]
    assert [(f.rate, f.ts_funding, f.mark_price) for f in events["Funding"]] == [(None, None, 9501.15723333)]
    assert [trade.symbol for trade in events["Trade"]] == ["BTCUSD_200925"]


def test_a_coin_m_klines_dump_has_contracts_and_no_quote_volume(root, tmp_path):
    (path := tmp_path / "BTCUSD_PERP-1m-2024-12.csv").write_text(
        f"{MS},2,4,1,3,70,{MS + 59_999},0.1,9,1,1,0\n"
    )

    booktape("import", path, "--venue", "binance-coinm", "--data", root)

    [candle] = naive.rows(root / "backfill", "candles")
    assert (candle["volume"], candle["quote_volume"], candle["trade_count"]) == (70, None, 9)


def test_krakens_single_messages_give_steps_liquidations_and_empty_markets():
    events = decode_samples("kraken-futures", "kraken_futures")

    assert [(i.symbol, i.size_step, i.contract_unit, i.settle) for i in events["Instrument"]] == [
        ("PI_XBTUSD", "1", "USD", "BTC"),
        ("PF_ETHUSD", "0.001", "ETH", "USD"),
        ("PF_PEPEUSD", "1000", "PEPE", "USD"),
        ("PF_AAPLXUSD", "0.01", "AAPLx", "USD"),
    ]
    assert [(x.side, x.price, x.size) for x in events["Liquidation"]] == [
        ("sell", "0.1736", "12000"),
        ("buy", "231.6", "250"),
    ]
    new = [event for events in events.values() for event in events if event.symbol == "PF_SUIUSD"]
    assert [type(event) for event in new] == [Quote, Ticker]
    assert new[0].bid_price is new[0].ask_size is new[1].last is None
    assert events["Funding"][0] == Funding(
        "PI_LTCUSD", 1554076800695 * 10**6, "estimate", 1.04908704166667e-4, 1554091200 * SECOND, 60.38, 60.31
    )


def test_kraken_stores_exponents_exactly_and_a_replayed_liquidation_once(root):
    script, about = Script("kraken-futures"), {"product_id": "PF_PEPEUSD", "timestamp": MS, "time": MS}
    levels = {"bids": [{"price": 1.2e-5, "qty": 3e16 / 1e4}, {"price": 1e-5, "qty": 0}], "asks": []}
    script.ws({"feed": "book_snapshot", "seq": 1, **about, **levels})
    script.ws({"feed": "book", "seq": 2, "side": "sell", "price": 1.25e-5, "qty": 5, **about})
    trades = [
        {
            "feed": "trade",
            "uid": kind,
            "seq": number,
            "type": kind,
            "side": "sell",
            "price": 1e-5,
            "qty": 3,
            **about,
        }
        for number, kind in enumerate(["liquidation", "block"], 1)
    ]
    script.ws(trades[0])
    script.ws({"feed": "trade_snapshot", "trades": trades[::-1], **about})

    script.load(root)

    books = [step.book.copy() for step in naive.steps(root, "kraken-futures:PF_PEPEUSD") if step.book]
    assert books[-1] == NaiveBook([("0.000012", 3 * 10**12)], [("0.0000125", 5)])
    assert [row["type"] for row in naive.rows(root, "trades")] == ["ordinary", "off-book"]
    assert [(row["side"], row["price"]) for row in naive.rows(root, "liquidations")] == [
        ("sell", Decimal("1e-5"))
    ]


@pytest.mark.parametrize("channels", [("funding", "liquidations"), KrakenFutures.channels[1:]])
def test_krakens_channels_that_share_a_feed_subscribe_to_it_once(channels):
    venue = get_venue("kraken-futures")
    topics = list(venue.topics("PF_XBTUSD", Selection(channels, (), None, False, {})))

    assert [json.loads(text)["feed"] for text in venue.requests(topics, True)] == ["trade", "ticker"]


def test_krakens_candles_go_on_after_a_page_that_is_cut_short():
    venue, server, opens = get_venue("kraken-futures"), KrakenFutures(), []
    server.most_candles = 4
    query = HistoryQuery("PF_BTCUSD", "candles", "1m", T0, T0 + 600 * SECOND, T0 + 900 * SECOND)
    request = venue.history_request(query)
    while request:
        path, _, asked = request.path.partition("?")
        reply = server.rest(path, dict(pair.split("=") for pair in asked.split("&")))[1]
        page = venue.history_page(query, request, render(reply))
        opens += [candle.ts_open for candle in page.events if candle.ts_open < page.complete[1]]
        request = page.next

    assert opens == list(range(query.start, query.end, 60 * SECOND))
