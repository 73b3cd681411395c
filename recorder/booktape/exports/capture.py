"""The original frames again, in the capture format that `booktape import` reads: a file for each venue."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

from booktape.captures.extraction import RecordedTraffic, find_traffic
from booktape.captures.journals import journaled_until
from booktape.captures.lines import format_line
from booktape.exports.job import ExportJob, ExportPiece
from booktape.exports.spooling import SpooledPiece, copy, count_rows, spool, text_file
from booktape.venues import any_venue
from booktape_book.channels import BOOK
from booktape_book.markets import split_market
from booktape_storage.reading.trust import read_timeline

SUFFIXES = (".jsonl.gz", ".jsonl", ".ndjson", ".gz")

_LINES_AT_ONCE = 64
_SPEED = 3e6


def write(job: ExportJob) -> None:
    job = replace(job, end=max(job.start, journaled_until(job.store, job.markets, job.end)))
    by_venue: dict[str, list[str]] = {}
    for market in job.markets:
        by_venue.setdefault(split_market(market)[0], []).append(market)
    found = (find_traffic(job.store, markets, job.start, job.end) for markets in by_venue.values())
    traffics = [traffic for traffic in found if traffic.journals]
    job.keep_markets((market for traffic in traffics for market in _markets(traffic)), "frames")
    finals = [job.out.claim_file(traffic.venue) for traffic in traffics]
    work = [(partial(_write_piece, traffic), _cut(job, traffic)) for traffic in traffics]
    for traffic, final, spooled in zip(traffics, finals, job.run("exporting", work, _SPEED), strict=True):
        with text_file(staged := job.out.staged(final), job.out.suffix) as file:
            copy(spooled, file.write)
        job.summary.wrote(final, staged, _markets(traffic), count_rows(spooled))
        for market in _markets(traffic):
            _tell(job, market)
        if any_venue(traffic.venue).numbers_connection:
            job.summary.notes.append(
                f"{traffic.venue} numbers its connections, so the other markets' frames on them are kept too."
            )


def _markets(traffic: RecordedTraffic) -> list[str]:
    return sorted({market for journal in traffic.journals for market in journal.markets})


def _cut(job: ExportJob, traffic: RecordedTraffic) -> list[ExportPiece]:
    """Only where segments start, because the books are restated there anyway."""
    segments = (segment for journal in traffic.journals for segment in journal.segments)
    return job.cut(job.start, job.end, ((segment.start, segment.size) for segment in segments))


def _tell(job: ExportJob, market: str) -> None:
    book = read_timeline(job.store, market, BOOK.name, job.start, job.end)
    runs = book.runs(job.start, job.end)
    parts = book.between(job.start or runs[0].start, runs[-1].end) if runs else []
    job.summary.tell_book(market, parts, "An import finds them again.", "An import finds them again.")
    if job.start and not runs:
        job.summary.tell(market, "it has no trusted book in this range, so an import gets none.")


def _write_piece(traffic: RecordedTraffic, piece: ExportPiece) -> SpooledPiece:
    lines = map(format_line, traffic.between(piece.start, piece.end).entries(piece.start, piece.end))

    def chunks() -> Iterator[tuple[bytes, int]]:
        while some := list(islice(lines, _LINES_AT_ONCE)):
            yield b"".join(some), len(some)

    return spool(piece, chunks())
