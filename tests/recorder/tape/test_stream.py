"""`Tape.stream` beside real recorders, compared with a later replay and with the exchange's own books."""

import asyncio
import os
import random
import signal
import threading
import time
from contextlib import ExitStack, asynccontextmanager
from decimal import Decimal

import pytest

import booktape
from booktape import BookUpdate, Gap, Revoked, Trade
from booktape.config.reader import load_config
from booktape.daemon.status import running_lock_file
from booktape.live import publishing, readers, spooling
from booktape.tape import recorders, unbuilt
from booktape.tape.streaming import joining
from booktape.tape.streaming.live_book import LiveLevels
from booktape_book.times import DAY, MILLISECOND
from booktape_storage.files.locks import exclusive
from booktape_storage.journal.blocks import last_stamp
from booktape_storage.reading.level_index import ASK, BID
from support import naive
from support.binance import Binance
from support.commands import Daemon, wait_until
from support.recording import Clock, feed, hurry, in_sync, position, until, write_config
from support.recording import recording as bare_recording
from support.serving import in_background
from support.stand_ins import Kraken
from support.streams import Consumer, assert_same_as_replay
from support.truth import TrueMarket

A, B = "binance:A", "binance:B"


@pytest.fixture
def server(monkeypatch):
    hurry(monkeypatch, "binance", rest_weight=10**6)
    return Binance([TrueMarket("A"), TrueMarket("B", seed=2)], interval=0.01)


@asynccontextmanager
async def recording(config_file, *arguments):
    """With the lock file of a real one, by which a stream finds its journal once the socket is gone."""
    async with bare_recording(config_file, *arguments) as recorder:
        running_lock_file(recorder.resources.config.root, recorder.name).touch()
        yield recorder


def do_without(lacking, monkeypatch):
    if lacking == "socket":
        monkeypatch.setattr(readers, "MAX_READERS", 0)
    else:
        monkeypatch.setattr(spooling, "MAX_QUEUED", -1)


async def consuming(root, *arguments, **options):
    """The recorder shares our loop, so whatever asks it must be in a thread."""
    return Consumer(await asyncio.to_thread(booktape.open(root).stream, *arguments, **options))


async def moves_on(consumer, *markets, by=10):
    before = {market: len(consumer.of(BookUpdate, market=market)) for market in markets}
    await until(lambda: all(len(consumer.of(BookUpdate, market=m)) >= before[m] + by for m in markets))
    await until(lambda: all(consumer.of(Trade, market=market) for market in markets))


def has_stopped(consumer, *markets):
    gaps = consumer.of(Gap, reason="shutdown")
    return {(gap.market, gap.channel) for gap in gaps} >= {
        (m, c) for m in markets for c in ("book", "trades")
    }


def assert_true_books(server, events):
    for event in events:
        if isinstance(event, BookUpdate):
            true = server.markets[event.market.partition(":")[2]].books[event.book.seq]
            assert naive.NaiveBook(event.book.bids, event.book.asks) == true


async def refuse(path, query):
    return 503, "", {}


def contradict(server, symbol):
    """A best quote that the book never had."""
    number = server.markets[symbol].number
    server.publish(f"{symbol.lower()}@bookTicker", u=number, s=symbol, b="1", B="1", a="99999", A="1")


def test_with_gaps_rotations_a_kill_and_a_sleeping_consumer_it_equals_a_later_replay(root, tmp_path):
    server, dice = Binance([TrueMarket("A"), TrueMarket("B", seed=2)], interval=0.01), random.Random(13)

    def synced(consumer, since):
        """Both books and both markets' trades have come anew."""
        news = lambda: {(type(e), e.market) for e in consumer.of(BookUpdate | Trade) if e.ts_recv > since}  # noqa: E731
        wait_until(lambda: len(news()) == 4)

    def durable(ts):
        wait_until(lambda: last_stamp(max(root.glob("journal/*/*.journal"))) > ts)

    with in_background(server.running()) as call, ExitStack() as stack:
        config = write_config(
            root, feed(server, "A", "B", channels=["book", "trades", "quotes"]), segment="1s"
        )
        start = time.time_ns()
        daemon = stack.enter_context(Daemon(tmp_path, "record", "--config", config))
        daemon.wait_for("book in sync", 2)
        tape = booktape.open(root)
        eager, sleeper = (stack.enter_context(Consumer(tape.stream("binance:*", start))) for _ in range(2))
        synced(sleeper, time.time_ns())
        sleeper.awake.clear()
        faults = ["lose a diff", "disconnect", "kill"]
        dice.shuffle(faults)
        for fault in ["contradict", *faults]:
            symbol, gaps = dice.choice("AB"), len(eager.of(Gap, channel="book"))
            time.sleep(dice.random() / 2)
            durable(time.time_ns())  # So that a kill cannot take back the gap before it.
            if fault == "kill":
                daemon.kill()
            elif fault == "contradict":
                call(contradict, server, symbol)
            else:
                call(server.disconnect if fault == "disconnect" else server.markets[symbol].step)
            wait_until(lambda gaps=gaps: len(eager.of(Gap, channel="book")) > gaps)
            if fault == "kill":
                daemon = stack.enter_context(Daemon(tmp_path, "record", "--config", config))
            synced(eager, time.time_ns())
        late = stack.enter_context(Consumer(tape.stream("binance:*", start)))
        sleeper.awake.set()
        for consumer in (sleeper, late):
            synced(consumer, time.time_ns())
        daemon.stop()
        wait_until(lambda: all(has_stopped(consumer, A, B) for consumer in (eager, sleeper, late)))

    replayed = list(tape.replay("binance:*", start))
    assert {"crash", "disconnect", "sequence-gap"} <= {e.reason for e in replayed if isinstance(e, Gap)}
    assert len(list(root.glob("journal/*/*.journal"))) > 3
    assert assert_same_as_replay(eager.events, replayed) > 0
    assert len(eager.of(Revoked)) == 1
    assert_same_as_replay(sleeper.events, replayed)
    assert assert_same_as_replay(late.events, replayed) == 0
    assert_true_books(server, eager.events)


async def test_from_now_it_opens_with_the_book_as_it_stands_even_in_a_quiet_market(root):
    server = Binance([TrueMarket("A")], interval=3600)
    async with server.running(), recording(write_config(root, feed(server, "A"))) as recorder:
        await until(lambda: server.clients)
        while recorder.summary() != "1 of 1 books in sync":
            server.advance(server.markets["A"])
            await asyncio.sleep(0.02)
        number = server.markets["A"].number
        await until(lambda: recorder.resources.pipeline.market(A).sync.position == number)
        consumer = await consuming(root, "binance:a", tables="book")
        (opening,) = await until(lambda: consumer.of(BookUpdate))
        server.advance(server.markets["A"])
        await until(lambda: len(consumer.events) == 2)
    with consumer:
        await until(lambda: consumer.of(Gap))

    assert (opening.kind, opening.book.seq, opening.book.age > 0) == ("snapshot", number, True)
    assert_same_as_replay(
        consumer.events, list(booktape.open(root).replay(A, opening.ts_recv, tables="book"))
    )


@pytest.mark.parametrize("trades_again", [False, True])
async def test_a_channel_that_is_quiet_at_the_start_has_no_gap_until_its_trust_ends(root, trades_again):
    server = Binance([TrueMarket("A")], interval=3600)
    async with (
        server.running(),
        recording(write_config(root, feed(server, "A", channels=["trades"]))) as recorder,
    ):
        await until(lambda: server.clients)
        server.publish("a@trade", e="trade", s="A", t=1, p="1", q="1", m=True, T=time.time_ns() // 10**6)
        await until(lambda: recorder.resources.pipeline.market(A).is_trusted("trades"))
        start = time.time_ns()
        consumer = await consuming(root, A, start, tables="trades")
        await until(lambda: recorder.publisher._subscribers)
        if trades_again:
            server.publish("a@trade", e="trade", s="A", t=2, p="1", q="1", m=True, T=time.time_ns() // 10**6)
            await until(lambda: consumer.of(Trade))
    with consumer:
        await until(lambda: consumer.of(Gap, reason="shutdown"))

    assert len(consumer.events) == 1 + trades_again
    assert_same_as_replay(consumer.events, list(booktape.open(root).replay(A, start, tables="trades")))


async def test_a_stopped_consumer_costs_the_recorder_little_and_catches_up_from_the_disk(
    root, server, monkeypatch
):
    monkeypatch.setattr(publishing, "MAX_UNSENT", 10_000)
    start, sent = time.time_ns(), 0
    async with server.running(), recording(write_config(root, feed(server, "A"))) as recorder:
        await in_sync(recorder, A)
        consumer = await consuming(root, A, start, tables=["book", "trades", "messages"])
        await moves_on(consumer, A, by=30)
        await until(lambda: not any(thread.name == "booktape-stream" for thread in threading.enumerate()))
        consumer.awake.clear()
        (subscriber,) = recorder.publisher._subscribers
        while recorder.publisher._subscribers:
            server.publish("a@trade", e="trade", s="A", t=0, p="no price", q="x" * 20_000)
            sent += 1
            assert sent < 2000
            await asyncio.sleep(0.005)
        unsent = subscriber.transport.get_write_buffer_size()
        await in_sync(recorder, A)
        assert subscriber.transport.get_write_buffer_size() <= unsent
        consumer.awake.set()
        await until(lambda: recorder.publisher._subscribers)
        woken = time.time_ns()
        await until(lambda: consumer.of(Trade)[-1].ts_recv > woken)
    with consumer:
        await until(lambda: has_stopped(consumer, A))

    replayed = list(booktape.open(root).replay(A, start, tables=["book", "trades", "messages"]))
    assert assert_same_as_replay(consumer.events, replayed) == 0
    assert len(consumer.of(booktape.Message)) == sent


@pytest.mark.parametrize("is_away", [False, True])
async def test_a_revocation_says_from_when_even_to_a_consumer_that_was_away(
    root, server, monkeypatch, is_away
):
    start, channels = time.time_ns(), ["book", "trades", "quotes"]
    async with (
        server.running(),
        recording(write_config(root, feed(server, "A", channels=channels))) as recorder,
    ):
        await in_sync(recorder, A)
        consumer = await consuming(root, A, start)
        await moves_on(consumer, A, by=30)
        if is_away:
            consumer.awake.clear()
            await until(lambda: consumer.is_asleep)
            with monkeypatch.context() as patch:
                patch.setattr(publishing, "MAX_UNSENT", -1)
                await until(lambda: not recorder.publisher._subscribers)
        contradict(server, "A")
        await until(lambda: len(server.requests) > 2)
        await in_sync(recorder, A)
        consumer.awake.set()
        (revoked,) = await until(lambda: consumer.of(Revoked))
        await moves_on(consumer, A)
    with consumer:
        await until(lambda: has_stopped(consumer, A))

    replayed = list(booktape.open(root).replay(A, start))
    (gap,) = [e for e in replayed if isinstance(e, Gap) and e.reason not in ("not-recorded", "shutdown")]
    assert (revoked.revoked_from, revoked.reason) == (gap.ts_recv, gap.reason)
    assert gap.ts_recv < revoked.ts_recv <= gap.ts_end
    assert assert_same_as_replay(consumer.events, replayed) >= 29


async def test_missing_trades_are_counted_at_once(root, server):
    start = time.time_ns()
    async with server.running(), recording(write_config(root, feed(server, "A"))) as recorder:
        await in_sync(recorder, A)
        with await consuming(root, A, start) as consumer:
            await moves_on(consumer, A)
            lost = 0
            while not lost:
                lost = len(server.markets["A"].step().fills)
            (gap,) = await until(lambda: consumer.of(Gap, reason="missing-trades"))

    assert gap in list(booktape.open(root).replay(A, start))
    assert gap.missing_trades == lost


async def test_a_glob_picks_up_a_new_market_and_a_second_recorder(root, server):
    server.markets["C"] = TrueMarket("C", seed=3)
    start, markets = time.time_ns(), (A, B, "binance:C")
    async with server.running(), recording(write_config(root, feed(server, "A"), name="one")) as recorder:
        consumer = await consuming(root, "BINANCE:*", start)
        await moves_on(consumer, A)
        await recorder.reload(lambda: load_config(write_config(root, feed(server, "A", "B"), name="one")))
        await moves_on(consumer, B)
        async with recording(write_config(root, feed(server, "C"), name="two")):
            await moves_on(consumer, *markets)
        await moves_on(consumer, A, B)
    with consumer:
        await until(lambda: has_stopped(consumer, *markets))

    replayed = list(booktape.open(root).replay("binance:*", start))
    assert assert_same_as_replay(consumer.events, replayed, in_order=False) == 0
    assert_true_books(server, consumer.events)


@pytest.mark.parametrize("lacking", ["socket", "spool"])
async def test_without_the_socket_or_the_spool_it_follows_the_journal(root, server, monkeypatch, lacking):
    do_without(lacking, monkeypatch)
    start = time.time_ns()
    async with server.running(), recording(write_config(root, feed(server, "A"), segment="1s")) as recorder:
        await in_sync(recorder, A)
        consumer = await consuming(root, "binance:*", start)
        await moves_on(consumer, A)
        server.disconnect()
        await until(lambda: consumer.of(Gap, reason="disconnect"))
        await moves_on(consumer, A, by=100)
    with consumer:
        await until(lambda: has_stopped(consumer, A))

    assert assert_same_as_replay(consumer.events, list(booktape.open(root).replay(A, start))) == 0


async def test_async_for_leaves_the_loop_free_and_a_timeout_loses_nothing(root, server):
    start, events, timeouts = time.time_ns(), [], 0
    async with server.running(), recording(write_config(root, feed(server, "A"))) as recorder:
        await in_sync(recorder, A)
        stream = await asyncio.to_thread(booktape.open(root).stream, A, start)
        while len(events) < 100:
            try:
                async with asyncio.timeout(0.001):
                    events.append(await anext(stream))
            except TimeoutError:
                timeouts += 1
    async with stream:
        async for event in stream:
            events.append(event)
            if sum(isinstance(each, Gap) and each.reason == "shutdown" for each in events) == 2:
                break

    assert timeouts > 0
    assert [event async for event in stream] == []
    assert assert_same_as_replay(events, list(booktape.open(root).replay(A, start))) == 0


async def test_a_stream_that_is_dropped_leaves_nothing_open(root, server):
    def take_a_few():
        for number, _ in enumerate(booktape.open(root).stream(A)):
            if number == 20:
                return

    async with server.running(), recording(write_config(root, feed(server, "A"))) as recorder:
        await in_sync(recorder, A)
        await asyncio.to_thread(take_a_few)
        await until(lambda: not recorder.readers._readers)
        assert not [thread for thread in threading.enumerate() if thread.name == "booktape-stream"]


async def test_a_market_that_nobody_records_is_refused_with_the_near_matches(root, server):
    async with server.running(), recording(write_config(root, feed(server, "A"))) as recorder:
        await until(lambda: list(root.glob("journal/*/.socket")))
        # It is accepted though the recorder has only just started.
        (await asyncio.to_thread(booktape.open(root).stream, "binance:a")).close()
        await in_sync(recorder, A)
        with pytest.raises(booktape.UsageError, match="Did you mean 'binance:A'"):
            await asyncio.to_thread(booktape.open(root).stream, "binanse:A")


async def test_a_gap_within_a_frame_comes_before_all_its_trades(root, monkeypatch):
    hurry(monkeypatch, "kraken", rest_weight=1000)
    start, market = time.time_ns(), "kraken:BTC/USD"
    async with Kraken().running() as server:
        async with recording(write_config(root, feed(server, "BTC/USD", channels=["trades"], **server.keys))):
            await until(lambda: server.subscribers("trades", "BTC/USD"))
            consumer = await consuming(root, market, start, tables="trades")
            for numbers in ([101], [102], [103, 106, 107], [108]):
                for frame in server.trades("BTC/USD", numbers):
                    server.publish("trades", "BTC/USD", frame)
                await until(lambda last=numbers[-1]: consumer.of(Trade, trade_id=str(last)))
    with consumer:
        await until(lambda: consumer.of(Gap, reason="shutdown"))

    replayed = list(booktape.open(root).replay(market, start, tables="trades"))
    assert assert_same_as_replay(consumer.events, replayed) == 0
    assert consumer.of(Gap, reason="missing-trades")[-1] in replayed


async def test_a_market_that_moves_to_another_recorder_stays_in_order_for_a_slow_consumer(
    root, server, monkeypatch
):
    server.markets["C"] = TrueMarket("C", seed=3)
    start = time.time_ns()

    def config(name, *symbols):
        return write_config(root, feed(server, *symbols), name=name)

    async with (
        server.running(),
        recording(config("one", "A", "B")) as one,
        recording(config("two", "C")) as two,
    ):
        await in_sync(one, A)
        await in_sync(two, "binance:C")
        consumer = await consuming(root, A, start)
        await moves_on(consumer, A)
        await until(lambda: not any(thread.name == "booktape-stream" for thread in threading.enumerate()))
        consumer.awake.clear()
        await until(lambda: consumer.is_asleep)
        # As with a long backlog, it takes many reads to get to the end of the first recorder's rows.
        monkeypatch.setattr(recorders, "_READ_BYTES", 500)
        behind = position(one, A) + 40
        await until(lambda: position(one, A) > behind)
        await one.reload(lambda: load_config(config("one", "B")))
        await two.reload(lambda: load_config(config("two", "A", "C")))
        await in_sync(two, A)
        moved = position(two, A)
        consumer.awake.set()
        await until(lambda: consumer.of(BookUpdate)[-1].book.seq > moved)
        await moves_on(consumer, A)
    with consumer:
        await until(lambda: has_stopped(consumer, A))

    assert_true_books(server, consumer.events)
    assert assert_same_as_replay(consumer.events, list(booktape.open(root).replay(A, start))) == 0


async def test_a_clock_that_steps_back_a_little_after_the_join_loses_no_message(root):
    server, now = Binance([TrueMarket("A")], interval=3600), [time.time_ns()]
    market = server.markets["A"]
    async with server.running(), recording(write_config(root, feed(server, "A")), lambda: now[0]) as recorder:
        while position(recorder, A) != market.number:
            server.advance(market)
            now[0] = time.time_ns()
            await asyncio.sleep(0.05)
        start, now[0] = now[0], now[0] + 20 * MILLISECOND
        consumer = await consuming(root, A, start, tables="book")
        await until(lambda: consumer.of(BookUpdate))
        for step in (-10 * MILLISECOND, 20 * MILLISECOND):
            now[0] += step
            server.advance(market)
            await until(lambda: position(recorder, A) == market.number)
    with consumer:
        await until(lambda: consumer.of(Gap, reason="shutdown"))

    assert_true_books(server, consumer.events)
    assert (
        assert_same_as_replay(consumer.events, list(booktape.open(root).replay(A, start, tables="book"))) == 0
    )


def test_without_the_socket_a_kill_still_makes_a_gap(root, tmp_path, monkeypatch):
    monkeypatch.setattr(recorders, "VERSION", 0)
    server = Binance([TrueMarket("A")], interval=0.01)
    with (
        in_background(server.running()),
        Daemon(tmp_path, "record", "--config", write_config(root, feed(server, "A"))) as daemon,
    ):
        daemon.wait_for("book in sync")
        with Consumer(booktape.open(root).stream(A, None, tables="book")) as consumer:
            wait_until(lambda: consumer.of(BookUpdate))
            os.kill(daemon.process.pid, signal.SIGSTOP)
            time.sleep(3 * joining.LOOK_EVERY)  # So that, as a rule, it has seen the last write.
            daemon.kill()
            wait_until(lambda: consumer.of(Gap, reason="crash"))


@pytest.mark.parametrize("lacking", ["socket", "spool"])
async def test_a_rotation_while_the_journal_is_read_makes_no_gap(root, server, monkeypatch, lacking):
    def answer(self, market, answer=unbuilt.JournalFollower.answer):
        if market and not rotated:
            rotated.append(journal := max(root.glob("journal/*/*.journal")))
            clock.offset += DAY
            wait_until(lambda: last_stamp(journal) % DAY == DAY - 1)
        return answer(self, market)

    do_without(lacking, monkeypatch)
    monkeypatch.setattr(unbuilt.JournalFollower, "answer", answer)
    clock, rotated = Clock(time.time_ns() // DAY * DAY - 3 * DAY), []
    async with server.running(), recording(write_config(root, feed(server, "A")), clock) as recorder:
        await in_sync(recorder, A)
        consumer = await consuming(root, "binance:*", None)
        await until(lambda: rotated)
        await moves_on(consumer, A)
    with consumer:
        await until(lambda: has_stopped(consumer, A) or consumer.of(Gap, reason="not-built"))

    assert assert_same_as_replay(consumer.events, list(booktape.open(root).replay(A))) == 0


def test_live_levels_equal_a_naive_book_and_never_change():
    dice, book, levels, history = (
        random.Random(13),
        naive.NaiveBook([], []),
        LiveLevels.of_snapshot([], []),
        [],
    )

    def changes(side, removing):
        """Many at nearby prices, so that whole runs fill up and empty."""
        low = dice.randrange(600)
        prices = dice.choices(range(low, low + dice.choice([3, 100, 400])), k=dice.choice([0, 1, 5, 300]))
        if removing and dice.random() < 0.1:
            return [(price, Decimal(0)) for price in side]
        return [(Decimal(p) / 4, Decimal(dice.random() > removing and dice.randint(1, 9))) for p in prices]

    for step in range(300):
        bids, asks = (changes(side, removing=0.9 * (step % 60 >= 40)) for side in (book.bids, book.asks))
        book.apply(bids, asks)
        levels = (
            levels.after(bids, asks)
            if step % 70
            else LiveLevels.of_snapshot(book.bids.items(), book.asks.items())
        )
        history.append((levels, sorted(book.bids.items(), reverse=True), sorted(book.asks.items())))

    assert min(len(bids) for _, bids, _ in history) == 0 and max(len(bids) for _, bids, _ in history) > 500
    for levels, bids, asks in history:
        assert (levels.side(BID, 0), levels.side(ASK, 0)) == (bids, asks)
        for depth in (1, 5, 50, 200):
            assert list(levels.top(depth, 0)) == [bids[:depth], asks[:depth]]


async def test_a_join_that_has_to_use_the_journal_halfway_waits_for_it(root, server, monkeypatch):
    def ask(folder, market, ask=recorders.RecorderConnection.ask):
        if market is not None:
            raise ConnectionResetError("as when the recorder has too many readers")
        return ask(folder, market)

    monkeypatch.setattr(recorders.RecorderConnection, "ask", ask)
    start = time.time_ns()
    async with server.running(), recording(write_config(root, feed(server, "A"))) as recorder:
        await in_sync(recorder, A)
        synced = time.time_ns()
        await until(lambda: last_stamp(max(root.glob("journal/*/*.journal"))) > synced)
        await in_sync(recorder, A)
        consumer = await consuming(root, "binance:*", start)
        joined = position(recorder, A)
        await until(lambda: any(event.book.seq > joined + 20 for event in consumer.of(BookUpdate)))
    with consumer:
        await until(lambda: has_stopped(consumer, A))

    assert_true_books(server, consumer.events)
    assert assert_same_as_replay(consumer.events, list(booktape.open(root).replay(A, start))) == 0


async def test_an_old_revocation_is_not_repeated_after_a_restart(root, server):
    clock = Clock(time.time_ns() // DAY * DAY - 3 * DAY)
    async with server.running():
        config = write_config(root, feed(server, "A", channels=["book", "trades", "quotes"]))
        async with recording(config, clock, False) as recorder:
            await in_sync(recorder, A)
            consumer = await consuming(root, A, None)
            await moves_on(consumer, A)
            server.reply, reply = refuse, server.reply
            contradict(server, "A")
            await until(lambda: consumer.of(Revoked))
            # Only the segment that ends with the revocation is built when the stream joins again.
            clock.offset += DAY
            await until(lambda: list(root.glob("manifests/**/*.json")))
            server.reply = reply
            await moves_on(consumer, A)
        await until(lambda: has_stopped(consumer, A))
        with exclusive(max(root.glob("journal/*/*.journal")), wait=True):
            async with recording(config, clock, False):
                await moves_on(consumer, A)

    with consumer:
        assert len(consumer.of(Revoked)) == 1
