from dataclasses import replace
from pathlib import Path

import click

from booktape.captures.files import MAX_MESSAGE, BrokenLine
from booktape.cli import options
from booktape.cli.streams import echo
from booktape.runtime.startup import load_arrow_without_pandas
from booktape.runtime.units import format_size, parse_size

_MOST_MESSAGE = 500_000_000
"""A journal block must hold a message, even if escaping doubles its size."""


@click.command("import")
@click.argument(
    "paths",
    metavar="FILE...",
    nargs=-1,
    required=True,
    type=click.Path(exists=True, path_type=Path),
)
@click.option(
    "--venue", "venue_id", required=True, metavar="ID", help="The venue that the traffic came from."
)
@click.option("--symbol", metavar="SYMBOL", help="The market, if a file does not name it.")
@click.option(
    "--snapshot",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    metavar="FILE",
    help="The REST snapshot that a plain log of diffs starts from.",
)
@click.option(
    "--segment",
    default="15m",
    show_default=True,
    metavar="DURATION",
    help="The time that each Parquet file covers.",
)
@click.option(
    "--skip-broken", is_flag=True, help="Keep broken lines in `messages` instead of stopping at them."
)
@click.option(
    "--max-message",
    default=format_size(MAX_MESSAGE),
    show_default=True,
    metavar="SIZE",
    help="Refuse a line, or a message of several lines, that is larger than this.",
)
@options.local_data
@options.as_json
@options.log_level
def command(
    paths: tuple[Path, ...],
    venue_id: str,
    symbol: str | None,
    snapshot: Path | None,
    segment: str,
    skip_broken: bool,
    max_message: str,
    root: Path,
    as_json: bool,
) -> None:
    """Validate and store recorded traffic, keeping its times.

    It reads captures and logs of frames, Tardis's files and the venues' own downloads. They may be gzipped,
    or in zip or tar archives, or in folders.
    Files given together are one stream. Importing a file twice adds nothing.
    """
    load_arrow_without_pandas()

    import structlog

    from booktape.captures.archives import find_files
    from booktape.cli.output import print_json, print_rows_written, rows_written
    from booktape.config.settings import parse_segment_length
    from booktape.imports.importer import import_files
    from booktape.imports.recognition import ImportOptions
    from booktape.imports.replacing import settle_replacements
    from booktape.runtime.progress import progress
    from booktape.segments.building import build_outstanding
    from booktape.segments.indexing import update_indexes
    from booktape.venues import any_venue
    from booktape_storage.errors import BooktapeError
    from booktape_storage.files.layout import prepare_root
    from booktape_storage.files.roots import Root

    venue, segment_length = any_venue(venue_id), parse_segment_length(segment)
    if (message_limit := parse_size(max_message)) > _MOST_MESSAGE:
        raise click.BadParameter(
            f"It can be at most {format_size(_MOST_MESSAGE)}.", param_hint="--max-message"
        )
    log = structlog.get_logger()

    def skipped(problem: BrokenLine) -> None:
        log.warning("skipped a broken line", problem=str(problem))

    files, notes = list(find_files(paths, root)), list[str]()
    if snapshot and len(files) > 1:
        raise click.BadParameter("It goes with one log at a time.", param_hint="--snapshot")
    book = snapshot.read_text("utf-8-sig", "replace").strip() if snapshot else None
    given = ImportOptions(venue, symbol and venue.spell(symbol), book, skip_broken)
    prepare_root(root)
    settle_replacements(root)
    if failures := build_outstanding(root)[1]:
        raise BooktapeError(" ".join(failures) + " Nothing was imported; fix that first.")
    try:
        with progress("importing", sum(file.size for file in files)) as advance:
            files = [
                replace(f, max_message=message_limit, on_read=advance, on_skip=skipped, on_note=notes.append)
                for f in files
            ]
            result = import_files(root, files, given, segment_length)
    except BrokenLine as error:
        raise BooktapeError(f"{error}. Nothing was imported. Mend the line, or pass --skip-broken.") from None
    update_indexes(Root(root))
    if result.missed_books:
        log.warning(
            "some diffs have no snapshot to join, and are only in the journal",
            markets=result.missed_books,
            see="booktape quality",
        )
    if result.unread:
        log.warning(
            "some frames are of streams that booktape does not read, and are only in `messages`",
            frames=result.unread.total(),
            streams=[name for name, _ in result.unread.most_common(5)],
        )
    notes = list(dict.fromkeys(notes))
    for note in notes:
        log.warning(note)
    if as_json:
        print_json(
            {
                "source": result.recorder,
                "already_imported": result.known,
                "rows": rows_written(result.manifests),
                "backfilled_rows": rows_written(result.batches),
                "empty": result.empty,
                "replaced": result.replaced,
                "notes": notes,
            }
        )
        return
    for name in result.empty:
        echo(f"{name} holds no records, and was skipped.")
    for name in result.known:
        echo(f"{name} was imported before, and adds nothing.")
    for name in result.replaced:
        echo(f"{name} had other channels of the same time, and is now part of {result.recorder}.")
    print_rows_written(result.manifests)
    print_rows_written(result.batches, "rows backfilled")
