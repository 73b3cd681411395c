"""How a book and a tape show in a notebook. Venues choose the symbols, so all text is escaped."""

from collections import Counter
from collections.abc import Iterable, Sequence
from html import escape

from booktape_book.markets import split_market
from booktape_book.times import format_time
from booktape_storage.reading.book_columns import Level
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import QualityRow

_LEVELS = 10
_MARKETS = 30


def ladder_html(
    market: str, at: int, bids: Sequence[Level], asks: Sequence[Level], quality: QualityRow
) -> str:
    low, high = quality.known_min_bid, quality.known_max_ask
    beyond = "beyond the known range"
    rows = [
        ("", f"{price:f}", f"{size:f}", beyond if high is not None and price > high else "")
        for price, size in reversed(asks[:_LEVELS])
    ]
    rows += (
        (f"{size:f}", f"{price:f}", "", beyond if low is not None and price < low else "")
        for price, size in bids[:_LEVELS]
    )
    notes = [f"{len(bids):,} bids and {len(asks):,} asks. Checks: {quality.checks}."]
    if limits := [
        f"{side} {price:f}"
        for side, price in (("bids down to", low), ("asks up to", high))
        if price is not None
    ]:
        notes.append(f"Known range: {', '.join(limits)}.")
    if quality.partial:
        notes.append("Partial: the true best price is unknown.")
    if quality.clock_suspect:
        notes.append("Late: the book may be older than its time says.")
    return _table(f"{market} at {format_time(at)}", ("bid size", "price", "ask size", ""), rows, notes)


def markets_html(store: Store) -> str:
    """It lists folders, and opens no table."""
    markets, rows = store.markets(), []
    for market in markets[:_MARKETS]:
        dates = store.dates("quality", market) or [""]
        rows.append((market, dates[0], dates[-1]))
    notes = [store.unbuilt_hint().strip()]
    if len(markets) > _MARKETS:
        venues = Counter(split_market(market)[0] for market in markets).most_common(_MARKETS)
        counts = ", ".join(f"{venue} {count:,}" for venue, count in venues)
        notes.insert(0, f"And {len(markets) - _MARKETS:,} more, which markets() lists. By venue: {counts}.")
    return _table(f"{len(markets):,} market(s) in {store}", ("market", "first day", "last day"), rows, notes)


def _table(title: str, headers: Iterable[str], rows: Iterable[Iterable[str]], notes: Iterable[str]) -> str:
    def row(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(row("td", cells) for cells in rows)
    return (
        f"<div><b>{escape(title)}</b><table><thead>{row('th', headers)}</thead><tbody>{body}</tbody></table>"
        f"{'<br>'.join(escape(note) for note in notes if note)}</div>"
    )
