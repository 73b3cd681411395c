import time
from typing import TYPE_CHECKING

import click

from booktape.cli import options
from booktape.cli.streams import echo
from booktape.runtime.startup import load_arrow_without_pandas
from booktape_storage.errors import BooktapeError, UsageError

if TYPE_CHECKING:
    from booktape_storage.archiving.job import ArchiveReport

_KEEP_DAYS = 7


@click.command("archive")
@click.argument("source", metavar="SRC")
@click.argument("destination", metavar="DEST")
@click.option("--journal", is_flag=True, help="Archive the journal too, and with --prune delete it from SRC.")
@click.option("--prune", is_flag=True, help="Delete old days from SRC, once their copies are verified.")
@click.option(
    "--keep-days",
    type=click.IntRange(0),
    metavar="N",
    help=f"With --prune, keep today and the N days before.  [default: {_KEEP_DAYS}]",
)
@click.option("--dry-run", is_flag=True, help="Say what would be done, and change nothing.")
@click.option("--repair", is_flag=True, help="Check what was archived before, and restore damaged files.")
@options.workers
@options.as_json
@options.log_level
def command(
    source: str,
    destination: str,
    journal: bool,
    prune: bool,
    keep_days: int | None,
    dry_run: bool,
    repair: bool,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Copy finished days from SRC to DEST, compacted into a few large files.

    SRC and DEST are folders or s3://bucket/prefix. After a kill or an outage, run it again to go on.
    """
    if keep_days is not None and not prune:
        raise UsageError("--keep-days says what --prune keeps. Add --prune, or leave it out.")
    if prune and keep_days is None:
        keep_days = _KEEP_DAYS
    load_arrow_without_pandas()

    from booktape.cli.output import print_json
    from booktape.runtime.workers import Workers
    from booktape.segments.batches import build_batch
    from booktape.segments.building import derive
    from booktape.segments.indexing import update_indexes
    from booktape_storage.archiving.days import archive
    from booktape_storage.archiving.job import ArchiveJob
    from booktape_storage.files.roots import Root

    with Workers(jobs, scheduler, folders=[source, destination]) as workers:
        job = ArchiveJob(Root(source), Root(destination), workers, journal, dry_run)
        if repair:
            job.derive, job.derive_batch = derive, build_batch
        try:
            archive(job, time.time_ns(), keep_days)
            if not dry_run:
                update_indexes(job.destination, workers)
        except UsageError:
            raise
        except (BooktapeError, OSError) as error:
            job.report.problems.append(f"{error} Nothing is lost; run the command again to go on.")
    if as_json:
        print_json({"dry_run": dry_run, **vars(job.report)})
    else:
        _print(job.report, dry_run)
    if job.report.problems:
        raise BooktapeError("\n".join(job.report.problems))


def _print(report: "ArchiveReport", dry_run: bool) -> None:
    from booktape.cli.output import print_table
    from booktape.runtime.units import format_size

    verbs = ("Would archive", "Would prune") if dry_run else ("Archived", "Pruned")
    for verb, moves in zip(verbs, (report.archived, report.pruned), strict=True):
        if moves:
            rows = [[m.date, m.source, m.what, f"{m.files:,}", format_size(m.bytes)] for m in moves]
            print_table(["date", "source", "what", ">files", ">size"], rows, verb)
    for line in report.waiting:
        echo(line)
    for place, dates in report.elsewhere.items():
        echo(
            f"{len(dates):,} day(s) from {dates[0]} to {dates[-1]} were pruned to {place}, so this archive "
            "lacks them. To add them, run `booktape archive` with that as SRC."
        )
    if not any(vars(report).values()):
        echo("Nothing to do: every day before today is archived.")
