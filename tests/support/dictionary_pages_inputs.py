"""Seeded decimal columns in many layouts, whole and damaged, for the reader of dictionary pages.

python -m support.dictionary_pages_inputs COUNT
"""

import random
import sys
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq

from booktape_storage.reading.dictionary_pages import decode_chunk
from booktape_storage.schemas import PRICE


def prices(dice, rows):
    """Of up to 38 digits, of both signs, and with nulls."""
    numbers = (dice.randrange(1 - (limit := 10 ** dice.randint(1, 38)), limit) for _ in range(1 + rows // 3))
    choices = [Decimal(f"{number}E-{PRICE.scale}") for number in numbers]
    return pa.array([choices[0], *dice.choices(choices + [None] * dice.randrange(3), k=rows - 1)], PRICE)


def written(column, **options):
    sink = pa.BufferOutputStream()
    options = {"compression": "zstd", "write_page_checksum": True, "write_batch_size": 16} | options
    pq.write_table(pa.table({"price": column}), sink, **options)
    return sink.getvalue()


def damaged(dice, chunk):
    """Headers are a large part of these small pages, and no checksum covers them."""
    chunk = bytearray(chunk)
    for _ in range(dice.choice([1, 1, 1, 3])):
        at = dice.randrange(len(chunk) if dice.random() < 0.7 else 24)
        match dice.randrange(6):
            case 0:
                del chunk[at : at + dice.choice([1, 9])]
            case 1:
                chunk[at:at] = dice.choice([dice.randbytes(3), b"\xff" * 11, b"\x1c" * 2000])
            case 2:
                chunk[at:] = b"\0" * 30
            case _:
                chunk[at] ^= 1 << dice.randrange(8)
    return bytes(chunk)


def read_by_arrow(file):
    try:
        return (
            pq.ParquetFile(pa.BufferReader(file), page_checksum_verification=True).read()["price"].to_pylist()
        )
    except (OSError, pa.ArrowException):
        return None


def assert_never_wrong(seeds):
    """Whole pages are read. Damaged ones are left to Arrow, or give the true values, or those of Arrow."""
    for seed in seeds:
        dice = random.Random(seed)
        column = prices(dice, rows := dice.choice([1, 2, 40, 200]))
        layout = {
            "data_page_version": dice.choice(["1.0", "2.0"]),
            "data_page_size": dice.choice([1, 1 << 20]),
            "write_statistics": dice.random() < 0.5,
        }
        file = written(column, **layout).to_pybytes()
        place = pq.read_metadata(pa.BufferReader(file)).row_group(0).column(0)
        start, end = place.dictionary_page_offset, place.dictionary_page_offset + place.total_compressed_size
        assert decode_chunk(file[start:end], rows, PRICE).dictionary_decode() == column, f"seed {seed}"
        for _ in range(20):
            chunk = damaged(dice, file[start:end])
            if (coded := decode_chunk(chunk, rows, PRICE)) is not None:
                coded.indices.validate(full=True)
                if (values := coded.dictionary_decode()) != column:
                    assert values.to_pylist() == read_by_arrow(file[:start] + chunk + file[end:]), (
                        f"seed {seed}"
                    )


if __name__ == "__main__":
    assert_never_wrong(range(int(sys.argv[1])))
