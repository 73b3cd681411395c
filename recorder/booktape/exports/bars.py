"""Bars from trades, as `Tape.bars` gives them."""

from functools import partial

from booktape.exports import sampling
from booktape.exports.job import ExportJob
from booktape.tape.bars import BAR_SCHEMA, bar_batches
from booktape_book.channels import TRADES
from booktape_book.times import SECOND
from booktape_storage.reading.values import with_floats

SUFFIXES = sampling.SUFFIXES


def write(job: ExportJob) -> None:
    options, every = job.options, job.options.every or 60 * SECOND
    sample = partial(bar_batches, every=every, off_book=options.off_book, floats=options.floats)
    schema = with_floats(BAR_SCHEMA.empty_table()).schema if options.floats else BAR_SCHEMA
    for market, timeline, start, end in sampling.write_samples(job, TRADES.table, every, sample, schema):
        job.report.tell_trades(market, timeline, start, end, "Their bars are not `complete`.")
