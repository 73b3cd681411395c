import base64
import io
import json
import os
import re
import shutil
from bisect import bisect_right
from html.parser import HTMLParser
from itertools import pairwise
from xml.etree.ElementTree import TreeBuilder

import numpy as np
import pytest
from PIL import Image

from booktape.web import report
from booktape.web.charts import chart_data, heatmap
from booktape.web.charts.axes import TimeAxis
from booktape.web.report import figures, page
from booktape_storage.reading.coverage import RecordedChannel
from booktape_storage.reading.store import Store
from support import naive
from support.captures import SECOND, T0, BinanceScript
from support.commands import booktape


class Parser(HTMLParser):
    def __init__(self):
        super().__init__()
        self.tree = TreeBuilder()

    def handle_starttag(self, name, attributes):
        self.tree.start(name, dict(attributes))
        if name in ("meta", "link", "img"):
            self.tree.end(name)

    def handle_endtag(self, name):
        assert self.tree.end(name).tag == name

    def handle_data(self, data):
        self.tree.data(data)


def write(root, folder, *args):
    out = folder / "report.html"
    assert booktape("report", "--data", root, "--out", out, *args).stdout == f"{out}\n"
    parser = Parser()
    parser.feed(out.read_text().partition("\n")[2].strip())
    return parser.tree.close()


def of_class(element, name):
    return [each for each in element.iter() if name in each.get("class", "").split()]


def text(element):
    return "".join(element.itertext())


def place(mark):
    left, width = map(float, re.findall(r"([\d.]+)%", mark.get("style")))
    return left / 100, (left + width) / 100


def points(path):
    """Of each unbroken line."""
    lines = path.get("d").split("M")[1:]
    return [[(float(x), float(y)) for x, y in re.findall(r"([\d.]+),(-?[\d.]+)", line)] for line in lines]


def measured(root, market):
    store = Store(root)
    record = RecordedChannel(store, market)
    axis = TimeAxis(record.bounds.start, record.bounds.end, figures.COLUMNS)
    return chart_data.read_chart_data(store, record.timeline, record.whole(), axis, lambda share: True)


def true_books(root, market):
    """The book at an instant, or None."""
    steps = [(step.ts, step.book and step.book.copy()) for step in naive.steps(root, market)]
    quality, times = naive.intervals(root, market), [ts for ts, _ in steps]
    return lambda ts: steps[bisect_right(times, ts) - 1][1] if naive.is_trusted(quality, ts) else None


def instants(found, recording):
    """Each column shows its start, or the end of the gap if that is in it."""
    lost, healed = recording.gap
    return [healed if lost <= ts < healed < end else ts for ts, end in pairwise(found.axis.edges.tolist())]


def assert_true_columns(found, recording):
    book_at = true_books(recording.root, recording.market)
    for column, ts in enumerate(instants(found, recording)):
        book = book_at(ts)
        assert (column in found.books) == (book is not None)
        for side, levels in zip(
            found.books.get(column, ()), (book.bids, book.asks) if book else (), strict=True
        ):
            expected = {float(price): float(size) for price, size in levels.items()}
            assert dict(zip(side.prices, side.sizes, strict=True)) == pytest.approx(expected, rel=1e-15)


@pytest.fixture(scope="module")
def html(recording, tmp_path_factory):
    return write(recording.root, tmp_path_factory.mktemp("page"))


def shares(recording, times):
    return pytest.approx(
        [(ts - recording.start) / (recording.end - recording.start) for ts in times], abs=1e-4
    )


def test_the_page_needs_nothing_else(html):
    addresses = [each.get(name) for each in html.iter() for name in ("src", "href") if name in each.attrib]

    assert addresses and all(address.startswith(("data:", "#")) for address in addresses)
    assert not re.search(r"url\(|@import", html.find("head/style").text)
    assert not list(html.iter("script"))
    assert any(meta.get("content", "").startswith("default-src 'none'") for meta in html.iter("meta"))


def test_gaps_and_partial_spans_are_marked_where_they_are(recording, html):
    for name in ("lane", "depth", "spread", "latency"):
        (gap,) = [
            mark for each in of_class(html, name) for mark in of_class(each, "gap") if mark.get("style")
        ]
        assert place(gap) == shares(recording, recording.gap)
        assert "sequence-gap" in gap.get("title")
    (partial,) = of_class(of_class(html, "spread")[0], "partial")
    assert place(partial) == shares(recording, recording.partial)
    assert [text(cell) for cell in html.iter("td")][2:] == ["book", "sequence-gap"]


def test_coverage_is_that_of_the_quality_command(recording, html):
    days = json.loads(booktape("quality", "--data", recording.root, "--json").stdout)
    trusted = sum(day["trusted_seconds"] for day in days)
    missed = sum(gap["seconds"] for day in days for gap in day["gaps"])

    shown = float(text(of_class(html, "share")[0]).removesuffix("%"))
    assert shown == pytest.approx(100 * trusted / (trusted + missed), abs=0.01)


def test_no_line_crosses_a_gap_and_no_spread_is_drawn_where_it_is_unknown(recording, html):
    width = (recording.end - recording.start) / 480
    for name, breaks in (("spread", [recording.gap, recording.partial]), ("latency", [recording.gap])):
        lines = points(of_class(of_class(html, name)[0], "line")[0])
        assert len(lines) == len(breaks) + 1
        for (first, last), before, after in zip(breaks, lines, lines[1:], strict=False):
            assert recording.start + (before[-1][0] - 0.5) * width <= first
            assert recording.start + (after[0][0] + 0.5) * width >= last


def test_the_picture_shows_the_true_levels_and_nothing_in_a_gap(recording, html):
    found, book_at = measured(recording.root, recording.market), true_books(recording.root, recording.market)
    prices, bands = heatmap.bands_for(found, heatmap.price_range(found), figures.BANDS)
    image = Image.open(io.BytesIO(base64.b64decode(next(html.iter("img")).get("src").partition(",")[2])))
    pixels = np.array(image.convert("RGBA"), int)[::-1]

    assert_true_columns(found, recording)
    assert bands == prices.high - prices.low, "a band for each tick"
    seen = set()
    for column, ts in enumerate(instants(found, recording)):
        book = book_at(ts)
        for band, (red, green, blue, alpha) in enumerate(pixels[:, column]):
            price = round(prices.low + band + 0.5)
            if book is None:
                expected = "clear"
            elif ts >= recording.gap[1] and not 91 <= price <= 112:
                expected = "grey"
            else:
                expected = "blue" if price in book.bids else "orange" if price in book.asks else "black"
            hue = (
                "blue"
                if blue > red + 30
                else "orange"
                if red > blue + 20
                else "grey"
                if green > 30
                else "black"
            )
            assert (hue if alpha else "clear") == expected, (column, price)
            seen.add(expected)
    assert len(seen) == 5


def test_spread_and_trades_equal_a_naive_rebuild(recording):
    found, book_at = measured(recording.root, recording.market), true_books(recording.root, recording.market)
    edges, messages = (
        found.axis.edges.tolist(),
        [step.ts for step in naive.steps(recording.root, recording.market)],
    )

    for column in range(found.axis.columns):
        times = [edges[column], *(ts for ts in messages if edges[column] <= ts < edges[column + 1])]
        books = [book_at(ts) for ts in times if not recording.partial[0] <= ts < recording.partial[1]]
        spreads = [float(min(book.asks) - max(book.bids)) for book in books if book] or [np.nan]
        np.testing.assert_equal(
            [found.spread.low[column], found.spread.high[column]], [min(spreads), max(spreads)]
        )
    trades = naive.rows(recording.root, "trades")
    assert [(each.column, each.side, each.price, each.size) for each in found.trades] == [
        (bisect_right(edges, row["ts_recv"]) - 1, "buy", 102, 0.5) for row in trades
    ]
    assert not found.sampled


def test_latency_is_from_the_venues_time_and_may_be_negative(root, tmp_path):
    script = BinanceScript()
    script.start()
    for number, early in enumerate((300, 100, 200), 2):
        script.ws(
            {
                "e": "depthUpdate",
                "E": script.millis + early,
                "s": "BTCUSDT",
                "U": number,
                "u": number,
                "b": [["99", "1"]],
                "a": [],
            }
        )
    script.load(root)

    html = write(root, tmp_path)
    assert "typically -200 ms, from -300 to -100 ms" in text(of_class(html, "latency")[0])
    assert "clock was behind" in text(html)


def test_a_long_range_is_sampled_and_still_shows_true_books(recording, monkeypatch, tmp_path):
    monkeypatch.setattr(figures, "COLUMNS", 2)
    monkeypatch.setattr(chart_data, "MESSAGES_READ_WHOLE", 0)
    monkeypatch.setattr(chart_data, "TRADES_READ_WHOLE", 0)
    found = measured(recording.root, recording.market)

    assert_true_columns(found, recording)
    assert 0 < sum(each.size for each in found.trades) < 0.5 * len(naive.rows(recording.root, "trades"))
    assert "from a sample" in text(write(recording.root, tmp_path))


def test_markup_in_a_symbol_stays_text(root, tmp_path):
    script = BinanceScript("""<IMG/SRC="X"/ONERROR='A'></TITLE>É""")
    script.start()
    script.diff(2, [(99, 1)])
    script.load(root)

    html = write(root, tmp_path)
    assert [text(name) for name in of_class(html, "name")] == [script.market] * 2
    assert [image.get("src")[:15] for image in html.iter("img")] == ["data:image/png;"]
    assert html.find(".//a").get("href") == "#" + of_class(html, "market")[0].get("id")


def test_every_market_is_listed_and_the_worst_are_charted(recording, root, tmp_path, monkeypatch):
    flaky = BinanceScript("FLAKY")
    for number in range(1, 200, 5):
        flaky.start(number=number)
        flaky.diff(number + 1, [(99, 1)])
    calm = BinanceScript("CALM", start=flaky.now + SECOND)
    calm.start()
    calm.diff(2, [(99, 1)])
    flaky.lines += calm.lines
    flaky.load(root)
    monkeypatch.setattr(report, "CHARTED", 2)
    monkeypatch.setattr(page, "_MARKS", 30)

    html = write(root, tmp_path, "--data", recording.root)
    coverage = of_class(html, "coverage")[0]
    assert [text(name) for name in of_class(coverage, "name")] == [
        flaky.market,
        recording.market,
        calm.market,
    ]
    assert [text(each.find(".//h2")) for each in of_class(html, "market")] == [flaky.market, recording.market]
    worst = of_class(coverage, "lane")[1]
    assert 1 <= len(of_class(worst, "gap")) <= 10 and "39 sequence-gap" in text(worst)
    assert "The longest 20 of 39 gaps" in text(html)
    assert len(of_class(write(root, tmp_path, "*:CALM"), "name")) == 2


@pytest.mark.parametrize(
    ("bids", "asks", "charts"),
    [
        ([], [], ["Latency"]),
        ([(5, 1)], [], ["Depth", "Latency"]),
        ([("0.00000000001", 1)], [("0.00000000002", 10**15)], ["Depth", "Spread", "Latency"]),
        ([("0.01", 1)], [(10**12, 1)], ["Depth", "Spread", "Latency"]),
    ],
)
def test_odd_books_are_drawn(root, tmp_path, bids, asks, charts):
    script = BinanceScript()
    script.start(bids, asks)
    script.diff(2, [(7, 0)])
    script.load(root)

    html = write(root, tmp_path)
    assert [caption.find("b").text for caption in html.iter("figcaption")] == charts
    assert not any(re.search("nan|inf", each.get("d", "") + each.get("style", "")) for each in html.iter())


def test_a_market_without_a_book_shows_its_trades(root, tmp_path):
    script = BinanceScript()
    for number in (1, 2, 6, 7):
        script.trade(number, 100 + number)
    script.load(root)

    html = write(root, tmp_path)
    dots = [line[0] for path in of_class(html, "buy") if path.tag == "path" for line in points(path)]
    assert len(dots) == 4 and dots == sorted(dots, key=lambda dot: -dot[1])
    assert "missing-trades (3)" in text(html)


def test_a_range_inside_a_gap_or_of_one_instant(recording, tmp_path):
    inside = write(recording.root, tmp_path, "--start", recording.gap[0], "--end", recording.gap[1])
    instant = write(recording.root, tmp_path, "--start", recording.start, "--end", recording.start + 1)

    assert text(of_class(inside, "share")[0]) == "0.00%" and not list(inside.iter("img"))
    assert text(of_class(instant, "share")[0]) == "100.00%" and list(instant.iter("img"))


def test_what_cannot_be_reported_is_refused_and_the_old_page_stays(recording, root, tmp_path):
    shutil.copytree(recording.root, root)
    naive.files(root, "book")[2].write_bytes(b"damaged")
    os.mkfifo(tmp_path / "pipe")
    (out := tmp_path / "report.html").write_text("old")
    for args, code, words in [
        (["binance:BTCUSD"], 2, "Did you mean 'binance:BTCUSDT'"),
        (["--start", "soon"], 2, "is not a time"),
        (["--end", T0], 1, "Nothing was recorded"),
        (["--out", "s3://bucket/report.html"], 2, "local file"),
        (["--out", tmp_path / "pipe"], 2, "local file"),
        (["--end", recording.start + SECOND, "--out", out / "below"], 1, "Cannot write"),
        ([], 1, "is damaged"),
    ]:
        assert words in booktape("report", "--data", root, "--out", out, *args, code=code).stderr
    assert out.read_text() == "old"
