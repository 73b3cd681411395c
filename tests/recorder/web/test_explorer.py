"""What the explorer's page is told, compared with naive readers. test_explorer_page.py has the page."""

import csv
import io
import random
import shutil
import socket
import threading
from base64 import b64decode
from bisect import bisect_right
from contextlib import contextmanager
from decimal import Decimal
from itertools import pairwise

import httpx
import numpy as np
import pytest

import booktape
from booktape.tape.time_input import parse_time
from booktape.web.charts import chart_data, heatmap
from booktape.web.charts.summaries import MessageReader, RowGroupRange, RowGroupSummary, SummaryCache
from booktape.web.explorer import gaps, routes
from booktape.web.routes import serving_data
from booktape_book.events import Reason
from booktape_book.times import DAY
from booktape_storage.reading.store import Store
from support import naive
from support.captures import SECOND, T0, BinanceScript
from support.commands import booktape as command
from support.commands import wait_until
from support.oracle import Oracle
from support.running import running_recorder
from support.stormy import MARKET


class Explorer:
    def __init__(self, http):
        self.http = http

    def get(self, route, code=200, **query):
        query = query if route in ("markets", "health") else {"market": MARKET, **query}
        reply = self.http.get(f"/explorer/{route}", params=query)
        assert reply.status_code == code, reply.text
        return reply.json()

    def chart(self, start, end, **query):
        """With all its detail."""
        while (chart := self.get("chart", start=start, end=end, **{"columns": 60, **query}))["unread"]:
            pass
        return chart


@contextmanager
def exploring(*roots):
    with serving_data(Store(roots), ("127.0.0.1", 0), 1) as url:
        with httpx.Client(base_url=url, verify=False, timeout=60) as http:
            yield Explorer(http)


@pytest.fixture(scope="module")
def explorer(stormy_root):
    with exploring(stormy_root) as explorer:
        yield explorer


@pytest.fixture(scope="module")
def oracle(stormy_root):
    return Oracle(stormy_root, MARKET)


def edges_of(chart):
    return [parse_time(chart["start"]) + n * chart["step"] for n in range(chart["columns"] + 1)]


def cells_of(chart):
    """By column, and then by band from the lowest."""
    cells = np.frombuffer(b64decode(chart["heatmap"]["cells"]), np.uint8)
    return cells.reshape(-1, chart["columns"])[::-1].T


def spans(marks, *kinds):
    return [(parse_time(mark["start"]), parse_time(mark["end"])) for mark in marks if mark["kind"] in kinds]


def gap_starts(oracle):
    return [ts for ts in oracle.edges() if oracle.trusts(ts - 1) and not oracle.trusts(ts)]


def assert_true_chart(chart, oracle):
    edges, changes = edges_of(chart), oracle.edges()
    firsts = [
        next(filter(oracle.trusts, [start, *(ts for ts in changes if start < ts < end)]), start)
        for start, end in pairwise(edges)
    ]
    books, bands = oracle.books(firsts), chart["heatmap"]
    if bands is None:
        assert not any(books.values())
        return
    limits = np.linspace(bands["low"], bands["high"], bands["bands"] + 1).tolist()
    for ts, cells in zip(firsts, cells_of(chart), strict=True):
        if (book := books[ts]) is None:
            assert (cells == heatmap.NOT_DRAWN).all()
            continue
        low, high = book.terms["known_min_bid"] or 0, book.terms["known_max_ask"] or 10**9
        held = {
            bisect_right(limits, price) - 1: ramp
            for ramp, side in ((heatmap.BIDS, book.bids), (heatmap.ASKS, book.asks))
            for price, _ in side
        }
        for band, cell in enumerate(cells.tolist()):
            ramp = cell if cell < heatmap.BIDS else cell - (cell - heatmap.BIDS) % heatmap.SHADES
            is_known = low <= (limits[band] + limits[band + 1]) / 2 <= high
            assert ramp == (held.get(band, heatmap.EMPTY) if is_known else heatmap.UNKNOWN), (ts, band)


def test_every_zoom_shows_true_books_and_marks_all_that_is_not_trusted(explorer, oracle):
    dice, first, last = random.Random(1), oracle.messages[0], oracle.messages[-1]
    views = [(first - 30 * DAY, last + DAY), (first, last + 1)]
    for length in (40 * SECOND, 9 * SECOND, SECOND, SECOND // 20, 1000, 25 * SECOND, 3 * SECOND):
        views += [(ts - length // 2, ts + length // 2) for ts in dice.sample(oracle.edges(), 2)]
    kinds = set()
    for start, end in views:
        chart = explorer.chart(start, end, low=70, high=130)
        edges = edges_of(chart)
        assert edges[0] <= start and end <= edges[-1] and chart["columns"] <= 62
        assert_true_chart(chart, oracle)

        instants = [ts for ts in [edges[0], *oracle.edges()] if edges[0] <= ts < edges[-1]]
        covered, partial = spans(chart["marks"], "gap", "outside"), spans(chart["marks"], "partial")
        for ts, book in oracle.books(instants, depth=1).items():
            assert any(a <= ts < b for a, b in covered) == (book is None)
            assert any(a <= ts < b for a, b in partial) == bool(book and book.terms["partial"])
        for name in ("bid", "ask", "spread", "latency"):
            for run in chart[name]["runs"] if chart[name] else ():
                first_edge, last_edge = edges[int(run[0][0]) + 1], edges[int(run[-1][0])]
                assert not any(first_edge <= gap < last_edge for gap, _ in covered), "a line crosses a gap"
        kinds |= {mark["kind"] for mark in chart["marks"]}
    assert kinds >= {"gap", "partial", "outside"}


def test_lines_messages_and_volume_are_those_of_the_files(explorer, oracle, stormy_root):
    chart = explorer.chart(oracle.messages[0], oracle.messages[-1] + 1)
    edges, trades = edges_of(chart), naive.rows(stormy_root, "trades")
    bids = {int(column): (low, high) for run in chart["bid"]["runs"] for column, low, _, high in run}
    books = oracle.books([*edges, *oracle.messages], depth=1)

    for column, (start, end) in enumerate(pairwise(edges)):
        inside = {ts: book for ts, book in books.items() if start <= ts < end and book}
        best = [book.bids[0][0] for book in inside.values() if book.bids and not book.terms["partial"]]
        assert bids.get(column) == ((min(best), max(best)) if best else None)
        assert chart["messages"][column] == len(inside.keys() & oracle.messages)
        for side in ("buy", "sell"):
            sizes = [float(t["size"]) for t in trades if start <= t["ts_recv"] < end and t["side"] == side]
            found = [t for t in chart["trades"] if (t["column"], t["side"]) == (column, side)]
            assert sum(t["size"] for t in found) == pytest.approx(sum(sizes))
            assert sum(t["count"] for t in found) == len(sizes)
    assert "missing-trades (3)" in {mark["cause"] for mark in chart["trade_marks"]}


def test_a_hurried_chart_is_coarse_and_asking_again_completes_it(stormy_root, oracle, monkeypatch):
    view = {"start": oracle.messages[0], "end": oracle.messages[-1], "columns": 60, "low": 70, "high": 130}
    with exploring(stormy_root) as explorer:
        whole = explorer.chart(**view)
    monkeypatch.setattr(routes, "FIRST_READ", 0)
    with exploring(stormy_root) as fresh:
        answers = [fresh.get("chart", **view) for _ in range(4)]
        monkeypatch.undo()
        assert fresh.chart(**view) == whole

    unread = [answer["unread"] for answer in answers]
    assert unread[0] > 20 and unread == list(range(unread[0], unread[0] - 4, -1))
    untrusted = (cells_of(whole) == heatmap.NOT_DRAWN).all(axis=1)
    assert untrusted.any() and (cells_of(answers[-1])[untrusted] == heatmap.NOT_DRAWN).all()
    assert answers[0]["marks"] == whole["marks"]


def test_a_sample_says_so_and_its_books_are_true(stormy_root, oracle, monkeypatch):
    monkeypatch.setattr(chart_data, "MESSAGES_READ_WHOLE", 3)
    with exploring(stormy_root) as explorer:
        chart = explorer.chart(oracle.messages[0], oracle.messages[-1], columns=8, low=70, high=130)

    assert chart["sampled"] == ["book"]
    assert_true_chart(chart, oracle)


def test_a_revocation_reaches_charts_that_were_cached(root, tmp_path):
    script = BinanceScript()
    start = script.start()
    script.diff(2, [(100, 2)], at=T0 + 5 * SECOND)
    script.diff(3, [(100, 3)], at=T0 + 25 * SECOND)
    script.snapshot(3, [(100, 9)], [(101, 1)], at=T0 + 35 * SECOND)
    script.load(root, "--segment", "10s")
    held = (revoking := naive.files(root, "quality")[-1]).rename(tmp_path / "held")

    with exploring(root) as explorer:
        before = explorer.chart(start + SECOND, start + 9 * SECOND)
        held.rename(revoking)
        after = explorer.chart(start + SECOND, start + 9 * SECOND)

    assert before["heatmap"] and before["bid"] and not before["marks"]
    assert [after["heatmap"], after["bid"], after["latency"]] == [None] * 3
    assert [mark["cause"] for mark in after["marks"]] == ["cross-check-failed"]


def test_a_chart_that_grew_with_a_recorder_equals_one_that_is_read_afresh(root, monkeypatch):
    with running_recorder(root, monkeypatch, symbols="A") as running, exploring(root) as explorer:
        start = parse_time(explorer.get("market", market="binance:A")["latest"]["start"])
        view = {"market": "binance:A", "start": start, "end": start + 4 * SECOND, "columns": 400}
        view |= {"low": 95, "high": 105}  # Trades go on while the book is down, and would move fitted prices.
        counts = []
        for _ in range(3):
            counts.append(sum(explorer.get("chart", **view)["messages"]))
            running.moves_on()
        running.keep_books_down()
        wait_until(lambda: explorer.get("moment", market="binance:A", at="now")["gap"])
        with exploring(root) as fresh:
            grown, read = explorer.chart(**view), fresh.chart(**view)

    assert counts == sorted(counts) and grown["heatmap"]
    assert [grown[name] for name in ("heatmap", "messages")] == [read["heatmap"], read["messages"]]


def test_an_archive_on_s3_shows_what_the_folder_does(recording, root, bucket):
    command("archive", shutil.copytree(recording.root, root), bucket)
    answers = []
    for location in (root, bucket):
        with exploring(location) as explorer:
            chart = explorer.chart(recording.start, recording.end)
            moment = explorer.get("moment", at=recording.start, step=150)
            answers.append([chart["heatmap"], chart["marks"], chart["trades"], moment])

    assert answers[0] == answers[1] and all(answers[0])


def test_a_fill_that_was_recorded_twice_counts_once(root):
    script = BinanceScript()
    start = script.start()
    for number in (1, 2, 3):
        script.trade(number, size=2)
    fill = {"a": 1, "f": 2, "l": 2, "p": "100", "q": "2", "T": script.millis - 200, "m": False}
    script.ws({"e": "aggTrade", "E": script.millis, "s": "BTCUSDT", **fill})
    script.load(root)

    with exploring(root) as explorer:
        trades = explorer.chart(start, script.now + 1)["trades"]
    assert len(naive.rows(root, "trades")) == 4 and sum(each["size"] for each in trades) == 6


@pytest.mark.parametrize("channel", ["trades", "quotes"])
def test_a_market_without_a_book_shows_what_it_has(root, channel):
    script = BinanceScript()
    add = (
        script.trade
        if channel == "trades"
        else lambda number, price: script.quote(number, (price, 1), (110, 1))
    )
    times = [add(number, 100 + number) for number in (1, 2, 3)]
    script.load(root)

    with exploring(root) as explorer:
        chart, moment = explorer.chart(times[0], times[-1] + 1), explorer.get("moment", at=times[0], step=2)
    prices = [t["price"] for t in chart["trades"]] or [point[3] for point in chart["bid"]["runs"][0]]
    assert (chart["channel"], chart["heatmap"], set(prices)) == (channel, None, {101, 102, 103})
    assert (parse_time(moment["at"]), moment["book"], moment["gap"]) == (times[-1], None, None)


def test_steps_stop_at_every_trusted_message_and_at_every_gap(explorer, oracle):
    stops = sorted({*filter(oracle.trusts, oracle.messages), *gap_starts(oracle)})

    def stepped(ts, count):
        return parse_time(explorer.get("moment", at=ts, step=count, depth=1)["at"])

    places = [0, *(stops.index(ts) - 1 for ts in gap_starts(oracle)[:-1]), *range(5, len(stops), 37)]
    for place in places:
        for count in (1, 2, -1, 45, -45):
            assert stepped(stops[place], count) == stops[min(max(place + count, 0), len(stops) - 1)]
    assert [stepped(1 + T0, 1), stepped(T0 + DAY, -1)] == [stops[0], stops[-1]]


def test_a_step_stops_at_a_gap_that_starts_long_after_the_last_stored_message(root):
    script = BinanceScript()
    script.start()
    stored, proved = script.diff(2, [(99, 1)]), script.diff(3, at=T0 + 8 * SECOND)
    healed = script.start(number=9, at=T0 + 25 * SECOND)
    script.load(root, "--segment", "10s")

    with exploring(root) as explorer:
        stops = [explorer.get("moment", at=at, step=count)["at"] for at, count in ((stored, 1), (healed, -1))]
    assert list(map(parse_time, stops)) == [proved + 1] * 2


def test_a_line_ends_where_its_side_of_the_book_is_empty(root):
    script = BinanceScript(step=10 * SECOND)
    start = script.start()
    emptied, filled, end = script.diff(2, [(100, 0)]), script.diff(3, [(99, 1)]), script.diff(4, [(99, 2)])
    script.load(root)

    with exploring(root) as explorer:
        chart = explorer.chart(start, end)
    edges = edges_of(chart)
    for name in ("bid", "spread"):
        before, after = ([edges[int(point[0])] for point in run] for run in chart[name]["runs"])
        assert before[-1] <= emptied and after[0] > filled - chart["step"]
    assert len(chart["ask"]["runs"]) == 1


@pytest.mark.parametrize("table", ["trades", "book"])
def test_a_missing_file_is_an_error_and_not_a_quiet_time(recording, root, table):
    shutil.copytree(recording.root, root)
    naive.files(root, table)[1].unlink()
    before = recording.start + 9 * SECOND

    with exploring(root) as explorer:
        errors = [explorer.get("chart", 500, start=recording.start, end=recording.end)["error"]]
        errors.append(explorer.get("moment", 500, at=before, step=20 if table == "book" else 0)["error"])
    assert all("is missing" in error for error in errors)


def test_a_moment_has_the_exact_book_and_the_nearest_trades(explorer, oracle, stormy_root):
    trades = [(row["ts_recv"], row["price"], row["size"]) for row in naive.rows(stormy_root, "trades")]
    for ts, book in oracle.books(oracle.edges()[::4]).items():
        moment = explorer.get("moment", at=ts)
        assert (moment["book"] is None, moment["gap"] is None) == (book is None, book is not None)
        for side, bound in (("bids", "known_min_bid"), ("asks", "known_max_ask")) if book else ():
            levels, limit = getattr(book, side), book.terms[bound]
            assert [tuple(map(Decimal, level)) for level in moment["book"][side]] == levels
            beyond = [p for p, _ in levels if limit and (p < limit if side == "bids" else p > limit)]
            assert moment["book"][f"known_{side}"] == len(levels) - len(beyond)
        before, after = (
            [(parse_time(each["at"]), Decimal(each["price"]), Decimal(each["size"])) for each in moment[name]]
            for name in ("trades_before", "trades_after")
        )
        assert before == [trade for trade in trades if trade[0] <= ts][::-1][:8]
        assert after == [trade for trade in trades if trade[0] > ts][:8]


def test_jumps_visit_every_gap_in_both_directions(explorer, oracle):
    def visited(direction, at):
        found = []
        while gap := explorer.get("gap", at=at, direction=direction):
            found.append((at := parse_time(gap["start"]), gap["channel"], gap["cause"], gap["explanation"]))
        return found

    forward = visited("next", T0 - DAY)
    assert visited("previous", T0 + DAY) == forward[::-1]
    assert [ts for ts, channel, *_ in forward if channel == "book"] == gap_starts(oracle)[:-1]
    assert {cause for *_, cause, _ in forward} == {"sequence-gap", "cross-check-failed", "missing-trades (3)"}
    assert all(explanation for *_, explanation in forward)


def test_every_cause_of_a_gap_is_explained():
    assert set(Reason) - set(gaps.EXPLANATIONS) == {Reason.CONTINUES}


def test_trades_that_only_came_out_of_order_are_not_called_missing(root):
    script = BinanceScript()
    start = script.start()
    for number in (1, 2, 4, 3, 5):
        script.trade(number)
    script.diff(2)
    script.load(root)

    with exploring(root) as explorer:
        gap = explorer.get("gap", at=start, direction="next")
        [mark] = (mark for mark in explorer.chart(start, script.now)["trade_marks"] if mark["kind"] == "gap")
    assert gap["cause"] == mark["cause"] == "trades out of order, none missing"
    assert gap["explanation"] == mark["explanation"] and "came later" in mark["explanation"]


def test_trades_from_before_and_after_the_book_have_their_gaps(root):
    script = BinanceScript()
    before = [script.trade(number) for number in (1, 2, 5, 6)]
    first, last = script.start(), script.diff(2)
    after = [script.trade(number) for number in (7, 9, 10)]
    script.load(root)

    with exploring(root) as explorer:
        chart = explorer.chart(before[0] - SECOND, after[-1] + SECOND)
        found = [explorer.get("gap", at=at, direction="next")["start"] for at in (before[0], first)]
    start, *_, end = edges_of(chart)
    assert spans(chart["marks"], "outside") == [(start, first), (last + 1, end)]
    assert spans(chart["trade_marks"], "outside") == [(start, before[0]), (after[-1] + 1, end)]
    assert spans(chart["trade_marks"], "gap") == [(before[1] + 1, before[2]), (after[0] + 1, after[1])]
    assert list(map(parse_time, found)) == [before[1] + 1, after[0] + 1]


def test_coverage_by_day_is_that_of_quality_and_a_lost_day_shows(stormy_root, root):
    script = BinanceScript("LATER", start=T0 + 3 * DAY)
    script.start()
    script.diff(2, [(99, 1)])
    script.load(root)
    measured = booktape.open(stormy_root).quality().sort_by("date").to_pylist()

    with exploring(stormy_root, root) as explorer:
        listing = explorer.get("markets")
        (found,) = explorer.get("coverage", start="2024-12-31", end="2025-01-04")
        (second_day,) = explorer.get("coverage", start="2025-01-01", end="2025-01-02")
        naive.files(root, "quality")[0].write_bytes(b"damaged")
        (damaged,) = explorer.get("coverage", market=script.market, start="2025-01-03", end="2025-01-04")

    assert listing["markets"] == [MARKET, script.market]
    assert listing["dates"] == {"2024-12-31": 1, "2025-01-01": 1, "2025-01-02": 0, "2025-01-03": 1}
    shares = [[(d["date"], d["coverage"], d["usable"]) for d in days] for days in (found["days"], measured)]
    assert shares[0] == shares[1] and second_day["days"] == found["days"][1:]
    assert "is damaged" in damaged["error"]


def test_downloads_are_what_the_readers_give(explorer, stormy_root, oracle):
    tape, (start, end) = booktape.open(stormy_root), (oracle.messages[20], oracle.messages[-20])
    for query, table, column in (
        ({"what": "trades"}, tape.read("trades", MARKET, start, end), "price"),
        ({"every": "update", "depth": 3}, tape.snapshots(MARKET, start, end, every="update"), "ask_size_2"),
        ({"every": "1s", "depth": 3}, tape.snapshots(MARKET, start, end), "bid_price_0"),
    ):
        reply = explorer.http.get(
            "/explorer/download", params={"market": MARKET, "start": start, "end": end, **query}
        )
        rows = list(csv.DictReader(io.StringIO(reply.text)))
        assert [Decimal(row[column]) if row[column] else None for row in rows] == table[column].to_pylist()
        assert [parse_time(row[table.column_names[0]]) for row in rows] == naive.values(table[0])
        assert rows and reply.headers["Content-Disposition"].startswith(
            'attachment; filename="binance_BTCUSDT_'
        )


def test_a_download_that_meets_damage_fails_instead_of_ending_early(recording, root, monkeypatch):
    shutil.copytree(recording.root, root)
    naive.files(root, "trades")[-2].write_bytes(b"damaged")
    monkeypatch.setattr("booktape.exports.spooling._BATCH_BYTES", 1)

    with exploring(root) as explorer, pytest.raises(httpx.TransportError):
        explorer.get("download", start=recording.start, end=recording.end, what="trades")


def test_a_request_that_was_cancelled_stops_reading(stormy_root, oracle, monkeypatch):
    connections, reads, read = [], [], MessageReader.read
    create, ended = routes._RequestStore.__init__, threading.Event()

    def remember(self, store, connection):
        connections.append(connection)
        create(self, store, connection)

    def hang_up(self, *args):
        reads.append(summary := read(self, *args))
        client.close()
        wait_until(lambda: connections[0].has_hung_up)
        ended.set()
        return summary

    monkeypatch.setattr(routes._RequestStore, "__init__", remember)
    monkeypatch.setattr(MessageReader, "read", hang_up)
    monkeypatch.setattr(routes, "FIRST_READ", 600)
    with exploring(stormy_root) as explorer:
        with socket.create_connection(("127.0.0.1", explorer.http.base_url.port)) as client:
            target = f"/explorer/chart?market={MARKET}&start={oracle.messages[0]}&end={oracle.messages[-1]}"
            client.sendall(f"GET {target} HTTP/1.1\r\n\r\n".encode())
            assert ended.wait(60)
    assert len(reads) == 1


def test_the_cache_keeps_to_its_limit_and_drops_what_was_used_longest_ago():
    cache = SummaryCache(35_000)
    for key in "abcad":
        if cache.get(key) is None:
            cache.put(
                RowGroupSummary(
                    RowGroupRange(0, 1, key, 0), 1, [], points={"bid": [np.zeros(10_000, np.uint8)]}
                )
            )

    assert [key for key in "abcd" if cache.get(key)] == ["a", "c", "d"]


def test_a_browser_gets_the_page_and_a_program_the_routes(explorer):
    page = explorer.http.get("/", headers={"Accept": "text/html,*/*;q=0.8"})

    assert page.text.startswith("<!doctype html>") and "/markets" in explorer.http.get("/").json()["routes"]
    policy = page.headers["Content-Security-Policy"]
    assert policy.startswith("default-src 'none'") and "unsafe" not in policy and "*" not in policy
    for name in ("nothing.js", "..%2Froutes.py"):
        assert explorer.http.get(f"/explorer/static/{name}").status_code == 404


@pytest.mark.parametrize("path", ["/", "/explorer/markets", "/explorer/static/main.js", "/explorer/download"])
def test_it_is_read_only_and_closed_to_other_pages(explorer, path):
    for headers in (
        {"Origin": "http://other.example"},
        {"Host": "other.example"},
        {"Sec-Fetch-Site": "cross-site"},
    ):
        assert explorer.http.get(path, headers={"Accept": "text/html", **headers}).status_code == 403
    assert explorer.http.post(path).status_code == 405


def test_bad_questions_are_refused_with_the_reason(explorer):
    view = {"start": T0, "end": T0 + SECOND}
    for route, code, query, words in [
        ("market", 404, {"market": "binance:BTCUSD"}, "Did you mean 'binance:BTCUSDT'"),
        ("chart", 400, {"start": T0}, "end is missing"),
        ("chart", 400, {"start": T0, "end": T0}, "after the start"),
        ("chart", 400, {"start": T0, "end": T0 + 65 * DAY}, "at most 64 days"),
        ("chart", 400, {**view, "low": 5}, "both low and high"),
        ("chart", 400, {**view, "low": 5, "high": "nan"}, "must be a number"),
        ("chart", 400, {**view, "columns": 0}, "whole number"),
        ("moment", 400, {"at": "soon"}, "is not a time"),
        ("moment", 409, {"at": "now"}, "no-trusted-book"),
        ("download", 400, {**view, "what": "all"}, "snapshots or trades"),
    ]:
        assert words in explorer.get(route, code, **query)["error"]
    assert explorer.get("chart", **view, columns=10**6)["columns"] <= routes.MAX_COLUMNS + 2
