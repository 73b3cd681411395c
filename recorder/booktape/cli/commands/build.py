from pathlib import Path

import click

from booktape.cli import options
from booktape.cli.streams import echo
from booktape.runtime.startup import load_arrow_without_pandas
from booktape_storage.errors import BooktapeError, UsageError
from booktape_storage.files.layout import default_data, local_path, require_local, with_origin
from booktape_storage.tasks import Runner


@click.command("build")
@click.option(
    "--data",
    "roots",
    multiple=True,
    default=lambda: [default_data()],
    metavar="DIR",
    help="The data folder. With --out, it can be repeated, and can be s3://bucket/prefix.  "
    + options.DATA_DEFAULT,
)
@click.option("--out", metavar="NEW", help="Rebuild everything into this new folder or s3:// prefix.")
@options.workers
@options.as_json
@options.log_level
def command(
    roots: tuple[str, ...], out: str | None, jobs: int | None, scheduler: str | None, as_json: bool
) -> None:
    """Build Parquet from every finished journal segment that has none yet.

    It also updates the folder's index, a cache that makes old days quick to read.

    With --out, every segment is decoded again from the venue's own snapshots, so that a decoder fix repairs
    the past. What is in --data stays as it is.
    """
    load_arrow_without_pandas()

    from booktape.runtime.workers import Workers

    with Workers(jobs, scheduler, folders=[*roots, *([out] if out else [])]) as runner:
        if out is not None:
            _rebuild(roots, out, runner, as_json)
        elif len(roots) > 1 or "://" in roots[0]:
            require_local(Path(roots[0]))
            raise UsageError(
                "Without --out, build works in one local folder: the one that was recorded into."
            )
        else:
            _build(local_path(roots[0]), runner, as_json)


def _build(root: Path, runner: Runner, as_json: bool) -> None:
    from booktape.cli.output import print_json, print_rows_written, rows_written
    from booktape.imports.replacing import settle_replacements
    from booktape.segments.batches import finish_batches
    from booktape.segments.building import build_outstanding
    from booktape.segments.indexing import update_indexes
    from booktape_storage.files.layout import BACKFILL, INDEX, JOURNAL, prepare_root, unbuilt_segments
    from booktape_storage.files.roots import Root

    if has_journal := (root / JOURNAL).is_dir() or (root / BACKFILL / JOURNAL).is_dir():
        prepare_root(root)
        settle_replacements(root)
    built, failures = build_outstanding(root, runner=runner)
    batches, damaged = finish_batches(root)
    indexed = update_indexes(Root(root), runner)
    if not has_journal and not (root / INDEX).is_dir():
        raise UsageError(
            f"{with_origin(root)} has no journal. Name the folder that you recorded into with --data."
        )
    if as_json:
        rows = rows_written([*built, *batches])
        print_json(
            {"segments": len(built), "batches": len(batches), "failed": failures + damaged, "rows": rows}
        )
    else:
        more = f" and {len(batches)} backfilled batch(es)" if batches else ""
        is_idle = not (built or batches or failures or damaged)
        echo("Nothing to build." if is_idle else f"Built {len(built)} segment(s){more}.")
        print_rows_written([*built, *batches])
        if indexed:
            echo(f"Indexed {indexed:,} day(s) of markets.")
        if len(unbuilt_segments(root)) > len(failures):
            echo("The rest is still being recorded or built by another process.")
    if failures:
        raise BooktapeError(
            " ".join(damaged + failures)
            + " The journal is kept; run `booktape build` again once that is fixed."
        )
    if damaged:
        raise BooktapeError(" ".join(damaged))


def _rebuild(locations: tuple[str, ...], out: str, runner: Runner, as_json: bool) -> None:
    from booktape.cli.output import print_json
    from booktape.segments.indexing import update_indexes
    from booktape.segments.rebuilding import rebuild
    from booktape_storage.files.roots import Root

    roots = [Root(location) for location in locations]
    for root in roots:
        root.require_data()
    result = rebuild(roots, Root(out), runner)
    update_indexes(Root(out), runner)
    if as_json:
        print_json(result)
        return
    rows = sum(sum(tables.values()) for tables in result.rows.values())
    what = f"{result.segments} segment(s)" + (f" and {result.batches} batch(es)" if result.batches else "")
    echo(f"Rebuilt {what} into {out}: {rows:,} rows of {len(result.rows)} market(s).")
    lacking = {"segment(s)": result.without_journal, "backfilled batch(es)": result.batches_without_journal}
    for kind, count in lacking.items():
        if count:
            echo(
                f"{count} {kind} have no journal here and are left out. "
                "If an archive has them, add it with another --data."
            )
