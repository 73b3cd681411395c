"""The raw captures of cryptofeed 2.x: a file for each socket, and others for its REST replies."""

import ast
import re
from collections.abc import Iterable

from booktape.captures.files import Entry
from booktape.captures.lines import refuse_other_venue, vet_time
from booktape.imports.formats import FileStart, TrafficFormat
from booktape.pipeline.frames import binary_data
from booktape_storage.journal.records import RecordKind

_line = re.compile(r"(?:(\w+://.*?) (<->|<-|->) )?(\d{10})\.(\d+)(?:: (.*))?", re.DOTALL).fullmatch
_CONFIGURATION = "configuration: "


class CryptofeedCapture(TrafficFormat):
    @classmethod
    def recognises(cls, start: FileStart) -> bool:
        texts = (line.decode(errors="replace") for line in start.lines)
        return any(
            text.startswith(_CONFIGURATION) or ((found := _line(text)) and (found[2] or found[5]))
            for text in texts
        )

    def __init__(self, start: FileStart) -> None:
        super().__init__(start)
        # <FEED>.ws.<connection>.<part>: a socket's next part carries on from this one.
        self._connection = re.sub(r"(\.ws\.\d+)\.\d+$", r"\1", start.name)

    def parse(self, line: bytes) -> Iterable[Entry]:
        if (text := line.decode().strip()).startswith(_CONFIGURATION):
            return ()
        if (found := _line(text)) is None or (found[5] is None) != (found[2] == "<->"):
            raise ValueError("it is not `<seconds>: <frame>`, nor a URL with an arrow and a time")
        url, arrow, seconds, fraction, data = found.groups()
        ts = vet_time(seconds + fraction[:9].ljust(9, "0"))
        if url:
            refuse_other_venue(self.start.venue, url)
        if arrow == "<->":
            return ((ts, RecordKind.OPEN, self._connection, url),)
        if arrow == "->":
            return ((ts, RecordKind.HTTP, url, re.sub(r" header: \{[^{}]*\}$", "", data)),)
        if arrow == "<-":
            return ((ts, RecordKind.SENT, self._connection, data),)
        if data.startswith(("b'", 'b"')):
            return ((ts, RecordKind.BINARY, self._connection, binary_data(_bytes_of(data))),)
        return ((ts, RecordKind.FRAME, self._connection, data),)


def _bytes_of(literal: str) -> bytes:
    if not re.fullmatch(r"""b(['"])(?:(?!\1)[ -\[\]-~]|\\[\\'"nrt]|\\x[0-9a-f]{2})*+\1""", literal):
        raise ValueError("its binary frame is cut off or damaged")
    return bytes(ast.literal_eval(literal))
