"""Decimals read as a dictionary and indices equal those that Arrow reads."""

import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import booktape
from booktape_storage.reading.dictionary_pages import read_coded
from booktape_storage.reading.store import Store
from booktape_storage.schemas import PRICE
from support import stormy
from support.dictionary_pages_inputs import assert_never_wrong, prices, written


def test_whole_pages_are_read_and_damaged_ones_never_mislead():
    assert_never_wrong(range(40))


@pytest.mark.parametrize(
    "layout",
    [
        {"use_dictionary": False},
        {"dictionary_pagesize_limit": 200},
        {"compression": "snappy"},
        {"write_page_checksum": False},
    ],
    ids=str,
)
def test_any_other_layout_is_left_to_arrow(layout):
    source = pa.BufferReader(written(prices(random.Random(1), 300), **layout))
    assert read_coded(source, pq.read_metadata(source), 0, "price", PRICE) is None


def test_recorded_books_are_read_this_way_and_their_checksums_are_checked(tmp_path):
    stormy.record(tmp_path, seed=1)
    _, group = next(Store(tmp_path).groups("book", stormy.MARKET, 0, 2**62))
    coded = group.read(["price", "size"], coded=["price", "size"])
    assert all(map(pa.types.is_dictionary, coded.schema.types))
    assert coded.to_pylist() == group.read(["price", "size"]).to_pylist()

    path = tmp_path / group.file.path
    whole, metadata = path.read_bytes(), pq.read_metadata(path)
    place = metadata.row_group(0).column(metadata.schema.names.index("price"))
    for end_of_page in (place.data_page_offset, place.dictionary_page_offset + place.total_compressed_size):
        content = bytearray(whole)
        content[end_of_page - 2] ^= 1
        path.write_bytes(content)
        with pytest.raises(booktape.BooktapeError, match=r"is damaged.*checksum"):
            group.read(["price"], coded=["price"])
