"""Checks one journal segment, and derives its rows again. This is the task that a worker runs."""

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from booktape.pipeline import Pipeline
from booktape.segments.building import stage
from booktape_book.rules import FIRST_RULES
from booktape_storage.files import transfer
from booktape_storage.files.layout import SegmentId
from booktape_storage.files.locks import exclusive
from booktape_storage.files.manifest import Damage
from booktape_storage.files.roots import Root
from booktape_storage.journal.blocks import read_blocks
from booktape_storage.journal.packing import is_intact
from booktape_storage.reading.fingerprints import Fingerprint
from booktape_storage.reading.invariants import CHANGED, MISSING, fingerprint_of

Fingerprints = dict[tuple[str, str], Fingerprint]
"""By table and market."""


@dataclass
class CheckedSegment:
    fault: str | None = None
    damage: list[Damage] = field(default_factory=list)
    """Apart from a torn tail, which every crash leaves."""
    in_use: bool = False
    rows: Fingerprints | None = None
    older_rules: bool = False
    """A rebuild would give better books, and not only smaller files."""


def check_built(
    root: Root, segment: SegmentId, sha256: str, derive: bool, known: Mapping[str, Fingerprint]
) -> CheckedSegment:
    """`known` has the fingerprints of sound files by SHA-256, so that an identical one need not be read."""
    with transfer.local_copy(root, segment.journal_path) as journal:
        try:
            changed = not is_intact(journal, sha256)
            checked = CheckedSegment(CHANGED if changed else None, _damage(journal))
            if derive and not changed:
                with tempfile.TemporaryDirectory(prefix="booktape-") as folder:
                    _, staged = stage(journal, segment, pipeline := Pipeline(), Path(folder))
                    checked.older_rules = pipeline.rules == FIRST_RULES
                    checked.rows = {
                        (entry.table, entry.market): known.get(entry.sha256) or fingerprint_of(path)
                        for path, entry in staged
                    }
        except FileNotFoundError:
            if journal.exists():
                raise
            return CheckedSegment(MISSING)
    return checked


def check_unbuilt(root: Root, segment: SegmentId) -> CheckedSegment:
    with transfer.local_copy(root, segment.journal_path) as journal:
        # The lock is let go at once, because a build that finds it held passes the segment over.
        with exclusive(journal) as idle:
            pass
        return CheckedSegment(damage=_damage(journal)) if idle else CheckedSegment(in_use=True)


def _damage(journal: Path) -> list[Damage]:
    return [block for block in read_blocks(journal) if isinstance(block, Damage) and not block.at_end]
