"""The capture format: one JSON object per line, with `t`, `kind` and `data`."""

import re
from collections.abc import Iterable
from typing import Any

import orjson

from booktape.captures.files import Entry, LineParser
from booktape.pipeline.normalized import venue_of_rows
from booktape.pipeline.state import decode_saved_venue
from booktape.venues import NoDecoder, built_in_venues, get_venue, venue_ids
from booktape.venues.kit import Venue
from booktape_book.channels import BOOK_CHANNELS
from booktape_book.events import Reason
from booktape_storage.errors import BooktapeError
from booktape_storage.journal.records import RecordKind, ending

DEFAULT_CONNECTION = "import"
IDLE = "idle"
"""The kind of a line that only says that no time was skipped. It is not journaled."""
_WITH_TEXT = (
    RecordKind.FRAME,
    RecordKind.SENT,
    RecordKind.HTTP,
    RecordKind.BINARY,
    RecordKind.ROWS,
    RecordKind.RESUME,
)
OF_A_MARKET = (RecordKind.REFRESH, RecordKind.END, RecordKind.HALT, RecordKind.RETIRE)
_OF_A_CONNECTION = (RecordKind.OPEN, RecordKind.HANDOVER, RecordKind.CLOSE, RecordKind.LATE)
KINDS = (*_WITH_TEXT, *_OF_A_CONNECTION, *OF_A_MARKET, IDLE)
_REASONS = [reason.value for reason in Reason if reason is not Reason.CONTINUES]
# 1973 to 2096. Seconds, milliseconds and microseconds all fall short of it.
_NANOSECONDS = range(10**17, 4 * 10**18)


def vet_time(value: object) -> int:
    ts = int(value) if isinstance(value, str) and value.isdecimal() else value
    if type(ts) is not int or ts not in _NANOSECONDS:
        raise ValueError(
            f"the time must be whole nanoseconds since 1970, such as 1723161255088169167, not {value!r:.40}"
        )
    return ts


class CaptureLines(LineParser):
    def __init__(self, venue: Venue) -> None:
        self._venue = venue
        self._last_url: object = None
        self._is_of_venue = False

    def parse(self, line: bytes) -> Iterable[Entry]:
        try:
            fields = orjson.loads(line)
            ts, kind = fields["t"], fields["kind"]
            data = fields["data"] if kind in _WITH_TEXT else fields.get("data")
        except orjson.JSONDecodeError as error:
            raise ValueError(f"it is not valid JSON ({error.msg}, at column {error.colno})") from None
        except KeyError as error:
            raise ValueError(f"the field {error} is missing; a line needs 't', 'kind' and 'data'") from None
        except TypeError:
            raise ValueError("it is not a JSON object with 't', 'kind' and 'data'") from None
        if type(ts) is not int or ts not in _NANOSECONDS:
            ts = vet_time(ts)
        if (url := fields.get("url")) and url != self._last_url:
            self._last_url = url
            refuse_other_venue(self._venue, str(url))
        origin = str(fields.get("conn", DEFAULT_CONNECTION)) or DEFAULT_CONNECTION
        if kind not in _WITH_TEXT:
            return ((ts, kind, *_read_happening(kind, origin, fields)),)
        if not isinstance(data, str):
            raise ValueError("'data' must be the frame's text, as one JSON string")
        if kind == RecordKind.RESUME:
            decode_saved_venue(data)
        elif isinstance(self._venue, NoDecoder) and not self._is_of_venue:
            self._is_of_venue = kind == RecordKind.ROWS and venue_of_rows(data) == self._venue.id
            if not self._is_of_venue and not data.startswith("broken line: "):
                get_venue(self._venue.id)  # It raises, and suggests the name that was meant.
        return ((ts, kind, _required(fields, "url") if kind == RecordKind.HTTP else origin, data),)


def refuse_other_venue(venue: Venue, url: str) -> None:
    """An exchange's spot and futures frames decode alike, and only their address tells them apart."""
    url = re.split("[?#]", url)[0]

    def serves(candidate: Venue) -> bool:
        bases = candidate.ws_url, candidate.rest_url
        return any(base and f"{url}/".startswith(f"{base}/") for base in bases)

    if not serves(venue) and (owners := [other.id for other in built_in_venues() if serves(other)]):
        raise other_venue(url, venue, owners)


def refuse_foreign_frame(venue: Venue, text: str, file: object) -> None:
    for pattern, owner in venue.foreign_frames.items():
        if re.search(pattern, text):
            fix = f"Use --venue {owner}." if owner in venue_ids() else "booktape has no decoder for those."
            raise BooktapeError(
                f"{file} has frames of {owner}, which are not those of {venue.id}, so nothing was imported. "
                + fix
            )


def own_frames(venue: Venue) -> list[str]:
    """The patterns by which its siblings know the venue's frames."""
    siblings = map(get_venue, set(venue.foreign_frames.values()) & set(venue_ids()))
    return [
        pattern for each in siblings for pattern, owner in each.foreign_frames.items() if owner == venue.id
    ]


def other_venue(source: str, venue: Venue, owners: list[str]) -> BooktapeError:
    fix = f"Use --venue {' or '.join(owners)}." if owners else "It needs a plug-in venue of its own."
    return BooktapeError(
        f"This traffic came from {source}, which is not {venue.id}, so nothing was imported. {fix}"
    )


def _read_happening(kind: str, connection: str, fields: dict[str, Any]) -> tuple[str, str]:
    """The origin and data of a line that says what the recorder did."""
    reason = fields["data"] if fields.get("data") in _REASONS else Reason.DISCONNECT.value
    match kind:
        case RecordKind.OPEN | RecordKind.HANDOVER:
            return connection, str(fields.get("url") or "")
        case RecordKind.CLOSE:
            return connection, reason
        case RecordKind.LATE:
            if not re.fullmatch("[0-9]{1,17}", waited := str(fields.get("data"))):
                raise ValueError("a line of kind 'late' needs whole nanoseconds as its 'data'")
            return connection, waited
        case _ if kind == IDLE:
            return "", ""
        case RecordKind.REFRESH:
            return _required(fields, "symbol"), fields["data"] if fields.get("data") in BOOK_CHANNELS else ""
        case RecordKind.RETIRE:
            return _required(fields, "symbol"), reason
        case RecordKind.HALT:
            channels = fields.get("channels")
            if not (isinstance(channels, list) and all(isinstance(name, str) for name in channels)):
                raise ValueError("a line of kind 'halt' needs 'channels', a list of names")
            return _required(fields, "symbol"), orjson.dumps(channels).decode()
        case RecordKind.END:
            return _required(fields, "symbol"), ending(_required(fields, "channel"), reason)
    raise ValueError(f"'kind' is {kind!r:.40}, but must be one of {', '.join(KINDS)}")


def _required(fields: dict[str, Any], name: str) -> str:
    value = fields.get(name)
    if not value or not isinstance(value, str):
        raise ValueError(f"a line of kind {fields['kind']!r} needs a {name!r}")
    return value


def format_line(entry: Entry) -> bytes:
    """The line that `CaptureLines` reads back as this entry, whose kind is one of `KINDS`."""
    ts, kind, origin, data = entry
    fields = {"symbol" if kind in OF_A_MARKET else "url" if kind == RecordKind.HTTP else "conn": origin}
    if kind == RecordKind.END:
        fields["channel"], data = orjson.loads(data)
    elif kind == RecordKind.HALT:
        fields["channels"], data = orjson.loads(data), ""
    elif kind in (RecordKind.OPEN, RecordKind.HANDOVER):
        fields["url"], data = data, ""
    return orjson.dumps({"t": ts, "kind": kind, **fields, "data": data}, option=orjson.OPT_APPEND_NEWLINE)
