"""A nautilus_trader catalog. Its layout changes between releases, so nautilus itself writes every file."""

import re
import shutil
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from booktape.exports.changes import CANCEL, RESTING, UPDATE, ZERO_SIZE
from booktape.exports.destination import shortened
from booktape.exports.event_stats import (
    InstrumentTerms,
    feed_latency_above,
    find_terms,
    gather_stats,
    least_lag,
    unscaled,
)
from booktape.exports.job import ExportJob, ExportPiece
from booktape.exports.market_events import MarketEvents, plan_markets
from booktape.exports.summary import ExportSummary
from booktape.tape.time_input import format_length
from booktape_book.channels import QUOTES, TRADES
from booktape_book.markets import split_market
from booktape_storage.errors import BooktapeError, UsageError
from booktape_storage.reading.arrays import one_array, times_of

try:
    from nautilus_trader.core import nautilus_pyo3 as model
    from nautilus_trader.model import objects
    from nautilus_trader.model.data import OrderBookDelta, QuoteTick, TradeTick
    from nautilus_trader.model.identifiers import InstrumentId, Symbol
    from nautilus_trader.model.instruments import CryptoFuture, CryptoPerpetual, CurrencyPair
    from nautilus_trader.model.objects import Currency, Price, Quantity
    from nautilus_trader.persistence.catalog import ParquetDataCatalog
    from nautilus_trader.persistence.funcs import class_to_filename, urisafe_identifier
except ImportError as error:
    raise UsageError(
        f"This format needs nautilus_trader ({error}). Install it with: pip install 'booktape[nautilus]'"
    ) from None

SUFFIXES = ()

_STORED = (CurrencyPair, CryptoPerpetual, CryptoFuture, OrderBookDelta, TradeTick)
_F_LAST, _F_SNAPSHOT = 128, 32
_LONGEST_TRADE_ID = 36
_SPEED = 1e6
_LONGEST_SYMBOL = 160
_PAIR = re.compile(r"(\w+?)[-/_]?(FDUSD|USDT|USDC|BUSD|USD|EUR|GBP|JPY|TRY|BTC|ETH|BNB)(?:[-_].*)?")


@dataclass(frozen=True)
class _Precisions:
    """What a task needs of an instrument. nautilus's own objects do not all survive pickling."""

    id: str
    price_precision: int
    size_precision: int


def write(job: ExportJob) -> None:
    channels = (job.options.book_channel, TRADES.name, *([QUOTES.name] if job.options.quotes else []))
    kinds, shift = (*_STORED, QuoteTick) if job.options.quotes else _STORED, job.options.feed_latency or 0
    sources = plan_markets(job, channels, needs_book=False, in_gaps="The book is cleared in each.")
    ids = instrument_ids(job.store.markets())
    folders = {
        source: [job.out.claim(job.out.path / _folder(kind, ids[source.market])) for kind in kinds]
        for source in sources
    }
    catalog, work = job.out.staged(job.out.path), []
    catalog.mkdir()
    for source, all_stats in gather_stats(job, sources).items():
        made = make_instrument(source, ids[source.market], find_terms(job, source, all_stats), job.summary)
        ParquetDataCatalog(catalog).write_data([made])
        job.summary.tell(source.market, f"its instrument is {made.id}.", instrument_id=str(made.id))
        _tell_latency(job.summary, source.market, least_lag(all_stats), shift)
        instrument = _Precisions(str(made.id), made.price_precision, made.size_precision)
        work.append((partial(_write_piece, source, instrument, shift), sources[source]))
    for source, results in zip(sources, job.run("exporting", work, _SPEED), strict=True):
        for path, _ in results:
            _move_files(path, catalog)
        rows = sum((counts for _, counts in results), Counter[str]())
        for kind, final in zip(kinds, folders[source], strict=True):
            if (staged := catalog / final.relative_to(job.out.path)).exists():
                job.summary.wrote(final, staged, [source.market], rows.get(kind.__name__, 1))


def _tell_latency(summary: ExportSummary, market: str, least: int | None, shift: int) -> None:
    note = f"clock correction: ts_init is {format_length(shift)} later than recorded."
    summary.tell(market, note if shift else None, clock_shift_ns=shift, least_latency_ns=least)
    if least is not None and least + shift < 0:
        summary.tell(
            market,
            f"negative latency: ts_init is up to {format_length(-least - shift)} before ts_event, because "
            f"our clock was behind the venue's. {feed_latency_above(least)} corrects that.",
        )


def _folder(kind: type, instrument_id: str) -> Path:
    return Path("data", class_to_filename(kind), urisafe_identifier(instrument_id))


def _move_files(source: Path, catalog: Path) -> None:
    for file in list(source.rglob("*.parquet")):
        target = catalog / file.relative_to(source)
        target.parent.mkdir(parents=True, exist_ok=True)
        file.rename(target)
    shutil.rmtree(source)


def _write_piece(
    source: MarketEvents, instrument: _Precisions, shift: int, piece: ExportPiece
) -> tuple[Path, Counter[str]]:
    """Into a catalog of its own."""
    path, rows = piece.new_path(), Counter[str]()
    path.mkdir()
    catalog = ParquetDataCatalog(path)
    for batches, convert in (
        (source.changes(piece), _deltas),
        (source.trades(piece, Counter()), _trades),
        (source.quotes(piece, Counter()), _quotes),
    ):
        for events in batches:
            data = list(convert(instrument, events, shift))
            rows[type(data[0]).__name__] += len(data)
            catalog.write_data(data, skip_disjoint_check=True)
            del data
    return path, rows


def _deltas(instrument: _Precisions, events: pa.Table, shift: int) -> Iterator[Any]:
    action, side = model.BookAction, model.OrderSide
    kinds = events["action"].to_numpy()
    removes = (kinds == UPDATE) & pa.compute.equal(events["size"].fill_null(ZERO_SIZE), ZERO_SIZE).to_numpy()
    by_kind = [action.CLEAR, action.ADD, action.UPDATE, action.CLEAR, None, None]
    by_kind += [action.ADD, action.ADD, action.UPDATE, action.DELETE]
    actions = _pick(by_kind, np.where(removes, CANCEL, kinds))
    sides = _pick([side.BUY, side.SELL, side.NO_ORDER_SIDE], events["side"].to_numpy())
    order_ids = events["order_id"].fill_null(0).to_numpy().tolist()
    orders = map(model.BookOrder, sides, *_prices_and_sizes(instrument, events), order_ids)
    is_last = np.diff(times_of(events), append=-1) != 0
    flags = (is_last * _F_LAST | ((kinds < UPDATE) | (kinds == RESTING)) * _F_SNAPSHOT).tolist()
    seqs = events["seq"].fill_null(0).to_numpy().clip(0).tolist()
    ids = repeat(model.InstrumentId.from_str(instrument.id))
    return map(model.OrderBookDelta, ids, actions, orders, flags, seqs, *_times(events, shift))


def _trades(instrument: _Precisions, events: pa.Table, shift: int) -> Iterator[Any]:
    side: Any = model.AggressorSide  # Its stub lacks NO_AGGRESSOR.
    sides = _pick([side.BUYER, side.SELLER, side.NO_AGGRESSOR], events["side"].to_numpy())
    times = times_of(events)
    places = np.arange(len(times)) - times.searchsorted(times)
    trade_ids = (
        model.TradeId(shortened((given or "").strip() or f"{ts}-{place}", _LONGEST_TRADE_ID))
        for given, ts, place in zip(events["trade_id"].to_pylist(), times, places, strict=True)
    )
    ids = repeat(model.InstrumentId.from_str(instrument.id))
    return map(
        model.TradeTick, ids, *_prices_and_sizes(instrument, events), sides, trade_ids, *_times(events, shift)
    )


def _quotes(instrument: _Precisions, quotes: pa.Table, shift: int) -> Iterator[Any]:
    (bids, bid_sizes), (asks, ask_sizes) = (
        _prices_and_sizes(instrument, quotes, side) for side in ("bid_", "ask_")
    )
    ids = repeat(model.InstrumentId.from_str(instrument.id))
    return map(model.QuoteTick, ids, bids, asks, bid_sizes, ask_sizes, *_times(quotes, shift))


def _times(events: pa.Table, shift: int) -> tuple[list[int], list[int]]:
    """`ts_event` and `ts_init`."""
    happened = events["ts_event"].fill_null(events["ts_recv"]).to_numpy()
    return happened.tolist(), (times_of(events) + shift).tolist()


def _prices_and_sizes(instrument: _Precisions, events: pa.Table, prefix: str = "") -> Iterator[list[Any]]:
    """They are made from whole numbers, because nautilus reads text through a float."""
    for name, make, precision, limit in (
        ("price", model.Price.from_raw, instrument.price_precision, objects.PRICE_MAX),
        ("size", model.Quantity.from_raw, instrument.size_precision, objects.QUANTITY_MAX),
    ):
        column = one_array(events[prefix + name])
        coded = column.fill_null(pa.scalar(0, column.type)).dictionary_encode()
        distinct, one = unscaled(coded.dictionary), 10**column.type.scale
        if (largest := max(map(abs, distinct))) > int(limit) * one:
            raise BooktapeError(
                f"{instrument.id} has a {name} of {largest // one:,}, and nautilus_trader holds none above "
                f"{limit:,.0f}. Export another range or market, or another format."
            )
        raw = (value * 10**objects.FIXED_PRECISION // one for value in distinct)
        yield _pick([make(value, precision) for value in raw], coded.indices.to_numpy())


def _pick(choices: list[Any], numbers: Any) -> list[Any]:
    return list(map(choices.__getitem__, numbers.tolist()))


def instrument_ids(markets: Iterable[str]) -> dict[str, str]:
    """`SYMBOL.VENUE` for each of a store's markets.

    nautilus makes folders and SQL names of ids. It drops slashes, ignores case, reads `-` and `.` as `_`,
    and fails on other signs. A symbol that would not survive that, or stay distinct, is escaped.
    """

    def folded(market: str) -> str:
        return re.sub("[-.]", "_", market.replace("/", "")).lower()

    markets = list(markets)
    alike, ids = Counter(map(folded, markets)), {}
    for market in markets:
        venue, symbol = split_market(market)
        if alike[folded(market)] > 1 or not re.fullmatch(r"[\w./-]+", symbol, re.ASCII):
            symbol = _escaped(symbol)
        # An account's id is the venue, a hyphen and a number, so a venue can have no hyphen.
        ids[market] = f"{shortened(symbol, _LONGEST_SYMBOL)}.{venue.upper().replace('-', '_')}"
    return ids


def make_instrument(
    source: MarketEvents, instrument_id: str, terms: InstrumentTerms, summary: ExportSummary
) -> Any:
    symbol, listed = split_market(source.market)[1], terms.listed
    base, quote = listed.get("base"), listed.get("quote")
    if not (base and quote):
        pair = _PAIR.fullmatch(symbol.upper())
        base, quote = pair.groups() if pair else (symbol, "USD")
        summary.tell(
            source.market, f"no definition was recorded, so it is taken for a pair of {base} and {quote}."
        )
    tick, lot = Price.from_str(f"{terms.tick:f}"), Quantity.from_str(f"{terms.lot:f}")
    fields = {
        "instrument_id": InstrumentId.from_str(instrument_id),
        "raw_symbol": Symbol(symbol),
        "quote_currency": _currency(quote),
        "price_precision": tick.precision,
        "size_precision": lot.precision,
        "price_increment": tick,
        "size_increment": lot,
        "multiplier": Quantity.from_str(f"{listed.get('contract_size') or Decimal(1):f}"),
        "ts_event": source.start,
        "ts_init": source.start,
    }
    kind, is_inverse = listed.get("type"), listed.get("contract_unit") == quote
    settle = _currency(listed.get("settle") or (base if is_inverse else quote))
    contract = {**fields, "settlement_currency": settle, "is_inverse": is_inverse}
    if kind == "future" and listed["ts_expiry"]:
        life = {"activation_ns": listed["ts_listed"] or 0, "expiration_ns": listed["ts_expiry"]}
        return CryptoFuture(underlying=_currency(base), **contract, **life)
    if kind in ("perpetual", "future"):
        return CryptoPerpetual(base_currency=_currency(base), **contract)
    if kind not in ("spot", None):
        summary.tell(source.market, f"its type is {kind}, but it is written as a currency pair.")
    return CurrencyPair(base_currency=_currency(base), **fields)


def _currency(code: str) -> Any:
    return Currency.from_str(code if code.isascii() and code.isalnum() else _escaped(code))


def _escaped(text: str) -> str:
    return re.sub("[^A-Z0-9]", lambda sign: "".join(f"_{byte:02X}" for byte in sign[0].encode()), text)
