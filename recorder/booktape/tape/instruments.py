"""What a market is, by the definitions that were recorded."""

from collections.abc import Iterator
from itertools import islice

from booktape.tape.replay import row_events
from booktape.tape.row_events import Instrument
from booktape_storage.reading.store import Store

_TABLE = "instruments"


def definitions(store: Store, market: str, start: int, end: int) -> list[Instrument]:
    """The one in force at `start`, from however long before, and those that follow it in the range."""
    lead = [group.first for _, group in islice(store.groups_back_from(_TABLE, market, start), 1)]
    found = list(_read(store, market, min([start, *lead]), max(end, start + 1)))
    return found[max(sum(definition.ts_recv <= start for definition in found) - 1, 0) :]


def _read(store: Store, market: str, start: int, end: int) -> Iterator[Instrument]:
    return (event for event in row_events(store, market, _TABLE, start, end) if isinstance(event, Instrument))
