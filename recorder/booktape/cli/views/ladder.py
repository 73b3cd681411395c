"""A book as a price ladder."""

from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal

from rich.text import Text

from booktape.cli.output import FittingTable, Screen
from booktape.runtime.escaping import printable
from booktape.tape.book import Book
from booktape.tape.time_input import format_length
from booktape_book.numbers import EXACT
from booktape_book.times import format_time
from booktape_storage.reading.book_columns import Level

_BAR_WIDTH = 20
_EIGHTHS = " ▏▎▍▌▋▊▉"


def print_ladder(book: Book, depth: int = 10) -> None:
    screen = Screen()
    for part in ladder(book, depth, book.age):
        screen.print(part, soft_wrap=isinstance(part, Text))


def ladder(book: Book, depth: int, age: int) -> Iterator[Text | FittingTable]:
    """Asks above bids, with the size from the touch to each level and a bar for the level's own."""
    bids, asks = book.bids[:depth], book.asks[:depth]
    yield Text(f"{printable(book.market)} at {format_time(book.at)}", "bold")
    checks = f"checked by {', '.join(book.checks)}" if book.checks else "unchecked"
    yield Text(f"{len(book.bids):,} bids, {len(book.asks):,} asks; {format_length(age)} old; {checks}")
    if book.late:
        sent = "" if book.ts_event is None else f" The venue dated it {format_time(book.ts_event)}."
        yield Text(f"Late: our stamps were off, so the book may be older than it seems.{sent}", "yellow")
    if book.partial:
        yield Text("Partial: a best price is beyond the known range, so a better one may exist.", "yellow")
    elif book.mid is not None:
        yield Text(f"mid {book.mid:f}, spread {book.spread:f}")
    if not bids and not asks:
        return
    prices, sizes = zip(*bids, *asks, strict=True)
    price_text, size_text, largest = _aligned(prices), _aligned(sizes), max(sizes)

    def rows(
        name: str, colour: str, levels: list[Level], known: Callable[[Decimal], bool]
    ) -> list[list[object]]:
        found: list[list[object]] = []
        total = Decimal(0)
        for price, size in levels:
            total = EXACT.add(total, size)
            note = "" if known(price) else "unverified"
            bar = Text(_bar(float(size / largest)), colour)
            found.append(
                [name, Text(price_text(price), colour), size_text(size), size_text(total), bar, note]
            )
        return found

    low, high = book.known_min_bid, book.known_max_ask
    above = rows("ask", "red", asks, lambda price: high is None or price <= high)
    below = rows("bid", "green", bids, lambda price: low is None or price >= low)
    yield Text()
    yield FittingTable([" ", ">price", ">size", ">total", " ", " "], [*reversed(above), [], *below])
    if low is not None or high is not None:
        limits = [
            f"{word} {price:f}"
            for word, price in (("bids down to", low), ("asks up to", high))
            if price is not None
        ]
        yield Text()
        yield Text(f"Complete for {' and '.join(limits)}. Beyond that, levels may be missing.")


def _aligned(numbers: Iterable[Decimal]) -> Callable[[Decimal], str]:
    """Writes a number with as many decimals as the finest of these."""
    decimals = max(-int(number.as_tuple().exponent) for number in numbers)
    return lambda number: f"{number:,.{decimals}f}"


def _bar(share: float) -> str:
    whole, eighths = divmod(max(round(share * _BAR_WIDTH * 8), 1), 8)
    return "█" * whole + _EIGHTHS[eighths].strip()
