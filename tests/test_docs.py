"""Runs the examples of the README and the docs, on the demo's own output."""

import re
import shlex
import shutil
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path

import pytest

from support import naive
from support.captures import SECOND, Script
from support.commands import PROJECT, booktape, booktape_process
from support.pages import EXAMPLES, FENCED, blocks, check_commands, run_page

PAGES = sorted([*PROJECT.glob("*.md"), *PROJECT.glob("docs/**/*.md"), *PROJECT.glob("examples/*.md")])
WITH_EXAMPLES = [
    page for page in PAGES if EXAMPLES & {language for language, _ in FENCED.findall(page.read_text())}
]
DATA = Path("demo-data")
MARKETS = [f"oxfun:{coin}-USD-SWAP-LIN" for coin in ("BTC", "ETH", "SOL")]


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(PROJECT)))


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    return folder / DATA, booktape_process("demo", cwd=folder).stdout


@pytest.fixture
def after_the_demo(demo, tmp_path, monkeypatch):
    """Works in a folder like that of a reader who has run the demo."""
    shutil.copytree(demo[0], tmp_path / DATA)
    (tmp_path / "examples").symlink_to(PROJECT / "examples")
    monkeypatch.chdir(tmp_path)


def trades_by_symbol():
    return {market.partition(":")[2]: naive.rows(DATA, "trades", market) for market in MARKETS}


def turnover(trades):
    return sum(trade["price"] * trade["size"] for trade in trades)


def trades_and_turnover():
    return [(symbol, len(trades), turnover(trades)) for symbol, trades in trades_by_symbol().items()]


def volume_and_vwap():
    buckets, rows = defaultdict(list), []
    for symbol, trades in trades_by_symbol().items():
        for trade in trades:
            if trade["type"] != "off-book":
                buckets[symbol, trade["ts_recv"] // (5 * 10**9) * 5].append(trade)
    for (symbol, second), trades in buckets.items():
        start = f"{datetime.fromtimestamp(second, UTC):%F %T}+00"
        volume = sum(trade["size"] for trade in trades)
        rows.append((symbol, start, volume, pytest.approx(float(turnover(trades) / volume), rel=1e-12)))
    return rows


def trades_with_quotes():
    """The demo's quotes have no gap, so a trade has a quote if one came before it and one after."""
    rows = []
    for symbol, trades in trades_by_symbol().items():
        quotes = naive.rows(DATA, "quotes", f"oxfun:{symbol}")
        for trade in trades:
            before = [quote for quote in quotes if quote["ts_recv"] <= trade["ts_recv"]]
            known = 0 < len(before) < len(quotes)
            prices = (before[-1]["bid_price"], before[-1]["ask_price"]) if known else (None, None)
            rows.append(("oxfun", symbol, trade["ts_recv"], trade["trade_id"], trade["price"], *prices))
    return sorted(rows, key=lambda row: (row[2], row[1], row[3]))


COMPUTED_ROWS = {
    "Trades and turnover per market": trades_and_turnover,
    "Volume and VWAP per five seconds": volume_and_vwap,
    "Each trade with its quote": trades_with_quotes,
}
"""What a query with that title must return, where the rows differ between runs of the demo."""


def test_the_demo_catches_and_heals_its_faults(demo):
    root, output = demo

    assert naive.end_reasons(root, "oxfun:BTC-USD-SWAP-LIN") == ["sequence-gap", "shutdown"]
    assert naive.end_reasons(root, "oxfun:ETH-USD-SWAP-LIN") == ["bad-checksum", "shutdown"]
    assert naive.end_reasons(root, "oxfun:SOL-USD-SWAP-LIN") == ["shutdown"]
    assert all(text in output for text in ("sequence-gap", "bad-checksum", "spread", "report.html"))
    assert (root / "report.html").exists()


def test_what_the_demo_suggests_works(demo, after_the_demo):
    explore, *here, live = demo[1].partition("Try next\n")[2].splitlines()

    assert here and all(booktape(*shlex.split(line)[1:]).stdout for line in here)
    assert explore == "  booktape demo --explore --data demo-data"
    assert check_commands(f"$ {live.strip()}") == 1


def record_orders(root):
    """The demo has no single orders."""
    script = Script("kraken", start=int(datetime(2026, 12, 24, 11, 59, 59, tzinfo=UTC).timestamp()) * SECOND)
    for kind, letter, size in (("snapshot", "A", 0.5), ("update", "B", 0.25), ("update", "C", 1)):
        when = f"{datetime.fromtimestamp(script.millis / 1000, UTC):%FT%T.%f}Z"
        order = {"order_id": f"OTTMQS-H7NPQ-GTRTC{letter}", "limit_price": 81455, "order_qty": size}
        order |= {"timestamp": when} | ({"event": "add"} if kind == "update" else {})
        book = {"symbol": "BTC/USD", "checksum": 0, "timestamp": when, "bids": [order], "asks": []}
        script.ws({"channel": "level3", "type": kind, "data": [book]})
        script.now += SECOND // 2
    script.load(root)


@each(WITH_EXAMPLES)
def test_the_examples_work(page, after_the_demo):
    if page.name == "orders.md":
        record_orders(Path("data"))
    run_page(page.read_text(), COMPUTED_ROWS)


def test_the_tutorials_strategy_stands_aside_for_the_gap(after_the_demo):
    result = run_page((PROJECT / "docs/tutorial.md").read_text(), COMPUTED_ROWS)
    gap = result["gap"]

    assert result["order_id"] >= 2, "an order before the gap, and one after it"
    assert result["steps_without_book"] == pytest.approx((gap.ts_end - gap.ts_recv) / 10**8, abs=2)


@pytest.mark.parametrize(
    ("language", "code", "shown", "complaint"),
    [
        ("pyhton", "1 / 0", None, "unknown language"),
        ("", "1 / 0", None, "unknown language"),
        ("console", "$ curl localhost", None, "none of the page's examples"),
        ("toml", "key = 1", None, "none of the page's examples"),
        ("console", "$ sudo booktape ls --colour", None, "no such flag"),
        ("console", "$ make coffee", None, "no such target"),
        ("console", "$ python examples/missing.py", None, "no such script"),
        ("console", "$ booktape ls", "nothing", "follows nothing that runs"),
        ("python", "print('bid', 1)", "ask 1", "but it printed"),
        ("sql", "select 1 as n", None, "nothing says what"),
        ("sql", "select 1 as n where false", "n", "no rows"),
        ("sql", "select 1 as n", "n\n2", "but got"),
        ("sql", "-- Two\nselect 1", None, "but got"),
    ],
)
def test_a_wrong_or_unchecked_example_fails(language, code, shown, complaint, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = f"```{language}\n{code}\n```\n" + (f"```output\n{shown}\n```\n" if shown else "")

    with pytest.raises(AssertionError, match=complaint):
        run_page(page, {"Two": lambda: [(2,)]})


@each(PAGES)
def test_blocks_are_well_formed_and_links_lead_somewhere(page):
    blocks(page.read_text())
    prose = FENCED.sub("", page.read_text())
    assert "```" not in prose
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", FENCED.sub("", target.read_text()), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_the_readme_links_to_every_page():
    linked = {PROJECT / path for path in re.findall(r"\]\(([^)#]+\.md)", (PROJECT / "README.md").read_text())}

    assert set(PAGES) - linked == {PROJECT / "README.md"}
