"""Measures the explorer in headless Chromium: its first view, zooms and ladders, and the server's memory.

    python benchmarks/exploring.py

A time runs from the gesture until the server's answer has been drawn. Each case has a new server, and the
files are in the page cache.
"""

import json
import statistics
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
from playwright.sync_api import sync_playwright

import history
from busy_day import MARKET, busy_day
from measure import BOOKTAPE, FUTURES, PROJECT, VENUES, capture_path, print_table

sys.path.insert(0, str(PROJECT / "tests"))
from support.browser import LOOPBACK_ONLY, find_chromium

MAX_FIRST_VIEW, MAX_ZOOM = 2.0, 0.3
WHEEL_STEP = 240
"""Halves or doubles the range."""


@contextmanager
def exploring(browser, root):
    command = [*BOOKTAPE, "serve", "--data", root, "--listen", "127.0.0.1:0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            page = browser.new_page(viewport={"width": 1440, "height": 860})
            page.set_default_timeout(300_000)
            yield page, json.loads(server.stderr.readline())["url"], psutil.Process(server.pid)
            page.close()
        finally:
            server.terminate()


def timed(page, route, gesture):
    began = time.perf_counter()
    with page.expect_request_finished(lambda request: f"/explorer/{route}?" in request.url) as finished:
        gesture()
    page.evaluate("() => new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
    seconds = time.perf_counter() - began
    answer = finished.value.response().json()
    assert answer.get("heatmap") or answer.get("book"), answer
    return seconds


def wait_for_detail(page):
    began = time.perf_counter()
    page.wait_for_selector("#market[data-state=ready]")
    return time.perf_counter() - began


def spread_of(seconds):
    return f"{1000 * statistics.median(seconds):.0f} ms median, {1000 * max(seconds):.0f} ms at most"


def measure(browser, name, root, address, halvings):
    """Zooms in from the first view, waiting for each view's detail, and then out again without waiting."""
    with exploring(browser, root) as (page, url, server):
        first = timed(page, "chart", lambda: page.goto(f"{url}/#{address}"))
        yield [f"{name}: the first view", f"{first:.2f} s"]
        yield ["The same with all its detail", f"{first + wait_for_detail(page):.1f} s"]
        ladders = [timed(page, "moment", lambda x=x: page.mouse.move(x, 300)) for x in range(100, 900, 40)]
        yield ["A ladder, after pointing", spread_of(ladders)]
        page.mouse.move(600, 300)
        zooms, details = [], []
        for _ in range(halvings):
            zooms.append(timed(page, "chart", lambda: page.mouse.wheel(0, -WHEEL_STEP)))
            details.append(zooms[-1] + wait_for_detail(page))
        zooms += (timed(page, "chart", lambda: page.mouse.wheel(0, WHEEL_STEP)) for _ in range(halvings))
        yield [f"A zoom, {halvings} times in and as often out", spread_of(zooms)]
        yield ["A zoom in, with all its detail", spread_of(details)]
        peak = Path(f"/proc/{server.pid}/status").read_text().partition("VmHWM:")[2].split()[0]
        yield ["The server's peak memory", f"{int(peak) / 1000:.0f} MB"]


def time_list(browser, root):
    with exploring(browser, root) as (page, url, _):
        began = time.perf_counter()
        page.goto(url)
        page.wait_for_selector("#markets .days a")
        seconds, days = time.perf_counter() - began, page.locator("#markets .days a").count()
    return [f"The list, with the coverage of {days} days of that market", f"{seconds:.1f} s"]


def main():
    if (chromium := find_chromium()) is None:
        sys.exit("This needs Chromium. On Debian: apt install chromium")
    with sync_playwright() as playwright, TemporaryDirectory() as folder:
        browser = playwright.chromium.launch(executable_path=chromium, args=LOOPBACK_ONLY)
        real, month = Path(folder, "real"), Path(folder, "month")
        importing = [*BOOKTAPE, "import", capture_path(FUTURES), "--venue", VENUES[FUTURES], "--data", real]
        subprocess.run(importing, check=True, capture_output=True)
        history.generate(month, range(31))
        cases = (
            ("A busy day", busy_day(), f"market={MARKET}", 20),
            ("The futures capture", real, "market=binance-usdm:BTCUSDT", 12),
            ("A quiet month", month, f"market={history.MARKET}&start=2024-01-01&end=2024-02-01", 8),
        )
        rows = [row for case in cases for row in measure(browser, *case)]
        rows.append(time_list(browser, month))
    targets = f"a busy day's first view in {MAX_FIRST_VIEW:g} s, and a zoom in {MAX_ZOOM:g} s"
    print_table(f"The explorer. The targets are {targets}.", ["Work", "Measured"], rows)


if __name__ == "__main__":
    main()
