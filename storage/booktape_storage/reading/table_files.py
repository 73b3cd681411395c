"""One Parquet file and its row groups. Every way in which a file can be unreadable is named here."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import ClassVar

import pyarrow as pa
import pyarrow.parquet as pq
from msgspec import Struct

from booktape_storage.errors import BooktapeError
from booktape_storage.files.layout import FORMAT_KEY, require_known_format
from booktape_storage.files.roots import Root
from booktape_storage.reading.arrays import times_of
from booktape_storage.reading.dictionary_pages import read_coded
from booktape_storage.schemas import SCHEMAS

REPAIR_HINT = "Run `booktape verify` to see how to repair it."


class FileVanished(BooktapeError):
    """A file was deleted after it was listed. Another root may hold its rows."""


class TableFile(Struct, frozen=True):
    """Size and modification time are part of its identity, so a repaired file is read afresh."""

    root: Root
    path: str
    """Relative to the root."""
    size: int
    modified: int | None

    is_built: ClassVar[bool] = True
    """False for the rows of a segment that has no Parquet yet. No cache may keep those."""

    def __str__(self) -> str:
        return self.root.describe(self.path)

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def table(self) -> str:
        return self.path.partition("/")[0]

    def groups(self) -> Sequence["RowGroup"]:
        return _row_groups(self)

    def holds_only(self, column: str, text: str) -> bool:
        """Whether the footer shows that every row has this text, which is quicker than reading them."""
        with opened(self) as source:
            # `read_metadata` also maps every column's name, which is much of the cost for a small file.
            reader = pq.ParquetReader()
            reader.open(source)
            metadata = reader.metadata
            index = metadata.schema.names.index(column)
            found = [metadata.row_group(n).column(index).statistics for n in range(metadata.num_row_groups)]
            return all(
                each and each.has_min_max and each.min_raw == each.max_raw == text.encode() for each in found
            )


class RowGroup(Struct, frozen=True):
    file: TableFile
    index: int
    first: int
    last: int
    """The range of `ts_recv`, both ends included."""
    sources: tuple[bytes, bytes]
    """The least and the greatest `source`."""

    def read(self, columns: Sequence[str] | None = None, coded: Sequence[str] = ()) -> pa.Table:
        """All its rows, with page checksums verified.

        `coded` names columns to leave dictionary-encoded. Decimals are, if they are stored so.
        """
        file = self.file
        names = list(columns or SCHEMAS[file.table].names)
        metadata = _metadata(file)
        with opened(file) as source:
            decimals = self._read_decimals(source, metadata, coded)
            table = pq.ParquetFile(
                source,
                metadata=metadata,
                read_dictionary=[name for name in coded if name not in decimals],
                pre_buffer=file.root.is_remote,
                page_checksum_verification=True,
            ).read_row_group(self.index, [name for name in names if name not in decimals], use_threads=False)
            # No checksum covers the footer, which is what led us to this group.
            if "ts_recv" in names and times_of(table)[[0, -1]].tolist() != [self.first, self.last]:
                raise ValueError("its footer does not match its rows")
            for name, column in decimals.items():
                table = table.append_column(name, column)
        return table.select(names).replace_schema_metadata()

    def _read_decimals(
        self, source: pa.NativeFile, metadata: pq.FileMetaData, names: Sequence[str]
    ) -> dict[str, pa.DictionaryArray]:
        found = {
            field.name: read_coded(source, metadata, self.index, field.name, field.type)
            for field in map(SCHEMAS[self.file.table].field, names)
            if pa.types.is_decimal(field.type)
        }
        return {name: column for name, column in found.items() if column is not None}


@contextmanager
def opened(file: TableFile) -> Iterator[pa.NativeFile]:
    try:
        with file.root.fs.open_input_file(file.root.full_path(file.path)) as source:
            yield source
    except FileNotFoundError:
        raise FileVanished(
            f"{file} was deleted while it was being read. If it was pruned, open the archive too."
        ) from None
    except (BooktapeError, MemoryError):
        raise
    except (OSError, ValueError, LookupError, pa.ArrowException) as error:
        cause = " ".join(str(error).split()).rstrip(".")
        if isinstance(error, PermissionError) or "AWS Error" in cause:
            raise BooktapeError(f"Cannot read {file}: {cause}.") from error
        raise BooktapeError(f"{file} is damaged ({cause}). {REPAIR_HINT}") from error


@lru_cache(maxsize=16)
def _metadata(file: TableFile) -> pq.FileMetaData:
    with opened(file) as source:
        parquet = pq.ParquetFile(source)
        metadata, found = parquet.metadata, parquet.schema_arrow
        require_known_format(int((metadata.metadata or {}).get(FORMAT_KEY.encode(), 1)), file)
        for field in SCHEMAS[file.table]:
            if (index := found.get_field_index(field.name)) < 0 or found.field(index).type != field.type:
                raise ValueError(f"it has no column {field.name} of type {field.type}")
    return metadata


@lru_cache(maxsize=4096)
def _row_groups(file: TableFile) -> Sequence[RowGroup]:
    metadata = _metadata(file)
    columns = [metadata.schema.names.index(name) for name in ("ts_recv", "source")]
    groups = []
    for index in range(metadata.num_row_groups):
        group = metadata.row_group(index)
        if group.num_rows == 0:
            continue
        times, sources = (group.column(column).statistics for column in columns)
        if times is None or sources is None or not times.has_min_max:
            raise BooktapeError(f"{file} is damaged (its footer has no statistics). {REPAIR_HINT}")
        groups.append(RowGroup(file, index, times.min_raw, times.max_raw, (sources.min_raw, sources.max_raw)))
    return groups
