from pathlib import Path

import click

from booktape.cli import options
from booktape.startup import load_arrow_without_pandas


@click.command("build")
@options.local_data
@options.as_json
@options.log_level
def command(root: Path, as_json: bool) -> None:
    """Build Parquet from every finished journal segment that has none yet."""
    load_arrow_without_pandas()

    from booktape.building import build_outstanding
    from booktape.cli.output import print_json, print_rows_written, rows_written
    from booktape_storage.errors import BooktapeError, UsageError
    from booktape_storage.layout import JOURNAL, prepare_root

    if not (root / JOURNAL).is_dir():
        raise UsageError(f"{root} has no journal. Name the folder that you recorded into with --data.")
    prepare_root(root)
    built, failures = build_outstanding(root)
    if as_json:
        print_json({"segments": len(built), "failed": failures, "rows": rows_written(built)})
    else:
        click.echo(f"Built {len(built)} segment(s)." if built or failures else "Nothing to build.")
        print_rows_written(built)
    if failures:
        raise BooktapeError(
            " ".join(failures) + " The journal is kept; run `booktape build` again once that is fixed."
        )
