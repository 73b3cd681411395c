"""Claims a journal folder, and picks up what earlier runs knew."""

import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import ClassVar

import structlog

from booktape.config.settings import Config
from booktape.pipeline import Pipeline, SavedState
from booktape.pipeline.market import HANDLERS
from booktape.segments.playing import last_state_offset, play
from booktape_book.channels import Quote
from booktape_book.events import BookDiff, BookSnapshot, OrderDiff, OrderSnapshot
from booktape_book.rules import RULES
from booktape_book.times import DAY, MICROSECOND
from booktape_storage.errors import BooktapeError
from booktape_storage.files import durable
from booktape_storage.files.layout import JOURNAL, list_segments
from booktape_storage.files.locks import exclusive

log = structlog.get_logger()


@contextmanager
def claim_name(config: Config) -> Iterator[str]:
    """The configured name, or else the host's, numbered if another recorder has it."""
    host = re.sub(r"[^A-Za-z0-9-]+", "-", socket.gethostname().split(".")[0]).strip("-")[:40] or "recorder"
    if config.shard.count > 1:
        host += f"-{config.shard.number}of{config.shard.count}"
    for number in count(1):
        name = config.name or (host if number == 1 else f"{host}-{number}")
        folder = config.root / JOURNAL / name
        durable.make_folders(folder)
        with exclusive(folder) as held:
            if held:
                yield name
                return
        if config.name:
            raise BooktapeError(
                f"A recorder named {name!r} is already running in {config.root}. "
                "Stop it first, or give this one another name and other markets."
            )


class _WithoutBooks(Pipeline):
    """Nothing is recorded while a start waits for this, and books would be most of its time."""

    handlers: ClassVar = HANDLERS | dict.fromkeys(
        (BookDiff, BookSnapshot, OrderDiff, OrderSnapshot, Quote), lambda market, event: None
    )

    def restore(self, state: SavedState) -> None:
        state.drop_books()
        super().restore(state)


def inherit(root: Path, name: str, now: int) -> tuple[SavedState, int]:
    """The recent trade ids of every stopped recorder, and the earliest stamp that keeps order.

    Other recorders count too, since a market moves between them when names or shards change.
    """
    state, floor = SavedState(rules=RULES), 0
    latest = {segment.recorder: segment for segment in list_segments(root)}
    for segment in sorted(latest.values()):
        if segment.recorder != name and (segment.recorder.startswith("import-") or segment.start < now - DAY):
            continue
        path, pipeline = root / segment.journal_path, _WithoutBooks()
        with exclusive(path) as idle:
            # Our own last segment can only be held by a build that outlived its recorder.
            if not idle and segment.recorder != name:
                continue
        try:
            played = play(path, pipeline, offset=last_state_offset(path, needs_books=False))
        except BooktapeError as error:
            log.warning("cannot resume from an earlier journal", path=str(path), problem=str(error))
            continue
        floor = max(floor, played.last_ts + MICROSECOND)
        for market, history in pipeline.histories().items():
            if market not in state.dormant or history.ts > state.dormant[market].ts:
                state.dormant[market] = history
    return state, floor
