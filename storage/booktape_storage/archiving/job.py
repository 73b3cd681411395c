"""What the steps of one `archive` command share: its settings, its roots' contents, and its report."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from booktape_storage.errors import BooktapeError
from booktape_storage.files import transfer
from booktape_storage.files.backfill import BatchManifest
from booktape_storage.files.layout import SegmentId
from booktape_storage.files.manifest import FileEntry, Manifest, SegmentEntry
from booktape_storage.files.roots import Root
from booktape_storage.tasks import Runner, Task

COPY_RATE = 100e6
"""Bytes a second, as a rough guess."""


@dataclass(frozen=True)
class MovedFiles:
    """One recorder's tables or journal of one day."""

    date: str
    source: str
    what: str
    files: int
    bytes: int


@dataclass
class ArchiveReport:
    archived: list[MovedFiles] = field(default_factory=list)
    """Files are counted as they are in the archive; bytes as they were read."""
    pruned: list[MovedFiles] = field(default_factory=list)
    waiting: list[str] = field(default_factory=list)
    elsewhere: dict[str, list[str]] = field(default_factory=dict)
    """The dates that this archive lacks, by the archive that they were pruned to."""
    problems: list[str] = field(default_factory=list)


@dataclass
class ArchiveJob:
    source: Root
    destination: Root
    runner: Runner
    journal: bool = False
    """Copy the journal too, and prune it with the tables."""
    dry_run: bool = False
    derive: Callable[[Path, SegmentId, Path], Manifest] | None = None
    """Builds a journal file's tables in a folder. With it, damage in the archive is sought and repaired."""
    derive_batch: Callable[[Path, Path], BatchManifest] | None = None
    """The same for the journal of a backfilled batch."""
    report: ArchiveReport = field(default_factory=ArchiveReport)
    table_files: dict[str, int] = field(default_factory=dict)
    segments: dict[SegmentId, int] = field(default_factory=dict)
    """The source's journal files. Both listings give sizes, and are from when the job began."""
    last_segments: dict[str, SegmentId] = field(default_factory=dict)
    """By recorder."""
    revoked_since: dict[str, str] = field(default_factory=dict)
    """By recorder, the first date in which today's `quality` revokes trust."""

    def damaged(self, entries: Iterable[FileEntry | SegmentEntry]) -> set[str]:
        """The paths that do not read back from the destination as these entries describe them."""
        entries = list(entries)
        tasks = [
            Task(partial(transfer.sha256_at, self.destination, e.path), e.bytes / COPY_RATE) for e in entries
        ]
        found = self.runner.run("checking the archive", tasks)
        return {entry.path for sha256, entry in zip(found, entries, strict=True) if sha256 != entry.sha256}


class CannotArchive(BooktapeError):
    """One part cannot be archived, though others may."""
