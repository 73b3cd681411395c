"""Turns sealed journal segments into Parquet and manifests. Recovery after a crash is just this."""

import gc
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import structlog

from booktape.pipeline import Pipeline
from booktape.runtime.workers import Workers
from booktape.segments.playing import PlayResult, play
from booktape_book.times import date_of
from booktape_storage.errors import BooktapeError
from booktape_storage.files.layout import MANIFESTS, STAGING, SegmentId, unbuilt_segments
from booktape_storage.files.locks import exclusive
from booktape_storage.files.manifest import (
    Damage,
    Manifest,
    StagedFile,
    decode_manifest,
    publish,
)
from booktape_storage.journal.blocks import is_whole
from booktape_storage.journal.packing import describe_journal
from booktape_storage.tasks import Runner, Task
from booktape_storage.writing.spool import BrokenSpool, SpoolReader
from booktape_storage.writing.tables import SegmentTables, write_tables

log = structlog.get_logger()

JOURNAL_RATE = 2e6
"""Bytes of journal built in a second, as a rough guess."""


def build_outstanding(
    root: Path,
    wait_for: str | None = None,
    stop: Callable[[], bool] = lambda: False,
    show_progress: bool = True,
    runner: Runner | None = None,
    spools: Mapping[SegmentId, IO[bytes]] | None = None,
) -> tuple[list[Manifest], list[str]]:
    """Build all that can be built, and describe what failed. One bad segment does not hold up the others.

    Segments that another process holds are skipped, except those of the recorder `wait_for`. `spools` are
    open files with the rows that a recorder made of those segments, and need a runner in this process.
    """
    spools = spools or {}
    tasks = [
        Task(
            partial(_try_build, root.absolute(), segment, segment.recorder == wait_for, spools.get(segment)),
            (root / segment.journal_path).stat().st_size / JOURNAL_RATE,
        )
        # Those with a spool go first. Meanwhile other recorders take their own.
        for segment in sorted(_outstanding(root), key=lambda segment: segment not in spools)
    ]
    built, failures = [], []
    for outcome in (runner or Workers(1, bar=show_progress)).run("building", tasks):
        if isinstance(outcome, str):
            failures.append(outcome)
        elif outcome is not None:
            built.append(outcome)
        if stop():
            break
    return built, failures


def _outstanding(root: Path) -> list[SegmentId]:
    """In an archive, one manifest stands for many segments."""
    segments = unbuilt_segments(root)
    archived = {
        entry.path
        for date in {date_of(segment.start) for segment in segments}
        for path in (root / MANIFESTS).glob(f"date={date}/[!.]*~*.json")
        for entry in decode_manifest(path.read_bytes(), path).segments
    }
    return [segment for segment in segments if segment.journal_path not in archived]


def _try_build(root: Path, segment: SegmentId, wait: bool, spool: IO[bytes] | None) -> Manifest | str | None:
    try:
        return build_segment(root, segment, wait=wait, spool=spool)
    except Exception as error:
        expected = isinstance(error, OSError | BooktapeError)
        log.error("a build failed", segment=segment.journal_path, error=str(error), exc_info=not expected)
        return f"Building {segment.journal_path} failed: {error}."


def build_segment(
    root: Path, segment: SegmentId, *, wait: bool = False, spool: IO[bytes] | None = None
) -> Manifest | None:
    """Build one segment. None if it is built already, or if a recorder or another build holds it."""
    with exclusive(root / segment.journal_path, wait=wait) as held:
        if not held or (root / segment.manifest_path).exists():
            return None
        if spool is not None:
            try:
                return _build_from_spool(root, segment, SpoolReader(spool.fileno()))
            except BrokenSpool as error:
                log.warning("building from the journal instead of the spool", problem=str(error))
        return derive(root / segment.journal_path, segment, root)


def _build_from_spool(root: Path, segment: SegmentId, spool: SpoolReader) -> Manifest:
    """Gives the same files as `derive`, provided that the journal is whole."""
    journal = root / segment.journal_path
    if not is_whole(journal):
        raise BrokenSpool("it has rows that the journal lacks")
    with staging_folder(root, segment.name) as staging:
        staged = write_tables(spool, segment, staging)
        manifest = describe(segment, journal, spool.decoders, staged)
        publish(root, staged, manifest, segment.manifest_path)
    return manifest


def derive(journal: Path, segment: SegmentId, out: Path) -> Manifest:
    """Write a segment's files and manifest under `out`. Doing it again gives the same files."""
    with staging_folder(out, segment.name) as staging:
        pipeline = Pipeline()
        played, staged = stage(journal, segment, pipeline, staging)
        for damage in played.damage:
            problem = (
                "ignored the journal's torn tail"
                if damage.at_end
                else "the journal is damaged; books have a gap"
            )
            log.warning(problem, path=str(journal), offset=damage.offset, bytes=damage.length)
        manifest = describe(
            segment, journal, pipeline.decoder_versions(), staged, played.damage, pipeline.imported
        )
        publish(out, staged, manifest, segment.manifest_path)
    return manifest


def stage(
    journal: Path, segment: SegmentId, pipeline: Pipeline, staging: Path, follows_on: bool = False
) -> tuple[PlayResult, list[StagedFile]]:
    """Play a segment, and write its tables into `staging`."""
    with closing(SegmentTables(segment, staging)) as tables, collector_paused():
        pipeline.write_to(tables)
        played = play(journal, pipeline, follows_on=follows_on)
        return played, tables.write()


def describe(
    segment: SegmentId,
    journal: Path,
    decoders: dict[str, int],
    staged: Sequence[StagedFile],
    damage: Sequence[Damage] = (),
    imported: Sequence[str] = (),
) -> Manifest:
    return Manifest(
        source=segment.recorder,
        decoders=decoders,
        segments=[describe_journal(segment.journal_path, journal, damage)],
        imported=list(imported),
        files=[entry for _, entry in staged],
    )


@contextmanager
def staging_folder(root: Path, name: str) -> Iterator[Path]:
    """An empty folder on the root's file system, but outside the tables, where no reader's glob looks."""
    folder = root / STAGING / name
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def collector_paused() -> Iterator[None]:
    """Decoding makes millions of short-lived lists and no cycles, so the cycle collector only costs time."""
    thresholds = gc.get_threshold()
    gc.set_threshold(1_000_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
