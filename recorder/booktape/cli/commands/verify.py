from typing import TYPE_CHECKING

import click

from booktape.cli import options
from booktape.cli.streams import echo
from booktape.runtime.startup import load_arrow_without_pandas
from booktape_book.ranges import TimeRange
from booktape_book.times import DAY
from booktape_storage.errors import BooktapeError
from booktape_storage.files.layout import default_data, with_origin

if TYPE_CHECKING:
    from booktape.segments.verifying.day import Finding, VerifyResult


@click.command("verify")
@click.option(
    "--data",
    "root",
    default=default_data,
    metavar="DIR",
    help=f"A data folder or s3://bucket/prefix.  {options.DATA_DEFAULT}",
)
@options.time_range
@click.option("--quick", is_flag=True, help="Do not decode the journal again.")
@options.workers
@options.as_json
@options.log_level
def command(
    root: str,
    start: str | None,
    end: str | None,
    quick: bool,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Find damaged or missing files, and say how to repair them.

    It checks every file's hash and format, and that decoding the journal again gives the same rows.
    It changes nothing, and is safe to run beside a recorder.
    """
    load_arrow_without_pandas()

    from booktape.cli.output import print_json
    from booktape.runtime.workers import Workers
    from booktape.segments.verifying.backfill import verify_batches
    from booktape.segments.verifying.day import verify
    from booktape.segments.verifying.repairs import script
    from booktape.tape.time_input import parse_range
    from booktape_storage.files.roots import Root

    with Workers(jobs, scheduler, folders=[root]) as workers:
        first, last = parse_range(start, end)
        verdict = verify(Root(root), workers, first, last, derive=not quick)
        whole_days = TimeRange(first - first % DAY, last + -last % DAY)
        verify_batches(verdict, workers, whole_days, derive=not quick)
    commands = script(finding.repair for finding in (*verdict.problems, *verdict.warnings))
    if as_json:
        counts = ("files", "rows", "segments", "derived", "other_decoder", "older_rules")
        batch_counts = ("batches", "batches_derived", "batches_of_other_decoder")
        print_json(
            {
                "ok": not verdict.problems,
                **{name: getattr(verdict, name) for name in (*counts, *batch_counts)},
                "problems": list(map(_as_json, verdict.problems)),
                "warnings": list(map(_as_json, verdict.warnings)),
                "repair": commands,
            }
        )
    else:
        _print(verdict, commands)
    if verdict.problems:
        raise BooktapeError(f"Found {len(verdict.problems)} problem(s) in {with_origin(root)}.")


def _as_json(finding: "Finding") -> dict[str, object]:
    return {"path": finding.path, "problem": finding.problem, **vars(finding.repair)}


def _print(verdict: "VerifyResult", commands: list[str]) -> None:
    for label, findings in (("Warning: ", verdict.warnings), ("", verdict.problems)):
        for finding in findings:
            echo(f"{label}{verdict.root.describe(finding.path)} {finding.problem}.")
            echo(f"  {finding.repair.advice}")
    closing = "" if verdict.problems else " All is intact."
    if commands:
        for line in ("\nTo repair, run:", *(f"  {command}" for command in commands), ""):
            echo(line)
    if verdict.batches:
        echo(
            f"Checked {verdict.batches:,} backfilled batch(es), "
            f"{verdict.batches_derived:,} of them derived again."
        )
    echo(
        f"Checked {verdict.files:,} file(s) with {verdict.rows:,} rows, and {verdict.segments:,} journal "
        f"segment(s), {verdict.derived:,} of them derived again.{closing}"
    )
    if verdict.other_decoder:
        echo(
            f"{verdict.other_decoder:,} segment(s) were built by another version of their decoder, so only "
            "their hashes and format were checked. `booktape build --out NEW` builds them with today's."
        )
    if verdict.batches_of_other_decoder:
        echo(
            f"{verdict.batches_of_other_decoder:,} batch(es) were built by another version of their decoder, "
            "so only their hashes were checked. `booktape build --out NEW` builds them with today's."
        )
    if verdict.older_rules:
        echo(
            f"{verdict.older_rules:,} segment(s) are from an earlier release, and follow its rules. "
            "`booktape build --out NEW` would improve them: books keep more levels, and late time is flagged."
        )
