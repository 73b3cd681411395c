"""The compiled unpacker, against its definition in Python."""

import msgspec
import pytest

from booktape_book.kernel import IS_BUILT
from booktape_storage.writing import plain_columns
from booktape_storage.writing.parquet import write_table_file
from support.unpacking_inputs import assert_unpackers_agree, packed_rows, unpack

pytestmark = pytest.mark.skipif(not IS_BUILT, reason="the kernel is not compiled")
if IS_BUILT:
    from booktape_storage.writing import compiled_columns


def test_both_give_the_same_tables():
    assert_unpackers_agree(range(80))


def test_both_give_the_same_bytes(tmp_path):
    def written(columns, table, chunks):
        return write_table_file(tmp_path / "file", "", table, "", [unpack(columns, table, chunks)]).sha256

    for table, chunks in map(packed_rows, range(25)):
        assert written(compiled_columns, table, chunks) == written(plain_columns, table, chunks)


@pytest.mark.parametrize(
    ("levels", "problem"),
    [
        ((1, 0, "1,0.00000000001"), "does not fit"),
        ((1, 0, f"{10**24},1"), "does not fit"),
        ((2, 0, "1,1"), "not a number"),
        ((1, 0, "1,1,2,2"), "more packed bytes"),
        ((2**62, 2**62, "1,1"), "too few numbers"),
        ((-1, 2, "1,1"), "too few numbers"),
    ],
)
def test_levels_that_cannot_be_stored_exactly_are_refused(levels, problem):
    with pytest.raises(ValueError, match=problem):
        compiled_columns.book_table(
            [(1, msgspec.msgpack.encode([1, None, None, "delta", 1, *levels]))], "test"
        )


def test_a_chunk_cut_at_any_byte_is_refused():
    chunk = msgspec.msgpack.encode([2**60, None, 300, "delta", -200, 1, 1, "1.5,2,3,0"])

    for length in range(len(chunk)):
        with pytest.raises(ValueError, match="cut short"):
            compiled_columns.book_table([(1, chunk[:length])], "test")
