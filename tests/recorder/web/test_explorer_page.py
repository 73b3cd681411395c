"""The explorer in a real browser. Its ladder is compared with `book_at`."""

import csv
import re
import shutil
from contextlib import ExitStack, contextmanager
from decimal import Decimal
from functools import partial
from urllib.parse import parse_qsl, quote, urlsplit

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import booktape
from booktape.daemon.status_reader import from_roots
from booktape.tape.time_input import parse_time
from booktape.web.routes import serving_data
from booktape_book.times import DAY, format_time
from booktape_storage.reading.store import Store
from support import naive
from support.browser import chromium
from support.captures import SECOND, BinanceScript, real_capture
from support.commands import Daemon, wait_until
from support.commands import booktape as command

AXIS_WIDTH = 72
MARKUP = """<IMG/SRC="X"/ONERROR='A'>&É#%41+"""


class Tab:
    def __init__(self, page):
        self.page, self.press = page, page.keyboard.press

    def open(self, url, market, **view):
        times = {name: format_time(ts) if isinstance(ts, int) else ts for name, ts in view.items()}
        parts = (f"{name}={quote(value)}" for name, value in {"market": market, **times}.items())
        self.page.goto(f"{url}/#{'&'.join(parts)}")
        self.settle()

    def settle(self, state="ready"):
        self.page.evaluate("() => new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
        self.page.wait_for_selector(f"#market[data-state={state}]")

    def text(self, selector):
        return self.page.inner_text(selector)

    def wait_for_text(self, selector, words):
        self.page.locator(selector).filter(has_text=words).first.wait_for()

    def wait_for_instant(self, ts):
        self.page.wait_for_selector(f'#moment[data-at="{format_time(ts)}"]')

    def ladder(self, panel="#moment"):
        """Its instant, bids and asks, read in one go. The instant is 0 while it shows none."""
        at, *sides = self.page.eval_on_selector(
            panel,
            """(panel) => [panel.dataset.at, ...[".bids", ".asks"].map((side) =>
                [...panel.querySelectorAll(`${side} .row`)].map((row) =>
                    [...row.children].map((cell) => cell.textContent)))]""",
        )
        return parse_time(at or 0), *([tuple(map(Decimal, level)) for level in side] for side in sides)

    def assert_true_ladder(self, tape, market, panel="#moment"):
        self.page.wait_for_selector(f"{panel}[data-at]")
        at, bids, asks = self.ladder(panel)
        book = tape.book_at(market, at, partial=True)
        assert bids and (bids, asks) == (book.bids[:50], book.asks[:50])
        return at

    def view(self):
        """As the link to it has it."""
        self.press("s")
        link = self.page.input_value("#link")
        self.page.click("#sharing form button")
        view = dict(parse_qsl(urlsplit(link).fragment))
        return {
            **view,
            "link": link,
            **{name: parse_time(view[name]) for name in {"start", "end", "at"} & {*view}},
        }

    def place(self, share, pane="#depth"):
        """The point at a share of the plot's width, and half of its height."""
        box = self.page.locator(f"{pane} canvas").bounding_box()
        return box["x"] + share * (box["width"] - AXIS_WIDTH), box["y"] + box["height"] / 2

    def colours(self, first, last, pane="#depth"):
        """Those between two shares of the plot's width."""
        found = self.page.eval_on_selector(
            f"{pane} canvas",
            """(canvas, [first, last, axis]) => {
                const [x, until] = [first, last].map((share) => Math.round(share * (canvas.width - axis)));
                const { data } = canvas.getContext("2d").getImageData(x, 0, until - x, canvas.height);
                return [...new Set(new Uint32Array(data.buffer))];
            }""",
            [first, last, AXIS_WIDTH],
        )
        return [tuple(colour.to_bytes(4, "little")[:3]) for colour in found]


def is_blue(colour):
    red, green, blue = colour
    return blue > green + 15 and green > red + 15


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def tab(browser):
    """It fails the test if the page had an error, broke its policy, or asked anyone but its server."""
    context = browser.new_context(viewport={"width": 1100, "height": 700}, color_scheme="dark")
    context.set_default_timeout(90_000)
    page, problems = context.new_page(), []
    page.on("pageerror", lambda error: problems.append(error))
    page.on("console", lambda line: "Failed to load resource" in line.text or problems.append(line.text))
    page.on("request", lambda each: each.url.startswith("http://127.0.0.1:") or problems.append(each.url))
    yield Tab(page)
    context.close()
    assert [problem for problem in problems if "willReadFrequently" not in str(problem)] == []


@contextmanager
def served(*roots, port=0):
    store = Store(roots)
    with serving_data(store, ("127.0.0.1", port), 1, health=partial(from_roots, store.roots)) as url:
        yield url


@pytest.fixture(scope="module")
def other(recording, tmp_path_factory):
    """A flawless market at the same time, with markup for a name and more digits than a float holds."""
    script = BinanceScript(MARKUP, start=recording.start)
    script.start([("7000.00000000000001", "12345678.0000000001")], [("7000.00000000000002", 1)])
    for number in range(2, 8):
        script.diff(number, [(number - 1, number)], at=recording.start + number * 9 * SECOND)
    script.load(root := tmp_path_factory.mktemp("other") / "data")
    return root, script.market


@pytest.fixture(scope="module")
def url(recording, other):
    with served(recording.root, other[0]) as url:
        yield url


@pytest.fixture(scope="module")
def tape(recording, other):
    return booktape.open([recording.root, other[0]])


def test_markets_are_listed_worst_first_and_a_name_stays_text(tab, url, recording, other, tape):
    tab.page.goto(url)
    tab.page.wait_for_function("() => document.querySelectorAll('#markets .days a').length === 4")

    assert tab.page.locator("#markets .name").all_text_contents() == [recording.market, other[1]]
    assert (
        "sequence-gap" in tab.text("#markets .market-row") and tab.page.locator("#markets .gap").count() == 1
    )
    tab.wait_for_text("#health", "No recorder is running")
    tab.press("/")
    tab.page.keyboard.type("img é")
    assert tab.page.locator("#markets .name").all_text_contents() == [other[1]]
    tab.press("Enter")
    tab.settle()
    tab.assert_true_ladder(tape, other[1])
    assert tab.text("#title") == other[1] and tab.page.locator("img").count() == 1, "only the logo"


def test_pointing_stepping_and_playing_show_the_book_of_book_at(tab, url, recording, tape):
    market, length = recording.market, recording.end - recording.start
    messages = [step.ts for step in naive.steps(recording.root, market) if step.kind in ("snapshot", "delta")]
    tab.open(url, market)
    assert tab.assert_true_ladder(tape, market) == messages[-1]
    assert tab.text("#detail").startswith("A sample")

    tab.page.mouse.move(*tab.place(0.2))
    wait_until(lambda: tab.ladder()[0] != messages[-1])
    at = tab.assert_true_ladder(tape, market)
    assert abs(at - recording.start - 0.2 * length) < length / 300
    assert "Proved by sequence" in tab.text("#moment .proof") and "102" in tab.text("#moment .trades")

    later = [ts for ts in messages if ts > at]
    tab.page.mouse.move(0, 0)
    for keys, expected in (
        (["ArrowRight"], later[0]),
        (["ArrowRight"] * 5, later[5]),
        (["ArrowLeft"], later[4]),
    ):
        for key in keys:
            tab.press(key)
        tab.wait_for_instant(expected)
        tab.assert_true_ladder(tape, market)
    assert tab.text("#instant time").endswith(format_time(later[4] + 1)[11:-2] + "0")

    tab.page.select_option("#speed", "1000")
    tab.press(" ")
    tab.wait_for_instant(messages[-1])
    tab.assert_true_ladder(tape, market)
    tab.wait_for_text("#play", "Play")

    tab.press("g")
    tab.page.keyboard.type(format_time(recording.partial[0] + SECOND)[11:-1] + "\n")
    tab.wait_for_instant(recording.partial[0] + SECOND)
    assert "Partial" in tab.text("#moment .proof") and "no spread" in tab.text("#moment .middle")
    assert tab.page.locator("#moment .asks .beyond .price").all_text_contents() == ["115"]
    tab.press("s")
    exec(tab.page.input_value("#python"), read := {})
    assert read["book"].partial and read["book"].asks == tab.ladder()[2]


def test_a_gap_is_found_explained_and_drawn_over_at_every_zoom(tab, url, recording):
    lost, healed = recording.gap
    tab.open(url, recording.market)
    tab.press("]")
    tab.wait_for_instant(lost)
    tab.settle()

    assert "sequence-gap" in tab.text("#moment .proof") and "message was lost" in tab.text("#moment .proof")
    assert tab.ladder()[1:] == ([], [])
    view = tab.view()
    first, last = ((ts - view["start"]) / (view["end"] - view["start"]) for ts in (lost, healed))
    assert any(map(is_blue, tab.colours(0.1, first - 0.01))) and any(
        map(is_blue, tab.colours(last + 0.01, 0.9))
    )
    for pane in ("#depth", "#spread", "#latency"):
        assert not any(map(is_blue, tab.colours(first, last, pane)))
    assert len(tab.colours(first + 0.01, last - 0.01, "#spread")) == 2, "only the hatching"
    tab.press("]")
    tab.wait_for_text("#toast", "no later gap")

    tab.page.click("#lengths >> text=1 month")
    tab.settle()
    assert tab.view()["end"] - tab.view()["start"] == 31 * DAY
    assert (255, 123, 133) in tab.colours(first - 0.01, first + 0.01)


def test_jumps_that_are_asked_for_during_a_search_all_count(tab, root):
    script, lost = BinanceScript(), []
    for number in (10, 20, 30, 40):
        script.start(number=number)
        lost.append(script.diff(number + 1, [(99, 1)]) + 1)
    script.load(root)

    with served(root) as url:
        tab.open(url, script.market)
        held = []
        tab.page.route("**/explorer/gap?*", lambda route: held.append(route), times=1)
        for key in "]]][":
            tab.press(key)
        # Playwright runs the route's handler only during a call to the page.
        wait_until(lambda: tab.settle() or held)[0].continue_()
        tab.wait_for_instant(lost[1])


def test_a_server_that_hangs_counts_as_lost_until_it_answers(tab, url):
    tab.page.goto(url)
    # After this, only health is asked for. Any other answer would show that the server is there.
    wait_until(lambda: tab.page.locator("#markets .market-row:has(.days a)").count() == 2)
    held = []
    tab.page.route("**/explorer/health?*", lambda route: held.append(route), times=1)
    wait_until(lambda: tab.page.is_visible("#lost") and held)[0].continue_()
    tab.page.wait_for_selector("#lost", state="hidden")


def test_late_time_and_a_halt_are_drawn_and_named(tab, recording, root):
    shutil.copytree(recording.root, root)
    for number, path in enumerate(naive.files(root, "quality")):
        table = pq.ParquetFile(path).read()
        rows = naive.records(table)
        for row in rows:
            row["clock_suspect"] = number == 0
            row["end_reason"] = row["end_reason"].replace("sequence-gap", "halted")
        pq.write_table(pa.Table.from_pylist(rows, table.schema), path)
    lost, healed = ((ts - recording.start) / (recording.end - recording.start) for ts in recording.gap)

    with served(root) as url:
        tab.open(url, recording.market, at=recording.start + SECOND, start=recording.start, end=recording.end)
        tab.wait_for_text("#moment .proof", "Late")
        assert (240, 208, 80) in tab.colours(0.01, 0.1) and (240, 208, 80) not in tab.colours(0.2, 1)
        assert not any(map(is_blue, tab.colours(lost, healed, "#spread")))
        tab.page.mouse.move(*tab.place((lost + healed) / 2))
        tab.wait_for_text("#tip", "stopped trading")
        tab.press("]")
        tab.wait_for_text("#moment .proof", "No trusted book: halted")


def test_the_wheel_zooms_a_drag_pans_and_the_link_restores_it(tab, url, recording, tape):
    length = recording.end - recording.start
    tab.open(url, recording.market)
    tab.page.mouse.move(*tab.place(0.25))
    tab.page.mouse.wheel(0, -480)
    view = wait_until(lambda: (view := tab.view())["end"] < recording.end and view)
    assert view["end"] - view["start"] == pytest.approx(length / 4)
    assert view["start"] + length / 16 == pytest.approx(recording.start + length / 4, abs=length / 300)
    tab.settle()
    assert tab.text("#detail") == "Every message is shown"

    tab.page.mouse.move(*tab.place(0.75))
    tab.page.mouse.down()
    tab.page.mouse.move(*tab.place(0.5), steps=3)
    tab.page.mouse.up()
    tab.page.mouse.click(*tab.place(0.2))
    tab.press("Shift+ArrowUp")
    moved = tab.view()
    assert moved["start"] - view["start"] == pytest.approx(length / 16, rel=0.02)
    low, high = map(float, moved["prices"].split("_"))
    assert 90 < low < 101 < high < 115

    tab.page.goto("about:blank")
    tab.page.goto(moved["link"])
    tab.settle()
    assert tab.view() == moved and tab.assert_true_ladder(tape, recording.market) == moved["at"]


def test_saving_the_view_never_undoes_a_navigation(tab, url, recording):
    tab.open(url, recording.market)
    # The page is kept busy, so that it saves its view right after the address has changed.
    tab.page.evaluate(
        """() => {
            dispatchEvent(new KeyboardEvent("keydown", { key: "+" }));
            setTimeout(() => { location.hash = "markets"; }, 100);
            for (const began = performance.now(); performance.now() < began + 300; );
        }"""
    )
    tab.wait_for_text("#list", recording.market)
    assert tab.page.url.endswith("#markets")


def test_a_second_market_and_the_python_and_downloads_of_both(tab, url, recording, other, tape, tmp_path):
    start, at = recording.start + SECOND, recording.start + 19 * SECOND + 1
    tab.open(url, recording.market, start=start, end=start + 20 * SECOND, at=at)
    tab.press("c")
    tab.page.keyboard.insert_text(other[1])
    tab.press("Enter")
    assert tab.assert_true_ladder(tape, other[1], "#second-moment") == at
    tab.settle()
    assert tab.assert_true_ladder(tape, recording.market) == at
    assert len(tab.colours(0.1, 0.9, "#second-depth")) > 1, "more than the background"

    tab.page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    tab.press("s")
    tab.page.click("#copy-python")
    tab.wait_for_text("#copy-python", "Copied")
    exec(tab.page.evaluate("navigator.clipboard.readText()"), read := {})
    assert (read["book"].bids[:50], read["second_book"].market) == (tab.ladder()[1], other[1])
    for index, name, column in (
        (0, "levels", "bid_size_0"),
        (1, "trades", "price"),
        (2, "second_levels", "bid_price_0"),
    ):
        with tab.page.expect_download() as download:
            tab.page.locator("#downloads a").nth(index).click()
        rows = list(csv.DictReader(download.value.path().read_text().splitlines()))
        assert rows and list(rows[0]) == read[name].column_names
        assert [Decimal(row[column]) if row[column] else None for row in rows] == read[name][
            column
        ].to_pylist()


def test_themes_a_narrow_window_no_data_and_a_lost_server(tab, recording, tape):
    with served(recording.root) as url:
        tab.open(url, recording.market)
        dark = tab.colours(0.1, 0.2, "#spread")
        tab.press("t")
        tab.page.set_viewport_size({"width": 360, "height": 700})
        wait_until(lambda: (255, 255, 255) in tab.colours(0.1, 0.2))
        assert (255, 255, 255) not in dark
        widths = (
            "[document.documentElement, document.querySelector('#market')].map((each) => each.scrollWidth)"
        )
        assert max(tab.page.evaluate(widths)) <= 360

        tab.page.goto(f"{url}/#market=binance:BTCUSD")
        tab.wait_for_text("#market[data-state=failed] #message", "Did you mean 'binance:BTCUSDT'")
        tab.page.goto(f"{url}/#market={recording.market}&start=2020-01-01T02:00+02:00&at=soon")
        tab.wait_for_text("#toast", "at is left out")
        tab.wait_for_text("#market[data-state=empty] #message", "Nothing trusted was recorded")
        tab.wait_for_text("#moment", "not-recorded")
        assert tab.view()["start"] == parse_time("2020-01-01")
    tab.page.click("#lengths >> text=All")
    tab.page.wait_for_selector("#lost")
    with served(recording.root, port=urlsplit(url).port):
        tab.settle()
        tab.page.wait_for_selector("#lost", state="hidden")
        tab.wait_for_instant(recording.end - 1)
        tab.assert_true_ladder(tape, recording.market)


def test_the_demo_is_followed_live_paused_and_followed_again(tab, root, tmp_path):
    market = "oxfun:BTC-USD-SWAP-LIN"
    with ExitStack() as stack:
        printed = stack.enter_context((tmp_path / "printed").open("w+"))
        options = {"env": {"DISPLAY": "", "WAYLAND_DISPLAY": ""}, "stdout": printed}
        demo = stack.enter_context(Daemon(tmp_path, "demo", "--explore", "--data", root, **options))
        link = wait_until(lambda: re.search(r"http://\S+live=1", (tmp_path / "printed").read_text()))[0]
        tab.page.goto(link)
        tab.page.wait_for_selector("#live[aria-pressed=true]")
        tab.page.wait_for_selector("#moment[data-at]")
        first = tab.ladder()[0]
        shown = wait_until(lambda: (ladder := tab.ladder())[0] > first and ladder[1] and ladder)

        tab.press("Shift+ArrowLeft")
        paused = tab.view()
        assert "live" not in paused
        tab.page.click("#live")
        wait_until(lambda: tab.ladder()[0] > paused["end"] + SECOND)
        tab.settle()
        assert tab.view()["end"] > paused["end"]

        tab.page.click(".home")
        tab.wait_for_text("#health", re.compile(r"Recorder demo is \w+.*of 4 books in sync"))
        tab.wait_for_text("#markets .market-row", "live")
        tab.page.goto("about:blank")
        demo.stop()

    # Where a fault follows, nothing proves the time after the last message, so ask for that message's.
    updates = booktape.open(root).replay(market, end=shown[0] + 1, tables="book")
    book = [event for event in updates if isinstance(event, booktape.BookUpdate)][-1].book
    assert shown[1:] == (book.bids[:50], book.asks[:50])


def test_real_traffic(tab, root):
    command("import", real_capture("binance_usdm/alts_20210722"), "--venue", "binance-usdm", "--data", root)
    tape, market = booktape.open(root), "binance-usdm:SUSHIUSDT"
    with served(root) as url:
        tab.open(url, market)
        for share in (0.3, 0.7):
            before = tab.assert_true_ladder(tape, market)
            tab.page.mouse.click(*tab.place(share))
            wait_until(lambda before=before: tab.ladder()[0] != before)
        tab.assert_true_ladder(tape, market)
        assert len(tab.ladder()[1]) == 50 and any(map(is_blue, tab.colours(0.1, 0.9)))
