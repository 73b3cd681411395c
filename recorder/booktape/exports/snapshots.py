"""The top of the book at a fixed interval, as `Tape.snapshots` gives it."""

from functools import partial

from booktape.exports import sampling
from booktape.exports.job import ExportJob
from booktape.tape.snapshots import snapshot_batches, snapshot_schema
from booktape_book.channels import BOOK
from booktape_book.times import SECOND

SUFFIXES = sampling.SUFFIXES


def write(job: ExportJob) -> None:
    options, every = job.options, job.options.every or SECOND
    sample = partial(
        snapshot_batches, every=every, depth=options.depth, partial=options.partial, floats=options.floats
    )
    schema = snapshot_schema(options.depth, options.floats)
    in_partial = (
        "Their rows hold the known levels." if options.partial else "Their rows are null; see --partial."
    )
    for market, timeline, start, end in sampling.write_samples(job, BOOK.table, every, sample, schema):
        job.report.tell_book(market, timeline.between(start, end), "Their rows are null.", in_partial)
