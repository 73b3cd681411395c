"""Seeded rows of every table, for the compiled unpacker and its definition. `.ci/fuzz` runs this module."""

import random
import sys
from contextlib import suppress

import msgspec
import pyarrow as pa

from booktape_book.numbers import PRECISION
from booktape_storage.schemas import FLAG, PRICE, SCHEMAS, SIZE, STATISTIC, TEXT
from booktape_storage.writing import plain_columns
from booktape_storage.writing.spool import PACKED_FIELDS


def number(dice, column_type, signed=True):
    """Any spelling of any value that the column can hold."""
    scale = column_type.scale
    whole = str(dice.randrange(10 ** dice.choice([0, 1, 5, 19, 20, PRECISION - scale])))
    fraction = "".join(dice.choices("0019", k=dice.choice([1, 2, scale])))
    plain = [whole, f"{whole}.{fraction}", "0", "0.000", f"{whole}.{fraction}{'0' * 40}"]
    odd = [f"00{whole}", f"{whole}.", f".{fraction}", f"{whole}{fraction}e-{len(fraction)}", "0E+9", "1.5E3"]
    sign = "-" if signed and dice.random() < 0.1 else ""
    return sign + dice.choice(odd if dice.random() < 0.1 else plain)


def integer(dice):
    edge = 2 ** dice.choice([0, 5, 7, 8, 15, 16, 31, 32, 53, 63])
    return dice.choice([edge - 1, -edge, dice.randrange(-edge, edge), min(edge, 2**63 - 1)])


def value(dice, column_type, null_share):
    if dice.random() < null_share:
        return None
    if column_type == TEXT:
        return dice.choice("aé€") * (70_000 if dice.random() < 0.003 else dice.choice([0, 1, 31, 32, 256]))
    if column_type == STATISTIC:
        return dice.choice([dice.uniform(-1e9, 1e9), integer(dice), float("inf"), 5e-324])
    if column_type == FLAG:
        return dice.random() < 0.5
    return number(dice, column_type) if pa.types.is_decimal(column_type) else integer(dice)


def row(dice, table, null_share):
    names = ["ts_original", *PACKED_FIELDS[table][: 3 if table == "book" else None]]
    fields = [integer(dice), *(value(dice, SCHEMAS[table].field(name).type, null_share) for name in names)]
    if table != "book":
        return fields
    counts = dice.choices([0, 0, 1, 2, 7, 40], k=2)
    levels = (f"{number(dice, PRICE)},{number(dice, SIZE, signed=False)}" for _ in range(sum(counts)))
    return [*fields, *counts, ",".join(levels)]


def packed_rows(seed):
    """A table's name, and the chunks of one row group."""
    dice = random.Random(seed)
    table, null_share = dice.choice(["book"] * 5 + list(SCHEMAS)), dice.choice([0, 0.2, 1])
    return table, [
        (count, b"".join(msgspec.msgpack.encode(row(dice, table, null_share)) for _ in range(count)))
        for count in dice.choices([1, 3, 8, 20], k=dice.randint(1, 3))
    ]


def unpack(columns, table, chunks):
    return (
        columns.book_table(chunks, "test") if table == "book" else columns.event_table(table, chunks, "test")
    )


def damaged(dice, chunk):
    content = bytearray(chunk)
    for _ in range(dice.randint(1, 3)):
        at = dice.randrange(len(content) + 1)
        content[at : at + dice.choice([0, 1, 1, 1, 10**6])] = dice.randbytes(dice.choice([0, 1, 1, 1]))
    return bytes(content)


def assert_unpackers_agree(seeds):
    from booktape_storage.writing import compiled_columns

    for seed in seeds:
        table, chunks = packed_rows(seed)
        ours = unpack(compiled_columns, table, chunks)
        ours.validate(full=True)
        assert ours == unpack(plain_columns, table, chunks), f"seed {seed}"
        # Checksums keep damage away from the unpacker. Still, it must refuse it or give well-formed buffers.
        dice, (count, chunk) = random.Random(seed), chunks[0]
        for _ in range(10):
            unpacked = None
            with suppress(ValueError):
                unpacked = unpack(compiled_columns, table, [(count, damaged(dice, chunk))])
            if unpacked is not None:
                unpacked.validate()


if __name__ == "__main__":
    assert_unpackers_agree(range(int(sys.argv[1])))
