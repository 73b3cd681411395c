"""Readers and exports of `orders`, against a market whose true orders are known."""

import asyncio
import json
import shutil
import time
from decimal import Decimal
from itertools import groupby
from types import SimpleNamespace

import pytest
from websockets.asyncio.server import broadcast, serve
from websockets.sync.client import connect

import booktape
from booktape import Gap, NoTrustedBook, Order, Revoked
from booktape.cli.views.tail import print_event
from booktape.daemon.status import running_lock_file
from booktape.exports.order_changes import order_number
from booktape.live import publishing
from booktape.tape import replay
from booktape.tape.streaming.delivery import MarketDelivery
from booktape.venues.kit import Instrument, Topic
from booktape.web.routes import serving_data
from booktape_book.times import format_time
from booktape_storage.reading.store import Store
from support import commands, naive, npz
from support.captures import MIDNIGHT
from support.exported import export
from support.orders import MARKET, STEP, OrderScript, Queues, checksum, exact, installed, levels_of
from support.recording import hurry, recording, until, write_config
from support.streams import Consumer, assert_same_as_replay, channel_of, orders_after_each_instant


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """It has checkpoints, a new snapshot in trusted time, a lost message and a failed audit."""
    script = OrderScript(count=12, delay=10**6)
    start = script.snapshot(window=50)
    script.steps(140)
    script.ws(
        {"type": "trade", "millis": script.millis - 1, "id": "1", "side": "buy", "price": "101", "size": "1"}
    )
    script.snapshot(window=50)
    lost = script.steps(10) + 1
    script.lose()
    script.steps(3)
    healed = script.snapshot(window=50)
    script.steps(10)
    audited = script.diff([], checksum=checksum(order[0] for order in script.market.book()), audit=True)
    doubted = script.steps(5)
    script.diff([], checksum=1, audit=True)
    again = script.snapshot(window=50)
    end = script.steps(10) + 1
    gaps = [(lost, healed), (audited + 1, again)]
    root = tmp_path_factory.mktemp("orders") / "data"
    with installed(tmp_path_factory.mktemp("site")):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("booktape.pipeline.outputs.CHECKPOINT_ROWS", 0)
            script.load(root, "--segment", "5s")
        yield SimpleNamespace(
            root=root,
            tape=booktape.open(root),
            start=start,
            end=end,
            gaps=gaps,
            doubted=doubted,
            truth={ts: book for ts, book in script.truth.items() if not any(a <= ts < b for a, b in gaps)},
        )


def true_at(recorded, ts):
    if any(start <= ts < end for start, end in recorded.gaps):
        return []
    return recorded.truth[max(t for t in recorded.truth if t <= ts)]


def test_orders_at_gives_the_queues_and_the_size_ahead(recorded):
    for ts in [*list(recorded.truth)[::9], MIDNIGHT, recorded.end - 1]:
        found, true = recorded.tape.orders_at(MARKET.lower(), ts), true_at(recorded, ts)
        assert [
            (order.order_id, side, order.price, order.size, order.ahead)
            for side, orders in (("bid", found.bids), ("ask", found.asks))
            for order in orders
        ] == [(*o, sum(p[3] for p in true[:n] if p[1:3] == o[1:3])) for n, o in enumerate(true)]
        assert found.age == ts - max(t for t in recorded.truth if t <= ts)
    assert (found.market, found.queue_order, found.depth, found.partial) == (MARKET, "assumed", 50, False)


def test_orders_at_refuses_in_gaps_in_revoked_time_and_without_a_recorder(recorded):
    for (start, end), reason in zip(recorded.gaps, ["sequence-gap", "bad-checksum"], strict=True):
        with pytest.raises(NoTrustedBook, match="no trusted order-by-order book") as caught:
            recorded.tape.orders_at(MARKET, start)
        assert (caught.value.reason, caught.value.before, caught.value.after) == (reason, start - 1, end)
    with pytest.raises(NoTrustedBook, match="not-running"):
        recorded.tape.orders_at(MARKET, "now")


def test_a_missing_file_is_an_error_and_not_an_older_book(recorded, root):
    shutil.copytree(recorded.root, root, dirs_exist_ok=True)
    naive.files(root, "orders", MARKET)[2].unlink()
    tape = booktape.open(root)
    for read in (
        lambda: tape.orders_at(MARKET, MIDNIGHT + 10**9),
        lambda: list(tape.replay(MARKET, tables="orders")),
        lambda: tape.read("orders", MARKET),
    ):
        with pytest.raises(booktape.BooktapeError, match="is missing"):
            read()


@pytest.mark.parametrize("start", [None, MIDNIGHT - 10**9 + 5, MIDNIGHT])
def test_a_replay_opens_whole_and_has_only_trusted_news(recorded, start):
    events = list(recorded.tape.replay(MARKET, start, tables="orders"))
    books = orders_after_each_instant(events)

    assert min(books) == (start or recorded.start)
    assert books == {ts: true_at(recorded, ts) for ts in books}
    assert all(
        books[max(t for t in books if t <= ts)] == recorded.truth[ts]
        for ts in recorded.truth
        if ts >= min(books)
    )
    assert {e.kind for e in events if isinstance(e, Order)} == {"snapshot", "add", "modify", "remove"}
    gaps = [(event.channel, event.ts_recv, event.ts_end) for event in events if isinstance(event, Gap)]
    assert gaps == [("orders", *gap) for gap in [*recorded.gaps, (recorded.end, None)]]


def test_a_replay_in_little_memory_is_the_same_and_the_default_has_no_orders(recorded):
    events = replay.replay(Store(recorded.root), [MARKET], ["orders"], 0, recorded.end, memory=1)
    assert list(events) == list(recorded.tape.replay(MARKET, end=recorded.end, tables="orders"))
    assert not any(isinstance(event, Order) for event in recorded.tape.replay(MARKET))


def test_read_leaves_out_revoked_rows_and_marks_each_gap(recorded):
    def times(**options):
        rows = recorded.tape.read("orders", MARKET, **options)
        return list(zip(rows["ts_recv"].cast("int64").to_pylist(), rows["kind"].to_pylist(), strict=True))

    assert [ts for ts, kind in times() if kind == "invalid"] == [*dict(recorded.gaps), recorded.end]
    assert recorded.doubted in dict(times(untrusted=True)).keys() - dict(times()).keys()


def test_read_converts_the_sizes_of_orders(recorded, root, monkeypatch):
    listed = Instrument("AAA", None, base="A", quote="USD", contract_size="10", contract_unit="A")
    monkeypatch.setattr(Queues, "decode_reply", lambda *_: [listed])
    script = OrderScript()
    script.market.orders = [["a", "bid", "99", "2"]]
    script.snapshot()
    script.http("http://127.0.0.1/markets", "{}")
    script.load(root)

    assert booktape.open(root).read("orders", MARKET, units="quote")["size"].to_pylist() == [1980, None]


def test_serve_replays_orders(recorded):
    with (
        serving_data(Store(recorded.root), ("127.0.0.1", 0), 1, [], None) as url,
        connect(
            f"ws{url.removeprefix('http').rstrip('/')}/replay?market={MARKET}&tables=orders", open_timeout=60
        ) as socket,
    ):
        events = list(map(json.loads, socket))

    true = recorded.truth[recorded.start]
    assert (
        exact(
            [event[name] for name in ("order_id", "side", "price", "size")] for event in events[: len(true)]
        )
        == true
    )
    assert {event["event"] for event in events} == {"order", "gap"}


def test_ls_and_quality_show_the_channel(recorded):
    assert "orders" in commands.booktape("ls", "--data", recorded.root).stdout
    days = recorded.tape.quality(channel="orders")["gaps"].combine_chunks()
    assert days.flatten().field("reason").to_pylist() == ["sequence-gap", "bad-checksum"]


def test_a_capture_that_ends_in_revoked_time_imports_without_it(recorded, root, tmp_path):
    export(
        recorded.root,
        MARKET,
        "capture",
        out := tmp_path / "a.jsonl",
        "--end",
        format_time(recorded.doubted + 1),
    )
    commands.booktape("import", out, "--venue", "queues", "--data", root)
    for channel in ("orders", "book"):
        ends = booktape.open(root).trusted(MARKET, channel=channel)["ts_end"].cast("int64").to_pylist()
        # An audit changes nothing, so the import's trust ends with the change before it.
        assert ends == [recorded.gaps[0][0], recorded.gaps[1][0] - STEP]


@pytest.mark.parametrize("is_away", [False, True])
async def test_a_stream_joins_in_mid_stream_and_equals_a_later_replay(recorded, root, monkeypatch, is_away):
    script, clients = OrderScript(count=12, start=time.time_ns()), []
    monkeypatch.setattr(Queues, "topics", lambda _, symbol, selection: [Topic("o", "orders", symbol)])
    monkeypatch.setattr(Queues, "requests", lambda _, topics, subscribe: ["on" if subscribe else "off"])
    hurry(monkeypatch, "queues")

    def send(write, *arguments, **fields):
        write(*arguments, **fields)
        broadcast(clients, script.lines[-1]["data"])

    async def attend(socket):
        async for request in socket:
            clients[:] = [socket] if request == "on" else []
            send(script.snapshot)

    async def goes_on(condition):
        def step():
            send(script.steps, 1)
            return condition()

        await until(step)

    def has_more():
        since = time.time_ns()
        return lambda: sum(event.kind == "add" and event.ts_recv > since for event in consumer.of(Order)) > 2

    async with serve(attend, "127.0.0.1", 0) as server:
        url = f"ws://127.0.0.1:{next(iter(server.sockets)).getsockname()[1]}"
        feed = {"venue": "queues", "symbols": ["AAA"], "channels": ["orders"], "ws_url": url}
        async with recording(write_config(root, feed)) as recorder:
            running_lock_file(root, recorder.name).touch()
            await goes_on(lambda: (found := recorder.resources.pipeline.market(MARKET)) and found.sync.book)
            tape, start = booktape.open(root), time.time_ns()
            await goes_on(lambda: recorder.publisher.until() > start + 1)
            consumer = Consumer(
                await asyncio.to_thread(tape.stream, MARKET, start, tables=["orders", "book"])
            )
            await goes_on(has_more())
            send(script.diff, [], checksum=checksum(order[0] for order in script.market.book()), audit=True)
            await goes_on(has_more())
            now = await asyncio.to_thread(tape.orders_at, MARKET, "now")
            if is_away:
                consumer.awake.clear()
                await goes_on(lambda: consumer.is_asleep)
                with monkeypatch.context() as patch:
                    patch.setattr(publishing, "MAX_UNSENT", -1)
                    await goes_on(lambda: not recorder.publisher._subscribers)
            lines = len(script.lines)
            send(script.diff, [], checksum=1, audit=True)
            await until(lambda: len(script.lines) > lines + 1)
            consumer.awake.set()
            await until(lambda: consumer.of(Revoked, channel="orders"))
            await goes_on(has_more())
    with consumer:
        await until(lambda: len(consumer.of(Gap, reason="shutdown")) == 2)

    true = list(script.truth.values())
    assert [(o.order_id, "bid", o.price, o.size) for o in now.bids] in [
        [order for order in book if order[1] == "bid"] for book in true
    ]
    own = [e for e in consumer.events if channel_of(e) == "orders" and not isinstance(e, Revoked)]
    assert (own[0].kind, own[0].ts_recv) == ("snapshot", start)
    assert all(book in true for book in orders_after_each_instant(own).values())
    assert [event.reason for event in consumer.of(Revoked)] == ["bad-checksum"] * 2
    replayed = list(tape.replay(MARKET, start, tables=["orders", "book"]))
    assert assert_same_as_replay(consumer.events, replayed) > 2


def test_ids_become_numbers_that_never_change():
    assert [order_number(text) for text in ("7", str(2**63 - 1))] == [7, 2**63 - 1]
    assert order_number("OABCDE-FGHIJ-KLMNOP") == 9240272529583677423
    hashed = {order_number(text) for text in ("0", "07", "-7", "\u0667", str(2**63))}
    assert len(hashed) == 5 and min(hashed) >= 2**63


def numbered(orders):
    return [(order_number(order_id), *terms) for order_id, *terms in orders]


def test_hftbacktest_has_our_orders_and_none_in_gaps(recorded, tmp_path, in_pieces):
    facts = export(recorded.root, MARKET, "hftbacktest", out := tmp_path / "a.npz", "--orders")["markets"][
        MARKET
    ]

    npz.assert_valid(out)
    assert facts["queue_order"] == "assumed" and len(npz.load(out, npz.LOCAL, npz.TRADE)) == 1
    assert len(npz.load(out, kind=npz.CLEAR)) == 1 + 2 * len(recorded.gaps)
    hft = pytest.importorskip("hftbacktest", reason="needs `make extras`")
    tick = Decimal(facts["tick_size"])
    asset = hft.BacktestAsset().data([str(out)]).linear_asset(1.0).constant_order_latency(1, 1)
    asset = asset.l3_fifo_queue_model().no_partial_fill_exchange().trading_value_fee_model(0, 0)
    backtest = hft.HashMapMarketDepthBacktest(
        [asset.tick_size(float(tick)).lot_size(float(facts["lot_size"]))]
    )
    backtest.elapse(0)
    depth, prices = backtest.depth(0), [Decimal(n) / 2 for n in range(196, 205)]
    for ts in sorted({*recorded.truth, *dict(recorded.gaps)}):
        assert backtest.elapse(ts + facts["clock_shift_ns"] - backtest.current_timestamp) in (0, 1)
        assert [
            {price: Decimal(size) for price in prices if (size := at_tick(int(price / tick)))}
            for at_tick in (depth.bid_qty_at_tick, depth.ask_qty_at_tick)
        ] == list(map(dict, levels_of(true_at(recorded, ts))))
    backtest.close()


@pytest.mark.parametrize("start", [None, MIDNIGHT + 5])
def test_nautilus_has_our_queues_and_none_in_gaps(recorded, tmp_path, in_pieces, start):
    pytest.importorskip("nautilus_trader", reason="needs `make extras`")
    from nautilus_trader.model.book import OrderBook
    from nautilus_trader.model.enums import BookType
    from nautilus_trader.persistence.catalog import ParquetDataCatalog

    export(
        recorded.root,
        MARKET,
        "nautilus",
        tmp_path / "out",
        "--orders",
        *(["--start", format_time(start)] if start else []),
    )
    deltas = ParquetDataCatalog(tmp_path / "out").order_book_deltas(["AAA.QUEUES"])
    book, seen = OrderBook(deltas[0].instrument_id, BookType.L3_MBO), {}
    for ts, alike in groupby(deltas, lambda delta: delta.ts_init):
        for delta in alike:
            book.apply_delta(delta)
            book.check_integrity()
        seen[ts] = [
            (order.order_id, side, order.price.as_decimal(), order.size.as_decimal())
            for side, levels in (("bid", book.bids()), ("ask", book.asks()))
            for level in levels
            for order in level.orders()
        ]
    assert min(seen) == (start or recorded.start)
    for ts in {*seen, *dict(recorded.gaps), *(ts for ts in recorded.truth if ts >= min(seen))}:
        assert seen[max(t for t in seen if t <= ts)] == numbered(true_at(recorded, ts))


def test_an_export_follows_insertions_evictions_and_an_empty_book(recorded, root, tmp_path):
    script = OrderScript(delay=10**6)
    script.market.orders = [["1", "bid", "99", "5", 10], ["2", "bid", "99", "5", 30]]
    script.ws(script.frame("snapshot", script.market.book(), window=1))
    script.market.orders = []
    script.diff([["3", "bid", "99", "5", 20]])
    script.diff([["1", "bid", "99", "4", 10]])
    script.diff([["4", "bid", "100", "1", 40]])
    script.diff([["4", "bid", "100", "0"]])
    empty = script.diff([["5", "ask", "101", "0"]])
    script.load(root)
    export(root, MARKET, "hftbacktest", out := tmp_path / "a.npz", "--orders")

    add, cancel, modify = 10, 11, 12
    assert [(event["ev"] & 0xFF, event["order_id"]) for event in npz.load(out)[1:]] == [
        *[(add, 1), (add, 2), (cancel, 2), (add, 3), (add, 2), (modify, 1)],
        *[(cancel, 1), (cancel, 3), (cancel, 2), (add, 4), (cancel, 4)],
    ]
    opening, _ = booktape.open(root).replay(MARKET, empty, tables="orders")
    assert (opening.kind, opening.order_id) == ("snapshot", None)
    assert booktape.open(root).orders_at(MARKET, empty).bids == ()


def test_a_consumer_that_was_told_of_a_gap_that_never_was_gets_the_whole_book(recorded):
    store, delivery, events = Store(recorded.root), MarketDelivery(MARKET, 0), []
    for end in (recorded.start + 10 * STEP + 1, recorded.start + 20 * STEP + 1):
        delivery.begin_replay()
        first = delivery.replay_from
        for event in replay.replay(store, [MARKET], ["orders"], first, end):
            events += delivery.replayed(event, first, store)
        delivery.end_replay(end)
        events += delivery.interrupted("crash")

    assert orders_after_each_instant(events) == dict(list(recorded.truth.items())[:21])


def test_tail_describes_orders(recorded, capsys):
    order = next(recorded.tape.replay(MARKET, tables="orders"))
    print_event(order, as_json=False)
    assert f"snapshot bid {order.size} at {order.price}  {order.order_id}" in capsys.readouterr().out


def test_an_export_of_orders_says_what_it_cannot_do(recorded, tmp_path):
    def refusal(*options, code):
        arguments = MARKET, "--orders", "--out", tmp_path / "out", "--data", recorded.root, *options
        return commands.booktape("export", *arguments, code=code).stderr

    assert "Leave out --quotes" in refusal("--format", "hftbacktest", "--quotes", code=2)
    assert "only to hftbacktest, nautilus" in refusal("--format", "tardis", code=2)
    assert "no trusted order-by-order book" in refusal(
        "--format", "hftbacktest", "--end", "2020-01-01", code=1
    )
