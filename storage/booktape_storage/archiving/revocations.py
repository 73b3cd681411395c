"""A closed day's trust can be revoked by today's `quality`, which no archive has yet."""

from booktape_book.times import date_of
from booktape_storage.archiving.job import ArchiveJob
from booktape_storage.files import inventory
from booktape_storage.reading import trust
from booktape_storage.reading.table_files import TableFile


def first_revoked_dates(job: ArchiveJob, today: str) -> dict[str, str]:
    """By recorder, the earliest date that a row of `today` or later reaches back to."""
    first: dict[str, str] = {}
    for path, size in job.table_files.items():
        if path.startswith("quality/") and (inventory.date_of_file(path) or "") >= today:
            recorder = inventory.named_by(path).recorder
            for ts in trust.revoked_times(TableFile(job.source, path, size, None)):
                first[recorder] = min(first.get(recorder, today), date_of(ts))
    return first
