"""Turns sealed journal segments into Parquet and manifests. Recovery after a crash is just this."""

import gc
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import structlog

from booktape.pipeline import Pipeline
from booktape.playback import play
from booktape.progress import progress
from booktape_storage.errors import BooktapeError
from booktape_storage.journal import Damage
from booktape_storage.layout import STAGING, SegmentId, unbuilt_segments
from booktape_storage.locks import exclusive
from booktape_storage.manifest import Manifest, SegmentEntry, StagedFile, publish, sha256_of
from booktape_storage.tables import SegmentTables

log = structlog.get_logger()


def build_outstanding(
    root: Path,
    wait_for: str | None = None,
    stop: Callable[[], bool] = lambda: False,
    show_progress: bool = True,
) -> tuple[list[Manifest], list[str]]:
    """Build all that can be built, and describe what failed. One bad segment does not hold up the others.

    Segments that another process holds are skipped, except those of the recorder `wait_for`.
    """
    segments = unbuilt_segments(root)
    total = sum((root / segment.journal_path).stat().st_size for segment in segments)
    built, failures = [], []
    with progress("building", total, bar=show_progress) as advance:
        for segment in segments:
            if stop():
                break
            try:
                manifest = build_segment(root, segment, wait=segment.recorder == wait_for, advance=advance)
            except Exception as error:
                expected = isinstance(error, OSError | BooktapeError)
                log.error(
                    "a build failed", segment=segment.journal_path, error=str(error), exc_info=not expected
                )
                failures.append(f"Building {segment.journal_path} failed: {error}.")
            else:
                built += [manifest] if manifest else []
    return built, failures


def build_segment(
    root: Path,
    segment: SegmentId,
    *,
    wait: bool = False,
    advance: Callable[[int], object] = lambda count: None,
) -> Manifest | None:
    """Build one segment. None if it is built already, or if a recorder or another build holds it."""
    with exclusive(root / segment.journal_path, wait=wait) as held:
        if not held or (root / segment.manifest_path).exists():
            return None
        return derive(root / segment.journal_path, segment, root, advance)


def derive(
    journal: Path, segment: SegmentId, out: Path, advance: Callable[[int], object] = lambda count: None
) -> Manifest:
    """Write a segment's files and manifest under `out`. Doing it again gives the same files."""
    with staging_folder(out, segment.name) as staging, closing(SegmentTables(segment, staging)) as tables:

        def after_block(size: int) -> None:
            tables.relieve()
            advance(size)

        pipeline = Pipeline(tables)
        with collector_paused():
            played = play(journal, pipeline, after_block=after_block)
            staged = tables.write()
        for damage in played.damage:
            problem = (
                "trimmed the journal's torn tail"
                if damage.at_end
                else "the journal is damaged; books have a gap"
            )
            log.warning(problem, path=str(journal), offset=damage.offset, bytes=damage.length)
        manifest = describe(segment, journal, pipeline, staged, played.damage)
        publish(out, staged, manifest, segment.manifest_path)
    return manifest


def describe(
    segment: SegmentId, journal: Path, pipeline: Pipeline, staged: Sequence[StagedFile], damage: list[Damage]
) -> Manifest:
    return Manifest(
        source=segment.recorder,
        decoders=pipeline.decoder_versions(),
        segments=[SegmentEntry(segment.journal_path, journal.stat().st_size, sha256_of(journal), damage)],
        imported=pipeline.imported,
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
