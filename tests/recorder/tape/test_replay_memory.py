"""A replay that holds only parts of row groups gives the same events, and deep levels are right."""

from decimal import Decimal

import pyarrow.parquet as pq
import pytest

import booktape
from booktape.tape import replay_memory
from booktape.tape.replay import replay
from booktape_book.times import END_OF_TIME
from booktape_storage.reading.store import Store
from support import stormy
from support.captures import BinanceScript
from support.oracle import assert_same_book


@pytest.fixture(autouse=True)
def any_share(monkeypatch):
    monkeypatch.setattr(replay_memory, "_LEAST_SHARE", 1)


def told(event):
    if not isinstance(event, booktape.BookUpdate):
        return event
    book = event.book
    header = event.ts_recv, event.ts_event, event.kind, book.ts_recv, book.ts_event, book.seq, book.partial
    return *header, book.bids[:5], book.asks[:5], event.bid_changes, event.ask_changes


def books_of(events):
    return [event.book for event in events if isinstance(event, booktape.BookUpdate)]


def test_windows_hold_the_naive_books_and_lose_no_message(stormy_root, oracle):
    store, start = Store(stormy_root), next(ts + 5 for ts in oracle.messages[30:] if oracle.trusts(ts + 5))
    whole = list(replay(store, [stormy.MARKET], ["book"], start, END_OF_TIME))
    cut = list(replay(store, [stormy.MARKET], ["book"], start, END_OF_TIME, memory=1500))
    assert list(map(told, cut)) == list(map(told, whole))
    groups, windows = ({book._source for book in books_of(events)} for events in (whole, cut))
    assert len(windows) > 2 * len(groups)
    books = books_of(cut)
    expected = oracle.books([book.at for book in books[::7]])
    for book in books[::7]:
        assert_same_book(book, expected[book.at])


@pytest.mark.parametrize("memory", [1, 7000])
def test_trades_of_one_instant_come_once_each_however_they_are_cut(tmp_path, memory):
    script = BinanceScript()
    script.start()
    for number in range(1, 41):
        script.trade(number, 100 + number, "0.5")
    script.load(tmp_path)
    (path,) = tmp_path.glob("trades/**/*.parquet")
    rows = pq.ParquetFile(path).read()
    stamps = rows["ts_recv"].take([number - number % 10 for number in range(40)])
    pq.write_table(rows.set_column(0, "ts_recv", stamps), path, row_group_size=15)

    events = replay(Store(tmp_path), [script.market], ["trades"], 0, END_OF_TIME, memory)
    assert [event.price for event in events if isinstance(event, booktape.Trade)] == list(range(101, 141))


def test_levels_at_any_depth(tmp_path):
    script, bids = BinanceScript(), {Decimal(price): Decimal(1) for price in range(1, 3500)}
    script.start(bids=[(str(price), 1) for price in reversed(bids)], asks=[(9000, 1)])
    books = [sorted(bids.items(), reverse=True)]
    for number in range(2, 12):
        script.diff(number, bids=[(3500 - 30 * number, 0)])
        del bids[3500 - 30 * number]
        books.append(sorted(bids.items(), reverse=True))
    script.load(tmp_path)
    events = booktape.open(tmp_path).replay(script.market, tables="book")
    found = [event.book.bids for event in events if isinstance(event, booktape.BookUpdate)][-10:]
    for levels, true in [*zip(found, books[1:], strict=True), (found[0], books[1])]:
        for rank in (49, 50, 99, 100, 3199, 3200, -1):
            assert (levels[rank], levels[:rank]) == (true[rank], true[:rank])
        assert list(levels) == true
