"""Rows that were made live are those that the journal gives. Where they may not be, they are not used."""

import errno
import os
from contextlib import closing

import pytest

from booktape.live import spooling
from booktape.live.spooling import Spools
from booktape.pipeline import Pipeline
from booktape.segments import building
from booktape.segments.appending import SegmentAppender
from booktape_book.events import Reason
from booktape_storage.files.layout import list_segments, prepare_root
from booktape_storage.journal.blocks import read_blocks
from booktape_storage.journal.writer import SegmentFiles
from support import naive
from support.captures import SECOND, BinanceScript
from support.recording import assert_same_as_from_the_journal

MARKET = "binance:BTCUSDT"


async def record(root, segment=4 * SECOND, min_free=0, congested_at=None):
    """Twelve seconds. Returns the spools."""
    script = BinanceScript(step=SECOND)
    script.start()
    for number in range(2, 12):
        script.diff(number, bids=[(100, number)])
    prepare_root(root)
    spools = Spools(pipeline := Pipeline(), root, "test", min_free)
    with closing(SegmentFiles(root / "journal" / "test")) as files:
        appender = SegmentAppender(files, pipeline, segment, listener=spools)
        for index, line in enumerate(script.lines):
            appender.add(line["t"], line["t"], line["kind"], "binance", line.get("url", "ws"), line["data"])
            files.congested = index == congested_at
            appender.tick(line["t"])
            await spools.unbuilt()
        appender.close(Reason.SHUTDOWN)
    return await spools.unbuilt()


def build(root, spools, monkeypatch):
    """Returns the numbers of the segments whose journal had to be decoded."""
    decoded, derive = [], building.derive
    with monkeypatch.context() as patch:
        patch.setattr(building, "derive", lambda *given: decoded.append(given[1]) or derive(*given))
        assert building.build_outstanding(root, spools=spools)[1] == []
    assert_same_as_from_the_journal(root)
    assert [step.seq for step in naive.steps(root, MARKET)][-2] == 11
    return sorted(map(list_segments(root).index, decoded))


async def test_no_journal_is_decoded_a_second_time_and_no_spool_is_left(root, monkeypatch):
    assert build(root, await record(root), monkeypatch) == []
    assert list((root / ".staging").iterdir()) == []


async def test_a_spool_that_is_cut_short_or_damaged_anywhere_is_not_used(tmp_path, monkeypatch):
    for step, share in enumerate((0, 0.1, 0.3, 0.5, 0.7, 0.99)):
        for harm in ("cut", "flip"):
            spools = await record(root := tmp_path / f"{harm}{step}")
            descriptor = spools[list_segments(root)[1]].fileno()
            at = int(os.fstat(descriptor).st_size * share)
            if harm == "cut":
                os.ftruncate(descriptor, at)
            else:
                os.pwrite(descriptor, bytes([os.pread(descriptor, 1, at)[0] ^ 1]), at)

            assert build(root, spools, monkeypatch) == [1]


async def test_the_spool_of_a_damaged_journal_is_not_used(root, monkeypatch):
    spools = await record(root)
    journal = root / list_segments(root)[1].journal_path
    content = bytearray(journal.read_bytes())
    content[list(read_blocks(journal))[2].offset + 25] ^= 1
    journal.write_bytes(content)

    assert build(root, spools, monkeypatch) == [1]
    assert "journal-damage" in naive.end_reasons(root, MARKET)


async def test_the_spool_of_a_segment_that_overflowed_is_not_used(root, monkeypatch):
    assert build(root, await record(root, 60 * SECOND, congested_at=5), monkeypatch) == [0]
    assert naive.end_reasons(root, MARKET) == ["recorder-overflow", "shutdown"]


@pytest.mark.parametrize("trouble", ["nearly full", "failing"])
async def test_trouble_with_the_disk_costs_only_the_spools(root, monkeypatch, trouble):
    def fail(folder):
        raise OSError(errno.EIO, "Input/output error")

    if trouble == "failing":
        monkeypatch.setattr(spooling, "spool_file", fail)
    spools = await record(root, min_free=10**18 if trouble == "nearly full" else 0)

    assert spools == {} and build(root, spools, monkeypatch) == [0, 1, 2]


async def test_spools_do_not_pile_up_while_builds_are_behind(root, monkeypatch):
    assert build(root, await record(root, 2 * SECOND), monkeypatch) == [3, 4, 5]
