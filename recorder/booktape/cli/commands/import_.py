from functools import partial
from pathlib import Path

import click

from booktape.captures.files import MAX_MESSAGE, BrokenLine, ImportFile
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
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
)
@click.option(
    "--venue", "venue_id", required=True, metavar="ID", help="The venue that the traffic came from."
)
@click.option(
    "--segment", default="15m", show_default=True, metavar="DURATION", help="The time that a file covers."
)
@click.option(
    "--skip-broken", is_flag=True, help="Keep broken lines in `messages` instead of stopping at them."
)
@click.option(
    "--max-message",
    default=format_size(MAX_MESSAGE),
    show_default=True,
    metavar="SIZE",
    help="The largest line, or message of several lines.",
)
@options.local_data
@options.as_json
@options.log_level
def command(
    paths: tuple[Path, ...],
    venue_id: str,
    segment: str,
    skip_broken: bool,
    max_message: str,
    root: Path,
    as_json: bool,
) -> None:
    """Validate and store recorded traffic, keeping its times.

    A file is a capture, an hftbacktest collector file, a Tardis CSV file or a Mt.Gox log, gzipped or plain.
    Files given together are one stream. Importing a file twice adds nothing.
    """
    load_arrow_without_pandas()

    import structlog

    from booktape.cli.output import print_json, print_rows_written, rows_written
    from booktape.config.settings import parse_segment_length
    from booktape.imports.importer import import_files
    from booktape.imports.ordering import read_entries
    from booktape.runtime.progress import progress
    from booktape.segments.building import build_outstanding
    from booktape.segments.indexing import update_indexes
    from booktape.venues import get_venue
    from booktape_storage.errors import BooktapeError
    from booktape_storage.files.layout import prepare_root
    from booktape_storage.files.roots import Root

    venue, segment_length = get_venue(venue_id), parse_segment_length(segment)
    if (message_limit := parse_size(max_message)) > _MOST_MESSAGE:
        raise click.BadParameter(
            f"It can be at most {format_size(_MOST_MESSAGE)}.", param_hint="--max-message"
        )
    log = structlog.get_logger()

    def skipped(problem: BrokenLine) -> None:
        log.warning("skipped a broken line", problem=str(problem))

    prepare_root(root)
    if failures := build_outstanding(root)[1]:
        raise BooktapeError(" ".join(failures) + " Nothing was imported; fix that first.")
    try:
        with progress("importing", sum(path.stat().st_size for path in paths)) as advance:
            files = [ImportFile(path, advance, skipped, message_limit) for path in paths]
            result = import_files(
                root,
                files,
                venue,
                partial(read_entries, venue=venue, skip_broken=skip_broken),
                segment_length,
            )
    except BrokenLine as error:
        raise BooktapeError(f"{error}. Nothing was imported. Mend the line, or pass --skip-broken.") from None
    update_indexes(Root(root))
    if result.missed_books:
        log.warning(
            "some diffs have no snapshot to join, and are only in the journal",
            markets=result.missed_books,
            see="booktape quality",
        )
    if as_json:
        rows = rows_written(result.manifests)
        print_json({"source": result.recorder, "already_imported": result.known, "rows": rows})
        return
    for path in result.known:
        echo(f"{path} was imported before, and adds nothing.")
    print_rows_written(result.manifests)
