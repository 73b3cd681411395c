"""Finding markets, their definitions and their quality, and how a tape and a book show in a notebook."""

import json
import shutil
from decimal import Decimal
from xml.etree import ElementTree

import pyarrow as pa
import pytest

import booktape
from booktape.config.reader import config_for_markets
from booktape_book.times import DAY, format_time
from booktape_storage.errors import suggestion
from support import stormy
from support.captures import SECOND, T0, BinanceScript, Script
from support.commands import booktape as run
from support.oracle import records

SWAP, SPOT, COINS = "okx:BTC-USDT-SWAP", "okx:BTC-USDT", "binance:BTCUSDT"
CHANGED = T0 + 2 * DAY + SECOND


@pytest.fixture(scope="module")
def listed(tmp_path_factory):
    """OKX records for three days, and changes a contract on the last. Binance's assets have odd names."""
    root, okx = tmp_path_factory.mktemp("listed") / "data", Script("okx")

    def define(symbol, at=None, **terms):
        reply = {"code": "0", "data": [{"instId": symbol, "state": "live", "tickSz": "0.10", **terms}]}
        okx.http(f"http://127.0.0.1/api/v5/public/instruments?instType={terms['instType']}", reply, at=at)

    def trade(symbol, number, at):
        fill = {"instId": symbol, "tradeId": str(number), "px": "9", "sz": "1", "side": "buy"}
        data = [{**fill, "ts": str(at // 10**6)}]
        okx.ws({"arg": {"channel": "trades", "instId": symbol}, "data": data}, at=at)

    swap = {"instType": "SWAP", "uly": "BTC-USDT", "ctValCcy": "BTC"}
    define("BTC-USDT-SWAP", ctVal="0.01", **swap)
    define("BTC-USDT", instType="SPOT", baseCcy="BTC", quoteCcy="USDT")
    for day in range(3):
        trade("BTC-USDT-SWAP", day + 1, T0 + day * DAY + SECOND // 2)
        trade("BTC-USDT", day + 1, okx.now + 10**6)
    define("BTC-USDT-SWAP", CHANGED, ctVal="0.1", **swap)
    trade("BTC-USDT-SWAP", 4, CHANGED + SECOND)
    okx.load(root, "--segment", "1h")
    for symbol, base, quote in (("BTCUSDT", "xbt", "usdt"), ("DOGEUSD", "XDG", "USD")):
        script = BinanceScript(symbol, start=T0 - len(quote) * 3600 * SECOND)
        entry = {"symbol": symbol, "status": "TRADING", "baseAsset": base, "quoteAsset": quote, "filters": []}
        script.http("http://127.0.0.1/api/v3/exchangeInfo", {"symbols": [entry]})
        script.trade(1)
        script.load(root)
    return root


def test_markets_by_their_definitions(listed):
    markets = booktape.open(listed).markets

    assert markets(base="btc") == markets(base="XBT") == markets(quote="USDT") == [COINS, SPOT, SWAP]
    assert markets(base="Doge") == markets(quote="usd") == ["binance:DOGEUSD"]
    assert markets(base="BTC", type="Perpetual") == [SWAP]
    assert markets(venue="OKX", type="spot") == [SPOT]
    assert markets(venue="kraken") == markets(type="option") == markets(base="ETH") == []
    for options, problem in (
        ({"type": "perpetuals"}, "'perpetual'"),
        ({"venue": "okex"}, "'okx'"),
        ({"base": ["BTC"]}, "one name"),
    ):
        with pytest.raises(booktape.UsageError, match=problem):
            markets(**options)


def test_the_definition_in_force(listed):
    tape = booktape.open(listed)

    sizes = [tape.instrument(SWAP, at).contract_size for at in (T0, T0 + DAY, CHANGED - 1, CHANGED, "now")]

    assert sizes == [Decimal("0.01")] * 3 + [Decimal("0.1")] * 2
    assert isinstance(latest := tape.instrument(SWAP.lower()), booktape.Instrument)
    assert (latest.market, latest.ts_recv) == (SWAP, CHANGED)
    assert tape.instrument(COINS).base == "xbt"
    with pytest.raises(booktape.BooktapeError, match="The first is from 2024-12-31T23:50"):
        tape.instrument(SWAP, T0 - DAY)


def test_a_market_without_a_definition(stormy_root):
    tape = booktape.open(stormy_root)

    with pytest.raises(booktape.BooktapeError, match="no definition of binance:BTCUSDT"):
        tape.instrument(stormy.MARKET)
    with pytest.warns(UserWarning, match="left out, such as binance:BTCUSDT"):
        assert tape.markets(base="BTC") == []
    assert tape.markets(venue="binance") == [stormy.MARKET]


def test_definitions_outlast_a_prune(listed, root, tmp_path, monkeypatch):
    shutil.copytree(listed, root)
    with monkeypatch.context() as patch:
        patch.setattr("time.time_ns", lambda: CHANGED + 60 * SECOND)
        run("archive", root, archive := tmp_path / "archive", "--journal", "--prune", "--keep-days", "0")
    whole, pruned, both = booktape.open(listed), booktape.open(root), booktape.open([archive, root])
    assert not list(root.glob("instruments/*/symbol=BTC-USDT/*/*"))

    assert both.instrument(SPOT) == whole.instrument(SPOT)
    assert both.instrument(SWAP, T0) == whole.instrument(SWAP, T0)
    assert pruned.markets(base="BTC") == [SPOT, SWAP]
    assert str(pruned.instrument(SPOT).tick_size) == "0.1"
    assert pruned.read("trades", SWAP, units="base")["size"].to_pylist() == [0.01, 0.1]
    shutil.rmtree(root / "journal")
    with pytest.raises(booktape.BooktapeError, match="open the archive too"):
        pruned.instrument(SPOT)


@pytest.mark.parametrize("typed", ["BTC-USDT", "BTC/USDT", "btc_usdt"])
def test_separators_do_not_hide_a_market(listed, typed):
    tape = booktape.open(listed)

    with pytest.raises(booktape.UsageError, match=f"Did you mean '{COINS}' or '{SPOT}'"):
        tape.trusted(f"binance:{typed}")
    with pytest.raises(booktape.UsageError, match=f"Did you mean '{SPOT}' or '{COINS}'"):
        tape.trusted("okx:BTCUSDT")
    assert suggestion(typed, [f"{typed}1", "BTCUSDT"]).startswith("Did you mean 'BTCUSDT' or")
    assert suggestion("AB", ["ABC", "A-B"]).startswith("Did you mean 'A-B' or")


def test_ticker_and_tickers_stand_for_each_other(root):
    script = Script("okx")
    for last in ("1", "2"):
        data = [{"instId": "BTC-USDT", "instType": "SPOT", "last": last, "ts": str(script.millis)}]
        script.ws({"arg": {"channel": "tickers", "instId": "BTC-USDT"}, "data": data})
    script.load(root)
    tape = booktape.open(root)

    assert tape.read("ticker", SPOT)["last"].to_pylist() == [1, 2]
    assert list(tape.replay(SPOT, tables=["ticker", "tickers"])) == list(tape.replay(SPOT, tables="tickers"))
    assert len(tape.trusted(SPOT, channel="tickers")) == 1
    assert tape.quality(channel="tickers")["channel"].to_pylist() == ["ticker"]
    assert json.loads(run("quality", "--channel", "tickers", "--json", "--data", root).stdout)[0]["recorded"]
    (feed,) = config_for_markets([SPOT], {"channels": ["Tickers", "ticker", "book"]}).feeds
    assert feed.selection.channels == ("ticker", "book")


def as_json(value):
    if isinstance(value, pa.TimestampScalar):
        return format_time(value.value)
    if value.is_valid and isinstance(value, pa.StructScalar):
        return {name: as_json(field) for name, field in value.items()}
    if isinstance(value, pa.MapScalar):
        return dict(value.as_py())
    return list(map(as_json, value.values)) if isinstance(value, pa.ListScalar) else value.as_py()


@pytest.mark.parametrize("channel", [None, "trades"])
def test_quality_has_the_figures_of_the_command(stormy_root, channel):
    printed = run("quality", "--json", "--data", stormy_root, *(["--channel", channel] if channel else []))
    tape = booktape.open(stormy_root)

    days = tape.quality(channel=channel)

    assert list(map(as_json, days.to_struct_array())) == json.loads(printed.stdout)
    assert len(days) == 2 and any(map(len, days["gaps"]))
    assert tape.quality("binance:*", "2025-01-01", channel=channel)["date"].to_pylist() == ["2025-01-01"]
    assert tape.quality(None, T0, T0).schema == days.schema


def cells(html):
    rows = ElementTree.fromstring(html.replace("<br>", " ")).iterfind(".//tbody/tr")
    return [[cell.text or "" for cell in row] for row in rows]


def test_a_book_as_a_table_and_a_ladder(root):
    script = BinanceScript("<I>")
    bids = [(100 - n, "0.00000001") for n in range(12)]
    script.start(bids, [(101, 2), (102, 3)], limit=2)
    at = script.diff(2, asks=[(101, 0), (102, 0), (105, 1), (106, 4)])
    script.load(root)
    tape = booktape.open(root)
    book = tape.book_at(script.market, at, partial=True)

    assert [tuple(row.values()) for row in records(book.to_table(1))] == [
        ("bid", 100, Decimal("1e-8")),
        ("ask", 105, 1),
    ]
    assert pa.table(book) == book.to_table() and len(book.to_table()) == 14
    with pytest.raises(booktape.UsageError, match="from 1 up"):
        book.to_table(-1)
    html = book._repr_html_()
    assert len(cells(html)) == 12
    assert cells(html)[1:3] == [["", "105", "1", "beyond the known range"], ["0.00000001", "100", "", ""]]
    assert "Partial" in html and "asks up to 102" in html and "&lt;I&gt;" in html
    assert cells(tape._repr_html_()) == [[script.market, "2024-12-31", "2024-12-31"]]


def test_a_tape_of_many_markets_shows_a_few(root):
    for number in range(2_000):
        (root / f"trades/venue=okx/symbol=M{number}").mkdir(parents=True)

    html = booktape.open(root)._repr_html_()

    assert len(cells(html)) == 30 and "1,970 more" in html and "okx 2,000" in html
