"""An archived block's records, arranged to compress well: times as differences, and like frames together."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate, islice, pairwise

import orjson

from booktape_storage.journal.records import Record

_SEPARATOR = "\0"
_DIGITS = b"0123456789"


def to_columns(records: Sequence[Record]) -> bytes | None:
    """None if a record's data holds the separator."""
    numbers: dict[tuple[str, str, str, bytes], int] = {}
    texts: dict[int, list[str]] = defaultdict(list)
    order = []
    for _, _, kind, venue, origin, data in records:
        if _SEPARATOR in data:
            return None
        # A frame's first words mostly name its channel and market. A poor guess costs only bytes.
        opening = data[:96].encode().translate(None, _DIGITS)[:40]
        order.append(number := numbers.setdefault((kind, venue, origin, opening), len(numbers)))
        texts[number].append(data)
    head = [
        [(*key[:3], len(texts[number])) for key, number in numbers.items()],
        order,
        [after - before for before, after in pairwise([0, *(record[0] for record in records)])],
        [None if original is None else ts - original for ts, original, *_ in records],
    ]
    body = _SEPARATOR.join(data for group in texts.values() for data in group)
    return orjson.dumps(head) + b"\n" + body.encode()


def from_columns(content: bytes) -> list[Record]:
    head, _, body = content.partition(b"\n")
    groups, order, steps, moves = orjson.loads(head)
    texts = iter(body.decode().split(_SEPARATOR))
    rests = [
        iter([(kind, venue, origin, data) for data in islice(texts, count)])
        for kind, venue, origin, count in groups
    ]
    records: list[Record] = []
    for number, ts, moved in zip(order, accumulate(steps), moves, strict=True):
        kind, venue, origin, data = next(rests[number])
        records.append((ts, None if moved is None else ts - moved, kind, venue, origin, data))
    return records
