"""How a received frame stands in the journal, and how its decoder's text is got back from there."""

from base64 import b64decode, b64encode
from contextlib import suppress

from booktape.venues.kit import Venue
from booktape.venues.kit.decoding import MAX_UNPACKED_BYTES
from booktape_storage.journal.records import RecordKind

RECEIVED = (RecordKind.FRAME, RecordKind.BINARY)


def unpacks(venue: Venue) -> bool:
    return type(venue).unpack_frame is not Venue.unpack_frame


def is_packed(venue: Venue, message: bytes) -> bool:
    """For a frame that is valid UTF-8, as binary formats such as protobuf can be by chance."""
    with suppress(Exception):  # A venue says "this is not packed" by raising anything.
        return venue.unpack_frame(message).encode() != message
    return False


def binary_data(message: bytes) -> str:
    """The data of a `binary` record."""
    return b64encode(message).decode()


def unpack(venue: Venue, data: str) -> str:
    """The text of a `binary` record. Raises whatever the venue raises."""
    text = venue.unpack_frame(b64decode(data, validate=True))
    # Encoding also refuses half a surrogate pair, which could not be stored.
    if len(text.encode()) > MAX_UNPACKED_BYTES:
        raise ValueError(f"the frame unpacks to more than {MAX_UNPACKED_BYTES:,} bytes")
    return text


def frame_text(venue: Venue, kind: str, data: str) -> str | None:
    """What `decode` gets of a record. None if it is no received frame, or cannot be unpacked."""
    if kind == RecordKind.FRAME:
        return data
    if kind == RecordKind.BINARY:
        with suppress(Exception):
            return unpack(venue, data)
    return None
