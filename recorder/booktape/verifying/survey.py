"""Goes through a root a day at a time."""

from collections import defaultdict

from booktape.verifying.day import DayCheck, Verdict
from booktape.verifying.repairs import GIVEN_UP
from booktape_storage import inventory
from booktape_storage.layout import JOURNAL, SegmentId, date_of
from booktape_storage.reading.roots import Root
from booktape_storage.tasks import Runner


def verify(root: Root, runner: Runner, start: int, end: int, derive: bool) -> Verdict:
    """Checks each day that reaches into the range."""
    root.require_data()
    # Writers publish a journal, then its files, then their manifest. Listing the files first, and reading
    # manifests last, therefore finds no file without the reason for it.
    files: dict[str | None, set[str]] = defaultdict(set)
    for path in inventory.table_files(root):
        files[inventory.date_of_file(path)].add(path)
    segments: dict[str, dict[SegmentId, int]] = defaultdict(dict)
    for segment, size in inventory.journal_segments(root).items():
        segments[date_of(segment.start)][segment] = size
    given_up = {
        path.removesuffix(GIVEN_UP) for path in inventory.sizes(root, [JOURNAL]) if path.endswith(GIVEN_UP)
    }
    verdict = Verdict(root)
    for path in sorted(files.pop(None, ())):
        verdict.stray(path)
    for date in sorted({*filter(None, files), *segments, *inventory.manifest_dates(root)}):
        if date_of(start) <= date <= date_of(end - 1):
            DayCheck(verdict, runner, date, files[date], segments[date], given_up).run(derive)
    return verdict
