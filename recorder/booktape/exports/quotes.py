"""The quotes that a backtester may be given."""

from collections import Counter
from collections.abc import Iterator
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc

from booktape.exports.changes import ZERO_SIZE
from booktape.exports.job import ExportPiece
from booktape.tape.tables.stretches import LEVEL_FIELDS
from booktape_book.channels import QUOTES
from booktape_storage.reading.arrays import rows_between, times_of
from booktape_storage.reading.store import require_files
from booktape_storage.reading.trust import read_timeline
from booktape_storage.schemas import INTEGER, PRICE, SIZE

_SCHEMA = pa.schema(
    [
        ("ts_recv", INTEGER),
        ("ts_event", INTEGER),
        ("seq", INTEGER),
        *zip(LEVEL_FIELDS, [PRICE, SIZE] * 2, strict=True),
    ]
)


def usable_quotes(market: str, piece: ExportPiece, tally: Counter[str]) -> Iterator[pa.Table]:
    """Those of trusted time that have two sides and are not crossed. `tally` counts the others."""
    require_files(piece.store, QUOTES.table, market, piece.start, piece.end)
    timeline = read_timeline(piece.store, market, QUOTES.name, piece.start, piece.end)
    for stored in piece.store.scan(QUOTES.table, market, piece.start, piece.end, _SCHEMA.names):
        times = times_of(stored)
        runs = timeline.runs(int(times[0]), int(times[-1]) + 1)
        quotes = pa.concat_tables([stored[:0], *(rows_between(stored, run.start, run.end) for run in runs)])
        sized = (pc.greater(quotes[name], ZERO_SIZE) for name in ("bid_size", "ask_size"))
        usable = quotes.filter(reduce(pc.and_, sized, pc.less(quotes["bid_price"], quotes["ask_price"])))
        tally["quotes_left_out"] += len(stored) - len(usable)
        if len(usable):
            yield usable.select(_SCHEMA.names).cast(_SCHEMA)
