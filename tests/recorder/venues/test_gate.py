"""Gate's recorded traffic against a naive rebuild, and what the conformance suite does not reach."""

import json
from collections import Counter, defaultdict
from decimal import Decimal
from urllib.parse import parse_qsl, urlsplit

import pytest

from booktape.pipeline import Pipeline
from booktape.venues import get_venue
from booktape.venues.kit import Closing, Context, HistoryQuery, Topic
from support import naive
from support.captures import Script, expected_counts, read_lines, real_capture
from support.commands import booktape
from support.naive import NaiveBook
from support.stand_ins import GateFutures, GateSpot
from support.stand_ins.base import millis, render
from support.stand_ins.past import DAY, HOUR, MINUTE

CAPTURES = {"more/gate_spot/alts_20210422": "gate-spot", "more/gate_futures/alts_20230524": "gate-futures"}
MS = 10**6


def exact(levels):
    pairs = ((level["p"], level["s"]) if isinstance(level, dict) else level for level in levels)
    return [(Decimal(price), Decimal(size)) for price, size in pairs]


def diffs_in(lines):
    frames = {i: json.loads(line["data"]) for i, line in enumerate(lines) if line["kind"] == "ws"}
    return {i: f["result"] for i, f in frames.items() if f["event"] == "update" and "U" in f["result"]}


def rebuild(lines, counts):
    """Each book that Gate's recipe gives, by symbol and number."""
    true, diffs = defaultdict(dict), diffs_in(lines).values()
    for line in lines:
        if line["kind"] == "http" and "/order_book" in line["url"]:
            asked, reply = dict(parse_qsl(urlsplit(line["url"]).query)), json.loads(line["data"])
            symbol = asked.get("contract") or asked["currency_pair"]
            book = NaiveBook(exact(reply["bids"]), exact(reply["asks"]))
            true[symbol][reply["id"]] = book.copy()
            counts.update(book_snapshots=1, snapshot_levels=len(book.bids) + len(book.asks))
            for d in diffs:
                if d["s"] == symbol and d["u"] > reply["id"]:
                    book.apply(exact(d["b"]), exact(d["a"]))
                    true[symbol][d["u"]] = book.copy()
                    counts.update(book_updates=1)
    return true


@pytest.mark.parametrize("name", CAPTURES)
def test_a_capture_has_no_false_gap_and_equals_a_naive_rebuild_after_every_message(root, name):
    venue, expected, counts = CAPTURES[name], expected_counts(name), Counter()
    true = rebuild(read_lines(real_capture(name)), counts)

    booktape("import", real_capture(name), "--venue", venue, "--data", root)

    assert dict(counts) == {key: expected[key] for key in counts}
    joined = 0
    for symbol, books in true.items():
        stored = [
            step.book.copy() for step in naive.steps(root, f"{venue}:{symbol}") if step.book is not None
        ]
        # Diffs that came before the snapshot's reply are part of the first stored book.
        assert stored == list(books.values())[len(books) - len(stored) :], symbol
        joined += bool(stored)
    assert joined >= expected["snapshots_bridged"]
    quality = naive.rows(root, "quality")
    assert {row["end_reason"] for row in quality} <= {"continues", "end-of-import"}
    assert {row["checks"] for row in quality if row["channel"] == "book"} == {"sequence"}
    assert len(naive.rows(root, "trades")) == expected["trades"]
    assert naive.rows(root, "messages") == []


class Checked:
    """Stands in for the Parquet writer, and compares each book that it is given."""

    def __init__(self, true):
        self.true, self.books, self.wrong, self.count = true, {}, [], 0

    def add(self, table, market, ts, original, event):
        pass

    def add_book(self, market, ts, original, ts_event, kind, seq, bids, asks):
        if kind != "invalid":
            book = self.books[market] = self.books[market] if kind == "delta" else NaiveBook([], [])
            book.apply(exact(bids), exact(asks))
            self.count += 1
            self.wrong += [(market, seq)] * (book != self.true[market.partition(":")[2]][seq])


@pytest.mark.parametrize("name", CAPTURES)
def test_with_a_message_removed_no_book_is_wrong(name):
    lines = [
        line for line in read_lines(real_capture(name)) if "order_book" in line["url"] + line["data"][:99]
    ]
    true, diffs, published = rebuild(lines, Counter()), list(diffs_in(lines)), set()
    # The first diffs decide how a snapshot is joined.
    for removed in [*diffs[:4], *diffs[4 :: len(diffs) // 4]]:
        pipeline = Pipeline(checked := Checked(true))
        for index, line in enumerate(lines):
            if index != removed:
                origin = line["url"] if line["kind"] == "http" else "socket"
                pipeline.feed((line["t"], None, line["kind"], CAPTURES[name], origin, line["data"]))
        assert checked.wrong == [], f"without line {removed}"
        published.add(checked.count)
    assert max(published) - min(published) > 1


def decode(venue, frame):
    return get_venue(venue).decode(render(frame), Context({}, {}))


def test_obu_follows_diffs_without_sides_and_a_later_whole_book(root):
    script = Script("gate-futures")
    for fields in (
        {"u": 10, "full": True, "b": [["99", "1.5"]], "a": [["101", "2"]]},
        {"U": 11, "u": 15},
        {"U": 16, "u": 16, "a": [["100", "0.1"]]},
        {"u": 30, "full": True, "b": [["98", "1"]], "a": [["102", "2"]]},
    ):
        result = {"t": script.millis, "s": "ob.ETH_USDT.50", **fields}
        script.ws({"channel": "futures.obu", "event": "update", "result": result})
    script.load(root)

    books = [step.book.copy() for step in naive.steps(root, "gate-futures:ETH_USDT") if step.book]
    assert books[-2].asks == {100: Decimal("0.1"), 101: 2}
    assert books[-1] == NaiveBook([(98, 1)], [(102, 2)])
    assert naive.end_reasons(root, "gate-futures:ETH_USDT") == ["sequence-gap", "end-of-import"]


@pytest.mark.parametrize(
    ("payload", "stated", "limit", "depth"),
    [
        (["100ms", "50"], {}, 100, 50),
        (["20ms"], {}, 100, 20),
        (None, {"l": "20"}, 50, 20),
        (["100ms"], {}, 100, 100),
        (["100ms", "20"], {}, 10, 10),
    ],
)
def test_a_rest_book_is_cut_to_the_levels_that_the_diffs_follow(root, payload, stated, limit, depth):
    script, channel = Script("gate-futures"), "futures.order_book_update"
    if payload:
        script.add("sent", {"channel": channel, "event": "subscribe", "payload": ["ETH_USDT", *payload]})

    def diff(number):
        result = {"t": script.millis, "s": "ETH_USDT", "U": number, "u": number, **stated}
        script.ws({"channel": channel, "event": "update", "result": result | {"b": [["500", str(number)]]}})

    diff(10)
    bids, asks = ([[str(best + step * n), "1"] for n in range(limit)] for best, step in ((500, -1), (501, 1)))
    url = f"https://api.gateio.ws/api/v4/futures/usdt/order_book?contract=ETH_USDT&limit={limit}&with_id=true"
    script.http(url, {"id": 10, "bids": bids, "asks": asks})
    diff(11)
    script.load(root)

    books = [step.book.copy() for step in naive.steps(root, "gate-futures:ETH_USDT") if step.book]
    assert [(len(book.bids), len(book.asks)) for book in books] == [(depth, depth)] * 2


def test_a_contract_is_of_coins_unless_it_is_inverse():
    server, venue = GateFutures(), get_venue("gate-futures")
    listing = render([server.listed_as(symbol) for symbol in ("BTC_USDT", "BTC_USD", "BTC_USD1")])

    listed = venue.decode_reply("/api/v4/futures/usdt/contracts", listing, Context({}, {}))

    assert [(i.base, i.settle, i.contract_size, i.contract_unit) for i in listed] == [
        ("BTC", "USDT", "0.0001", "BTC"),
        ("BTC", "BTC", "1", "USD"),
        ("BTC", "USD1", "0.0001", "BTC"),
    ]


@pytest.mark.parametrize("base", ["ws://host/v4/ws", "ws://host/v4/ws/", "ws://host/v4/ws/usdt"])
def test_a_contract_goes_to_the_socket_of_its_settlement_asset(base):
    assert (
        get_venue("gate-futures").url(base, [Topic("", "book", "BTC_USD", "/btc")]) == "ws://host/v4/ws/btc"
    )


def test_a_notice_of_an_upgrade_moves_the_connection():
    assert decode("gate-futures", GateFutures().push("system", {"type": "upgrade"})) == (Closing(),)


def test_a_takeover_is_off_book_and_mark_price_candles_are_not_a_markets():
    server = GateFutures()
    takeover = server.fill("BTC_USDT", server.past.fill("BTC_USDT", 1)) | {"is_internal": True}

    [trade] = decode("gate-futures", server.push("trades", [takeover]))
    [kept] = decode("gate-futures", server.push("candlesticks", [server.candle("mark_BTC_USDT")]))

    assert (trade.type, kept.reason) == ("off-book", "unrecognised")


def test_every_real_message_of_futures_decodes():
    venue, lines = get_venue("gate-futures"), read_lines(real_capture("more/samples/gate_futures"))

    events = [event for line in lines for event in venue.decode(line["data"], Context({}, {}))]

    assert {event.channel for event in events if getattr(event, "reason", "") == "unrecognised"} == {
        "futures.order_book"
    }


def pages(server, query):
    venue, server.rounds = get_venue(server.venue), False
    request = venue.history_request(query)
    while request is not None:
        url = urlsplit(request.path)
        status, body = server.rest(url.path, dict(parse_qsl(url.query)))
        assert status == 200, body
        yield (page := venue.history_page(query, request, render(body)))
        request = page.next


@pytest.mark.parametrize("kind", [GateSpot, GateFutures])
def test_a_second_with_more_trades_than_a_page_is_fetched_whole(kind, monkeypatch):
    monkeypatch.setattr("booktape.venues.gate._PAGE", 20)
    server, second = kind(), millis() // HOUR * HOUR - HOUR
    server.past.invent("BTC_USDT", 1, second - 2 * MINUTE, second - MINUTE)
    wanted = server.past.invent("BTC_USDT", 70, second, second + 1000)
    query = HistoryQuery("BTC_USDT", "trades", "ordinary", second * MS, (second + MINUTE) * MS, millis() * MS)

    found = list(pages(server, query))

    assert {trade.trade_id for page in found for trade in page.events} >= set(map(server.trade_id, wanted))
    assert found[-1].complete == (query.start, query.end)


def test_candles_that_gate_would_refuse_are_not_asked_for(monkeypatch):
    monkeypatch.setattr("booktape.venues.gate._PAGE", 200)
    now = millis() // MINUTE * MINUTE
    query = HistoryQuery(
        "BTC_USDT", "candles", "1m", (now - 8 * DAY) * MS, (now - 9900 * MINUTE) * MS, now * MS
    )

    [page] = pages(GateSpot(), query)

    assert (len(page.events), page.complete[1]) == (90, query.end)
    assert "10,000" in page.shortfall


def test_a_capture_of_the_other_feed_is_refused(root):
    name = "more/gate_futures/alts_20230524"
    result = booktape("import", real_capture(name), "--venue", "gate-spot", "--data", root, code=1)

    assert "--venue gate-futures" in result.stderr
