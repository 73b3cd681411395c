"""The capture format: one JSON object per line, with `t`, `kind` and `data`."""

from collections.abc import Iterable

import orjson

from booktape.importing.files import Entry, LineParser
from booktape_book.events import Reason
from booktape_storage.journal import Kind

DEFAULT_CONNECTION = "import"
_KINDS = (Kind.FRAME, Kind.SENT, Kind.HTTP, Kind.OPEN, Kind.CLOSE, Kind.BINARY, Kind.ROWS)
_REASONS = {reason.value for reason in Reason} - {Reason.CONTINUES.value}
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
    def parse(self, line: bytes) -> Iterable[Entry]:
        try:
            fields = orjson.loads(line)
            ts, kind = fields["t"], fields["kind"]
            data = fields.get("data", "") if kind in (Kind.OPEN, Kind.CLOSE) else fields["data"]
        except orjson.JSONDecodeError as error:
            raise ValueError(f"it is not valid JSON ({error.msg}, at column {error.colno})") from None
        except KeyError as error:
            raise ValueError(f"the field {error} is missing; a line needs 't', 'kind' and 'data'") from None
        except TypeError:
            raise ValueError("it is not a JSON object with 't', 'kind' and 'data'") from None
        if type(ts) is not int or ts not in _NANOSECONDS:
            ts = vet_time(ts)
        if kind not in _KINDS:
            raise ValueError(f"'kind' is {kind!r:.40}, but must be one of {', '.join(_KINDS)}")
        origin = str(fields.get("conn", DEFAULT_CONNECTION)) or DEFAULT_CONNECTION
        if kind == Kind.CLOSE:
            data = data if isinstance(data, str) and data in _REASONS else Reason.DISCONNECT.value
        elif kind == Kind.OPEN:
            data = str(fields.get("url") or "")
        elif not isinstance(data, str):
            raise ValueError("'data' must be the frame's text, as one JSON string")
        elif kind == Kind.HTTP:
            origin = fields.get("url")
            if not origin or not isinstance(origin, str):
                raise ValueError("an 'http' line needs the 'url' that was fetched")
        return ((ts, kind, origin, data),)
