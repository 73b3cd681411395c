"""What a recorder and its readers say over the socket in the recorder's folder.

A reader sends one `Question`. It gets a byte that carries the spools' descriptors, and an `Answer`.
If it subscribed, `Packet`s follow. Each message is MessagePack, after its length.
"""

import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Generic, TypeVar
from zlib import crc32

import msgspec
from msgspec import Struct

from booktape.pipeline import Pipeline
from booktape_book.trust import TrustRow
from booktape_storage.files.layout import SOCKET_FILE
from booktape_storage.writing.spool import PACKED_FIELDS, GroupIndex, SpoolWriter

Row = TypeVar("Row")

VERSION = crc32(msgspec.json.encode([1, PACKED_FIELDS]))
"""A recorder hangs up on any other, and the reader then uses the journal."""
LENGTH = struct.Struct("<I")
TOO_SLOW = "too-slow"
_LONGEST_ADDRESS = 100


class Question(Struct):
    version: int
    market: str | None = None
    """Asks for its rows. Without it, for the names of all markets."""
    patterns: list[str] = []
    tables: list[str] = []
    """With `patterns`, a subscription to the rows that are yet to come."""
    rest: tuple[str, int] | None = None
    """A venue and a weight: a backfill asks whether it may send such a request."""


class SpooledSegment(Struct):
    start: int
    markets: dict[str, list[str]] = {}
    groups: dict[str, list[GroupIndex]] = {}
    """By table, as is `markets`. The question decides which of the two is filled."""


class Answer(Struct):
    until: int
    """It has the rows of all that was stamped before this time. A subscription has all the others."""
    latest: int
    """The start of the segment that is being recorded, even if it has no spool."""
    spooled: list[SpooledSegment] = []
    open_rows: list[TrustRow] | None = None
    """The market's intervals in progress. None if it is not being recorded."""
    recording: list[str] = []
    """The markets that are, whether or not they have rows."""
    starting: bool = False
    """More may join them."""
    first: int = 0
    """The start of this run's first segment. An earlier one without a seal has crashed."""
    may_send: bool = False
    """The request is counted in the recorder's budget. If not, ask again."""


class Packet(Struct, Generic[Row], array_like=True):
    """A row is its table, market, `ts_recv` and values.

    The values are those of PACKED_FIELDS. But for `book` they are `ts_event`, `kind`, `seq`, the bids' and
    the asks' numbers, and the values of the `quality` row in progress.
    """

    until: int
    rows: list[Row]
    end: str | None = None
    """In the last packet, TOO_SLOW or why the recording stopped. Without one, the recorder has died."""


def encode_message(message: Struct) -> bytes:
    content = msgspec.msgpack.encode(message)
    return LENGTH.pack(len(content)) + content


def describe_spool(start: int, rows: SpoolWriter, market: str | None) -> SpooledSegment:
    return (
        SpooledSegment(start, rows.markets())
        if market is None
        else SpooledSegment(start, {}, rows.index(market))
    )


def describe_pipeline(pipeline: Pipeline, market: str | None, until: int, latest: int) -> Answer:
    if market is None:
        return Answer(until, latest, recording=[each.name for each in pipeline.markets()])
    found = pipeline.market(market)
    return Answer(until, latest, open_rows=None if found is None else found.open_rows())


@contextmanager
def socket_address(folder: Path) -> Iterator[str]:
    """An address has room for only a short path, so a long one goes by way of a descriptor."""
    if len(os.fsencode(folder / SOCKET_FILE)) <= _LONGEST_ADDRESS:
        yield str(folder / SOCKET_FILE)
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{descriptor}/{SOCKET_FILE}"
    finally:
        os.close(descriptor)
