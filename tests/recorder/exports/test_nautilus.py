"""The catalog, read and run by nautilus_trader."""

from decimal import Decimal

import pytest

from support import naive
from support.captures import SECOND, T0, BinanceScript
from support.commands import booktape
from support.exported import export, last_trusted, listed, sides, small_market
from support.oracle import Oracle
from support.stormy import MARKET

pytest.importorskip("nautilus_trader", reason="needs `make extras`")

from nautilus_trader.backtest.engine import BacktestEngine, BacktestEngineConfig
from nautilus_trader.common.actor import Actor
from nautilus_trader.config import LoggingConfig
from nautilus_trader.model.currencies import USDT
from nautilus_trader.model.enums import AccountType, AggressorSide, BookType, OmsType
from nautilus_trader.model.objects import Money
from nautilus_trader.persistence.catalog import ParquetDataCatalog


def levels(book):
    return tuple(
        {level.price.as_decimal(): level.orders()[0].size.as_decimal() for level in side}
        for side in (book.bids(), book.asks())
    )


class Watcher(Actor):
    def __init__(self, instrument_id, books_from):
        super().__init__()
        self._books_from = books_from
        self.instrument_id, self.books, self.trades = instrument_id, {}, []

    def on_start(self):
        self.subscribe_order_book_deltas(self.instrument_id)
        self.subscribe_trade_ticks(self.instrument_id)

    def on_order_book_deltas(self, deltas):
        assert deltas.ts_init not in self.books
        is_wanted = deltas.ts_init >= self._books_from
        self.books[deltas.ts_init] = levels(self.cache.order_book(self.instrument_id)) if is_wanted else None

    def on_trade_tick(self, tick):
        side = "buy" if tick.aggressor_side == AggressorSide.BUYER else "sell"
        self.trades.append((tick.ts_init, str(tick.trade_id), side, tick.price, tick.size))


def backtest(path, instrument_id, every_book=True):
    """Returns what a strategy saw. Copying a deep book is slow, so it can keep to the last one."""
    catalog = ParquetDataCatalog(path)
    (instrument,) = catalog.instruments(instrument_ids=[instrument_id])
    engine = BacktestEngine(
        BacktestEngineConfig(logging=LoggingConfig(bypass_logging=True), run_analysis=False)
    )
    money = [Money(1000, USDT)]
    engine.add_venue(
        instrument.id.venue, OmsType.NETTING, AccountType.MARGIN, money, book_type=BookType.L2_MBP
    )
    engine.add_instrument(instrument)
    engine.add_data(batches := catalog.order_book_deltas([instrument_id], batched=True))
    if trades := catalog.trade_ticks([instrument_id]):
        engine.add_data(trades)
    engine.add_actor(watcher := Watcher(instrument.id, 0 if every_book else batches[-1].ts_init))
    engine.run()
    engine.dispose()
    return watcher


def last_book(watcher):
    return list(watcher.books.values())[-1]


def test_a_strategy_sees_our_book_after_each_message_and_none_in_gaps(
    stormy_root, oracle, tmp_path, in_pieces
):
    facts = export(stormy_root, MARKET, "nautilus", tmp_path / "catalog")["markets"][MARKET]
    seen = backtest(tmp_path / "catalog", "BTCUSDT.BINANCE")

    assert seen.books == {ts: sides(book) for ts, book in oracle.books(seen.books).items()}
    assert len([ts for ts in seen.books if not oracle.trusts(ts)]) == len(facts["gaps"]) > 3
    assert last_book(seen) == sides(*oracle.books([last_trusted(oracle)]).values())
    names = "ts_recv", "trade_id", "side", "price", "size"
    assert seen.trades == [tuple(map(row.get, names)) for row in naive.rows(stormy_root, "trades")]


def test_a_real_capture_ends_on_our_book(real_root, tmp_path):
    report = export(real_root, "binance-usdm:*", "nautilus", tmp_path / "catalog")

    assert len(report["markets"]) == 4
    for market, facts in report["markets"].items():
        oracle = Oracle(real_root, market)
        ours = sides(*oracle.books([last_trusted(oracle)]).values())
        assert last_book(backtest(tmp_path / "catalog", facts["instrument_id"], every_book=False)) == ours


def test_one_precision_holds_a_changed_tick_and_sizes_finer_than_the_listed_step(root, tmp_path):
    script = BinanceScript()
    listed(script, tick="0.01", step="0.1", contractType="PERPETUAL", marginAsset="USDT")
    script.start(bids=[("0.50", "123456789012.1234567891")], asks=[("0.51", 1)])
    script.diff(2, bids=[("0.505", 1)])
    listed(script, tick="0.001", step="0.1", contractType="PERPETUAL", marginAsset="USDT")
    script.load(root)

    export(root, MARKET, "nautilus", tmp_path / "catalog")

    catalog = ParquetDataCatalog(tmp_path / "catalog")
    (instrument,) = catalog.instruments()
    assert type(instrument).__name__ == "CryptoPerpetual"
    assert (instrument.price_precision, instrument.size_precision) == (3, 10)
    orders = [delta.order for delta in catalog.order_book_deltas()[1:]]
    assert [Decimal(order.price.raw).scaleb(-16) for order in orders] == list(
        map(Decimal, ["0.5", "0.51", "0.505"])
    )
    assert orders[0].size.raw == 123456789012_1234567891_000000
    assert len(last_book(backtest(tmp_path / "catalog", "BTCUSDT.BINANCE"))[0]) == 2


def test_awkward_symbols_keep_their_own_books_and_names(root, tmp_path):
    symbols = ["示例USDT", "样本USDT", "A/B:C", "AB:C", "X/Y", "XY", "X-Y", "X_Y", "E/F"]
    bids = {
        small_market(root, symbol, bid, start=T0 + bid * SECOND): bid for bid, symbol in enumerate(symbols, 1)
    }
    for market in bids:
        facts = export(root, market, "nautilus", tmp_path / "catalog")["markets"][market]
        bids[market] = facts["instrument_id"], bids[market]

    catalog = ParquetDataCatalog(tmp_path / "catalog")
    names = {str(instrument.id): f"binance:{instrument.raw_symbol}" for instrument in catalog.instruments()}
    trades = {str(trade.instrument_id): trade.price for trade in catalog.trade_ticks()}
    assert {names[name]: (name, price) for name, price in trades.items()} == bids
    assert bids["binance:E/F"][0] == "E/F.BINANCE"
    assert last_book(backtest(tmp_path / "catalog", bids["binance:示例USDT"][0]))[0] == {1: 2}


def test_an_instrument_that_the_catalog_has_is_replaced_only_when_asked(stormy_root, oracle, tmp_path):
    out = tmp_path / "catalog"
    export(stormy_root, MARKET, "nautilus", out)
    end = next(ts + 1 for ts in oracle.messages[30:] if oracle.trusts(ts))

    refusal = booktape("export", MARKET, "--format", "nautilus", "--out", out, "--data", stormy_root, code=2)
    export(stormy_root, MARKET, "nautilus", out, "--end", end, "--overwrite")

    assert "--overwrite" in refusal.stderr
    assert ParquetDataCatalog(out).order_book_deltas()[-1].ts_init == end - 1


def test_a_size_that_nautilus_cannot_hold_is_named(root, tmp_path):
    script = BinanceScript()
    script.start(bids=[(1, 10**15)])
    script.load(root)

    result = booktape(
        "export", MARKET, "--format", "nautilus", "--out", tmp_path / "x", "--data", root, code=1
    )

    assert "1,000,000,000,000,000" in result.stderr and not (tmp_path / "x").exists()


def test_quotes_become_quote_ticks_on_request(real_root, tmp_path, in_pieces):
    market = "binance-usdm:CTKUSDT"
    export(
        real_root,
        market,
        "nautilus",
        tmp_path / "plain",
        "--end",
        naive.rows(real_root, "book", market)[0]["ts_recv"] + SECOND,
    )
    export(real_root, market, "nautilus", tmp_path / "quoted", "--quotes")

    ticks = ParquetDataCatalog(tmp_path / "quoted").quote_ticks()
    names = ("bid_price", "bid_size", "ask_price", "ask_size")
    assert ticks and not (tmp_path / "plain/data/quote_tick").exists()
    assert [
        (tick.ts_init, tick.ts_event, *(getattr(tick, name).as_decimal() for name in names)) for tick in ticks
    ] == [
        (row["ts_recv"], row["ts_event"], *(row[name] for name in names))
        for row in naive.rows(real_root, "quotes", market)
    ]


def test_a_market_of_only_quotes_keeps_their_digits_and_drops_the_unusable(root, tmp_path):
    script = BinanceScript()
    script.quote(1, ("100.125", "0.003"), (101, 1))
    script.quote(2, (0, 0), (101, 1))
    script.quote(3, (102, 1), (101, 1))
    script.load(root)

    facts = export(root, MARKET, "nautilus", tmp_path / "out", "--quotes")["markets"][MARKET]

    (tick,) = ParquetDataCatalog(tmp_path / "out").quote_ticks()
    assert (str(tick.bid_price), str(tick.bid_size), facts["quotes_left_out"]) == ("100.125", "0.003", 2)


def test_negative_latency_is_reported_and_a_feed_latency_corrects_it(root, tmp_path):
    script = BinanceScript()
    synced = script.start()
    traded = script.trade(1, extra={"T": (synced + 2 * SECOND) // 10**6}, at=synced + SECOND)
    script.load(root)

    plain = export(root, MARKET, "nautilus", tmp_path / "a")
    shifted = export(root, MARKET, "nautilus", tmp_path / "b", "--feed-latency", "1001ms")

    assert plain["markets"][MARKET]["least_latency_ns"] == -SECOND
    assert any("negative latency" in note and "--feed-latency 1001ms" in note for note in plain["notes"])
    assert not any("negative latency" in note for note in shifted["notes"])
    arrivals = [ParquetDataCatalog(tmp_path / name).trade_ticks()[0].ts_init for name in "ab"]
    assert arrivals == [traded, traded + 1001 * 10**6]
