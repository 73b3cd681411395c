"""The soak is worth something only if its check can fail."""

import asyncio
import shutil
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from booktape_storage.files.layout import list_segments
from support.commands import PROJECT
from support.recording import feed, hurry, position, recording, until, write_config

FAULTS = (
    "wrong_books",
    "wrong_trades",
    "untrusted_deltas",
    "doubled",
    "durable_lost",
    "lost_otherwise",
    "differs",
)


@pytest.fixture(scope="module")
def soaked(tmp_path_factory):
    """A recording of the soak's exchange, and a function that checks a copy of it."""
    root = tmp_path_factory.mktemp("soak") / "data"

    async def record():
        def all_are_stored():
            return all(position(recorder, f"{VENUE}:{m.truth.symbol}") == m.number for m in exchange.markets)

        async with (
            exchange.running(),
            recording(write_config(root, feed(exchange, "*", venue=VENUE, depth=50))) as recorder,
        ):
            await until(lambda: all_are_stored() and all(m.trade_client for m in exchange.markets))
            await exchange.trade()
            await until(all_are_stored)

    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(PROJECT / "benchmarks")
        from soak_check import check, differing_files
        from soak_exchange import VENUE, SoakExchange

        hurry(patch, VENUE)
        exchange = SoakExchange(markets=2, rate=400, duration=0.3, depth=50)
        asyncio.run(record())

    def faults(folder):
        tally = check(folder, [market.truth for market in exchange.markets], kills=[])
        tally["differs"] = sum(differing_files(folder, segment) for segment in list_segments(folder))
        return {name for name in FAULTS if tally.get(name)}

    return root, faults


def other_size(rows):
    rows[-3]["size"] += Decimal("0.001")
    return rows


def trusted_for_longer(rows):
    return [{**row, "ts_end": row["ts_end"] + 10**9} for row in rows]


def without_a_delta(rows):
    first = next(row["seq"] for row in rows if row["kind"] == "delta")
    return [row for row in rows if row["seq"] != first + 5]


@pytest.mark.parametrize(
    ("table", "spoil", "expected"),
    [
        ("book", lambda rows: rows, set()),
        ("book", other_size, {"wrong_books"}),
        ("book", lambda rows: rows[1:], {"wrong_books"}),
        ("book", without_a_delta, {"wrong_books", "durable_lost", "lost_otherwise"}),
        ("quality", trusted_for_longer, {"wrong_books"}),
        ("quality", lambda rows: rows + rows, {"untrusted_deltas"}),
        ("trades", other_size, {"wrong_trades"}),
        ("trades", lambda rows: rows + rows[-1:], {"doubled"}),
        ("trades", lambda rows: rows[1:], {"durable_lost", "lost_otherwise"}),
    ],
)
def test_each_kind_of_fault_is_found(soaked, root, table, spoil, expected):
    original, faults = soaked
    shutil.copytree(original, root)
    path = max(root.glob(f"{table}/*/symbol=M0USDT/*/*.parquet"))
    schema = pq.read_schema(path)
    plain = pa.schema([(f.name, pa.int64() if f.name.startswith("ts_") else f.type) for f in schema])
    rows = spoil(pq.ParquetFile(path).read().cast(plain).to_pylist())
    pq.write_table(pa.Table.from_pylist(rows, plain).cast(schema), path)
    assert faults(root) == (expected and {*expected, "differs"})
