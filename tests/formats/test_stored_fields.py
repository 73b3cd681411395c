"""The names under which structs are stored in journals and manifests never change."""

from pathlib import Path

import pyarrow.parquet as pq
from msgspec import inspect

from booktape.pipeline.normalized import NormalizedEvents
from booktape.pipeline.state import SavedState
from booktape.segments.batches import BatchHeader
from booktape_book.fields import ON_DISK
from booktape_storage.files.backfill import BatchManifest
from booktape_storage.files.manifest import Manifest, UploadPlan
from booktape_storage.schemas import SCHEMAS

HERE = Path(__file__).parent
ROOTS = {"state": SavedState, "rows": NormalizedEvents, "manifest": Manifest, "plan": UploadPlan}
LATER_ROOTS = (BatchManifest, BatchHeader)


def stored(kind, path):
    """Each field within a type: its JSON path, its struct, and whether it may be absent."""
    for field in getattr(kind, "fields", ()):
        yield f"{path}.{field.encode_name}", kind.cls, not field.required
        yield from stored(field.type, f"{path}.{field.encode_name}")
    for name in ("type", "item_type", "value_type"):
        if hasattr(kind, name):
            yield from stored(getattr(kind, name), path)
    for alternative in getattr(kind, "types", ()):
        yield from stored(alternative, path)


FIELDS = [field for name, root in ROOTS.items() for field in stored(inspect.type_info(root), name)]


def test_exactly_the_stored_structs_are_marked():
    later = [field for root in LATER_ROOTS for field in stored(inspect.type_info(root), "")]

    assert {struct for _, struct, _ in FIELDS + later} == ON_DISK


def test_released_fields_stay_and_new_ones_have_a_default():
    released = set((HERE / "v1-fields.txt").read_text().split())

    assert not released - {path for path, _, _ in FIELDS}
    new = [(path, optional) for path, _, optional in FIELDS if path not in released]
    parents = released | set(ROOTS)
    assert not [path for path, optional in new if not optional and path.rpartition(".")[0] in parents]


def test_released_tables_keep_exactly_their_columns():
    for table in (
        "book",
        "trades",
        "quotes",
        "tickers",
        "candles",
        "funding",
        "liquidations",
        "instruments",
        "messages",
        "quality",
    ):
        assert pq.read_schema(next((HERE / "v1/live" / table).rglob("*.parquet"))).equals(SCHEMAS[table]), (
            table
        )
