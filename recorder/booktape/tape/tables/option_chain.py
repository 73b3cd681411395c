"""The options of one underlying at an instant, each by its latest row."""

import time
from collections.abc import Iterator

import pyarrow as pa

from booktape.tape.present import PresentStore, present, recording_of
from booktape_book.channels import OPTIONS
from booktape_book.markets import split_market, underlying_of
from booktape_book.times import DAY
from booktape_storage.errors import UsageError, suggestion
from booktape_storage.reading.arrays import times_of
from booktape_storage.reading.store import Store, require_files
from booktape_storage.reading.trust import UntrustedRange, read_timeline
from booktape_storage.schemas import SCHEMAS

_STORED = SCHEMAS[OPTIONS.table]
_TERMS = ("underlying", "type", "strike", "ts_expiry")
_FIGURES = (*_STORED.names[_STORED.names.index("bid_price") :], "ts_recv", "ts_event")
_SCHEMA = pa.schema(
    [
        pa.field("market", pa.string(), nullable=False),
        *map(_STORED.field, _TERMS),
        pa.field("trusted", pa.bool_(), nullable=False),
        *(_STORED.field(name).with_nullable(True) for name in _FIGURES),
    ]
)
_ORDER = [(name, "ascending") for name in ("ts_expiry", "strike", "type", "market")]


def option_chain(store: Store, underlying: str, at: int | None) -> pa.Table:
    """Without a time, as a running recorder has it now."""
    store = PresentStore(store, unproved=True) if at is None else present(store, at)
    rows = list[pa.Table]()
    for market in _markets_of(store, underlying):
        ts = _now(store, market) if at is None else at
        # Years of expired options must cost no more than a look at their folders.
        if store.dates("quality", market, max(ts - DAY, 0), ts + 1):
            rows += _row(store, market, ts)
    return pa.concat_tables([_SCHEMA.empty_table(), *rows]).sort_by(_ORDER).combine_chunks()


def _markets_of(store: Store, underlying: str) -> list[str]:
    if not isinstance(underlying, str) or ":" not in underlying:
        raise UsageError(f"{underlying!r} is not an underlying. Write one like 'deribit:BTC'.")
    chains: dict[str, list[str]] = {}
    for market in store.markets(OPTIONS.table):
        venue, symbol = split_market(market)
        chains.setdefault(f"{venue}:{underlying_of(symbol)}", []).append(market)
    if found := [market for name in chains if name.lower() == underlying.lower() for market in chains[name]]:
        return found
    known = sorted(chains)
    hint = suggestion(underlying, known) if known else "Record or import the channel `options` first."
    raise UsageError(f"There are no options on {underlying!r} in {store}. {hint}{store.unbuilt_hint()}")


def _now(store: Store, market: str) -> int:
    recording = recording_of(store, market)
    return time.time_ns() if recording is None else recording.until - 1


def _row(store: Store, market: str, ts: int) -> Iterator[pa.Table]:
    """It yields nothing if the option was not known yet, or has expired."""
    timeline = read_timeline(store, market, OPTIONS.name, ts, ts + 1)
    require_files(store, OPTIONS.table, market, ts, ts + 1)
    if (rows := next(filter(len, store.scan_back(OPTIONS.table, market, ts + 1)), None)) is None:
        return
    row = rows.take([len(rows) - 1])
    if times_of(row, "ts_expiry")[0] <= ts:
        return
    # A row from before a gap says nothing of the time after it.
    is_trusted = not isinstance(timeline.at(ts), UntrustedRange)
    is_trusted = is_trusted and int(times_of(row)[0]) >= timeline.trusted_since(ts)
    figures = (row[name] if is_trusted else [None] for name in _FIGURES)
    yield pa.table([[market], *(row[name] for name in _TERMS), [is_trusted], *figures], schema=_SCHEMA)
