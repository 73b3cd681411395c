"""Merges whole roots: a task for each market, and then a manifest for each day."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from booktape_book.markets import decode_symbol
from booktape_book.times import DAY
from booktape_storage.errors import UsageError
from booktape_storage.files import inventory, transfer
from booktape_storage.files.layout import SegmentId
from booktape_storage.files.manifest import FileEntry, MadeBy, Manifest
from booktape_storage.files.roots import Root
from booktape_storage.merging.market import MergedMarket, merge_market
from booktape_storage.merging.recordings import by_recording
from booktape_storage.merging.sources import complete_listing, require_still_there
from booktape_storage.tasks import Runner, Task

_RATE = 1e6
"""Bytes of Parquet merged in a second, as a rough guess."""


@dataclass(frozen=True)
class Merged:
    sources: list[str]
    """What to call each recording. The markets' reports are in this order."""
    markets: list[MergedMarket]


def merge(sources: Sequence[Root], out: Root, runner: Runner) -> Merged:
    """Running it again on the same sources finishes or repairs `out`, and changes nothing that is intact."""
    addresses = [inventory.address(root) for root in sources]
    if len(sources) < 2 or len(set(addresses)) < len(addresses):
        raise UsageError("Name two or more different recordings to merge, the preferred one first.")
    transfer.require_own_place(out, sources)
    for root in sources:
        root.require_data()
    listings = [sorted(complete_listing(root).items()) for root in sources]
    name = f"{MadeBy.MERGE}-{hashlib.sha256(repr(listings).encode()).hexdigest()[:12]}"
    held = (path for path in inventory.table_files(out) if inventory.date_of_file(path))
    if any(inventory.named_by(path).recorder != name for path in held):
        raise UsageError(
            f"{out} holds other data, or a merge of sources that have since changed. "
            "Give --out an empty folder."
        )
    transfer.prepare(out)
    sizes: Counter[str] = Counter()
    for path, size in (item for listing in listings for item in listing):
        venue, symbol = (part.partition("=")[2] for part in path.split("/")[1:3])
        sizes[f"{venue}:{decode_symbol(symbol)}"] += size
    recordings = by_recording(sources)
    tasks = [
        Task(partial(merge_market, recordings, market, out, name), sizes[market] / _RATE)
        for market in sorted(sizes)
    ]
    merged = list(runner.run("merging", tasks))
    for root, listing in zip(sources, listings, strict=True):
        require_still_there(root, dict(listing))
    days: dict[int, list[FileEntry]] = defaultdict(list)
    for entry in (entry for market in merged for entry in market.files):
        days[entry.ts_min - entry.ts_min % DAY].append(entry)
    for day, files in sorted(days.items()):
        manifest = Manifest(
            kind=MadeBy.MERGE, source=name, decoders={}, segments=[], made_from=addresses, files=files
        )
        transfer.put_bytes(out, SegmentId(day, name).manifest_path, manifest.encode())
    transfer.clear_scratch(out, name)
    return Merged([" and ".join(map(str, roots)) for roots in recordings], merged)
