"""Each write, fsync and rename fails in turn, and each byte of a journal goes bad in turn."""

import asyncio
import json
import random
import shutil
import sys
from contextlib import closing, suppress
from itertools import count

import pyarrow.parquet as pq
import pytest

from booktape.live.spooling import Spools
from booktape.pipeline import Pipeline
from booktape.segments import appending as capture_module
from booktape.segments.appending import SegmentAppender
from booktape.segments.building import build_outstanding
from booktape.segments.playing import play
from booktape_book.events import Reason
from booktape_storage.errors import BooktapeError
from booktape_storage.files.layout import prepare_root
from booktape_storage.files.manifest import Damage
from booktape_storage.journal.blocks import (
    JOURNAL_FORMAT,
    Block,
    encode_state,
    read_blocks,
    read_records,
    with_header,
)
from booktape_storage.journal.records import StateRecord
from booktape_storage.journal.writer import BackgroundWriter, SegmentFiles
from support import naive
from support.captures import SECOND, BinanceScript
from support.commands import booktape
from support.power_cut import ForgetfulDisk, PowerCut

MARKET = "binance:BTCUSDT"
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="the forgetful disk needs /proc")


def traffic(diffs=3):
    """After diff N, the bid at 100 has size N."""
    script = BinanceScript(step=SECOND)
    script.start()
    for number in range(2, 2 + diffs):
        script.diff(number, bids=[(100, number)])
    return script


def journal(writer, script, segment=3 * SECOND, durable=None, pipeline=None, spools=None):
    """One block per line. `durable` collects the numbers of the diffs whose write has returned."""
    capture = SegmentAppender(writer, pipeline or Pipeline(), segment, listener=spools)
    for line in script.lines:
        capture.add(line["t"], line["t"], line["kind"], "binance", line.get("url", "socket"), line["data"])
        capture.flush()
        if durable is not None and (number := json.loads(line["data"]).get("u", 1)) > 1:
            durable.append(number)
    capture.close(Reason.SHUTDOWN)


def record_and_build(root, durable):
    prepare_root(root)
    spools = Spools(pipeline := Pipeline(), root, "test", min_free=0)
    try:
        with closing(SegmentFiles(root / "journal" / "test")) as files:
            journal(files, traffic(), durable=durable, pipeline=pipeline, spools=spools)
    finally:  # The spools' thread must not outlive the crash.
        finished = asyncio.run(spools.unbuilt())
    assert len(finished) == 2
    build_outstanding(root, spools=finished)


def assert_sound(root, durable):
    steps = [(step.kind, step.seq, step.book and step.book.bids[100]) for step in naive.steps(root, MARKET)]
    numbers = [seq for kind, seq, _ in steps if kind == "delta"]
    assert numbers[: len(durable)] == durable and len(numbers) == len(set(numbers))
    assert all(seq == size for _, seq, size in steps)
    assert not steps or steps[-1][0] == "invalid"


def assert_readers_meet_only_whole_files_and_proved_trust(root):
    books = {path.name for path in naive.files(root, "book")}
    assert len(naive.rows(root, "book")) >= len(books)
    for path in naive.files(root, "quality"):
        assert path.name in books or set(pq.ParquetFile(path).read()["end_reason"].to_pylist()) == {
            "no-snapshot"
        }


@linux_only
@pytest.mark.parametrize("forgets", [True, False], ids=["power-cut", "kill"])
def test_a_crash_at_any_step_and_again_during_recovery_loses_nothing_durable(tmp_path, monkeypatch, forgets):
    def crashing(folder, step, work):
        with monkeypatch.context() as patch, suppress(PowerCut):
            disk = ForgetfulDisk(patch, folder, step)
            work()
        disk.cut_power() if forgets else disk.close()
        assert_readers_meet_only_whole_files_and_proved_trust(folder / "data")
        return disk.failed

    for step in count(1):
        (folder := tmp_path / str(step)).mkdir()
        root, durable = folder / "data", []
        failed = crashing(folder, step, lambda: record_and_build(root, durable))  # noqa: B023
        crashing(folder, 1 + step * 7 % 25, lambda: build_outstanding(root))  # noqa: B023
        assert build_outstanding(root)[1] == []
        assert_sound(root, durable)
        if durable and not forgets:
            booktape("verify", "--data", root, "--jobs", "1")
        if not failed:
            break
    assert step > 40 and durable == [2, 3, 4]


@linux_only
def test_an_error_at_any_step_of_a_build_is_reported_and_the_next_build_mends_it(tmp_path, monkeypatch):
    with closing(SegmentFiles(tmp_path / "journal")) as files:
        journal(files, traffic(), segment=60 * SECOND)
    for step in count(1):
        root = tmp_path / str(step)
        shutil.copytree(tmp_path / "journal", root / "journal" / "test")
        with monkeypatch.context() as patch:
            disk = ForgetfulDisk(patch, root, step, OSError)
            assert len(build_outstanding(root)[1]) == disk.failed
        disk.cut_power()
        assert build_outstanding(root)[1] == []
        assert_sound(root, [2, 3, 4])
        if not disk.failed:
            break
    assert step > 10


@linux_only
def test_an_error_at_any_step_of_the_journal_is_retried_without_loss(tmp_path, monkeypatch):
    for step in count(1):
        (root := tmp_path / str(step)).mkdir()
        with monkeypatch.context() as patch:
            disk = ForgetfulDisk(patch, root, step, OSError)
            writer = BackgroundWriter(SegmentFiles(root / "journal" / "test"), 10**6, retry_after=0)
            journal(writer, traffic())
            assert writer.close(30)
        disk.cut_power()
        assert build_outstanding(root)[1] == []
        assert_sound(root, [2, 3, 4])
        assert naive.end_reasons(root, MARKET) == ["shutdown"]
        if not disk.failed:
            break
    assert step > 20


@linux_only
def test_an_import_that_crashes_at_any_step_can_simply_be_run_again(tmp_path, monkeypatch):
    script = traffic()
    for step in count(1):
        (folder := tmp_path / str(step)).mkdir()
        with monkeypatch.context() as patch, suppress(PowerCut):
            disk = ForgetfulDisk(patch, folder, step)
            script.load(folder / "data")
        disk.cut_power()
        script.load(folder / "data")
        assert_sound(folder / "data", [2, 3, 4])
        if not disk.failed:
            break
    assert step > 20


class Books:
    """A stand-in for the tables, which makes thousands of plays quick."""

    def __init__(self):
        self.steps, self.reasons = [], []

    def add(self, table, market, ts, original, event):
        self.reasons += [event.end_reason] if table == "quality" and event.end_reason != "no-snapshot" else []

    def add_book(self, market, ts, original, ts_event, kind, seq, bids, asks):
        assert kind == "invalid" or [list(level) for level in bids] == [["100", str(seq)]]
        self.steps.append((kind, seq))


@pytest.fixture
def small_journal(root, monkeypatch):
    """Diffs 2 to 7 in a block each, with a state record after every third block."""
    monkeypatch.setattr(capture_module, "STATE_INTERVAL", 3 * SECOND)
    monkeypatch.setattr(capture_module, "STATE_SHARE", 0)
    with closing(SegmentFiles(root / "journal" / "test")) as files:
        journal(files, traffic(6), segment=60 * SECOND)
    (path,) = root.glob("journal/test/*.journal")
    return path


def test_a_journal_cut_at_any_byte_keeps_every_whole_block(small_journal):
    content, blocks = small_journal.read_bytes(), list(read_blocks(small_journal))
    ends = [block.offset for block in blocks[1:]] + [len(content)]
    records = [block.records() for block in blocks]
    for length in range(len(content)):
        small_journal.write_bytes(content[:length])

        play(small_journal, Pipeline(books := Books()))

        whole = [of_block for of_block, end in zip(records, ends, strict=True) if end <= length]
        assert list(read_records(small_journal)) == [record for of_block in whole for record in of_block]
        assert books.reasons == (["crash"] if books.steps else [])


def test_damage_at_any_byte_loses_only_that_block_and_shows_as_a_gap(small_journal):
    content, blocks = small_journal.read_bytes(), list(read_blocks(small_journal))
    last_state = max(block.offset for block in blocks if block.is_state)
    for at in range(len(content)):
        small_journal.write_bytes(content[:at] + bytes([content[at] ^ 0x10]) + content[at + 1 :])
        hit = [block for block in blocks if block.offset <= at][-1]

        played = play(small_journal, Pipeline(books := Books()))

        assert [b for b in read_blocks(small_journal) if isinstance(b, Block)] == [
            b for b in blocks if b != hit
        ]
        assert [damage.offset for damage in played.damage] == [hit.offset]
        if blocks[2].offset < hit.offset < last_state:
            assert books.reasons == ["journal-damage", "shutdown"]
        if hit.offset < last_state:
            assert books.steps[-2] == ("delta", 7)


def test_a_build_keeps_the_damaged_bytes_and_says_where_they_are(small_journal, root):
    content = bytearray(small_journal.read_bytes())
    hit = next(block for block in read_blocks(small_journal) if b'"U":3' in str(block.records()).encode())
    content[hit.offset + 30] ^= 1
    small_journal.write_bytes(content)

    assert "the journal is damaged" in booktape("build", "--data", root).stderr

    (manifest,) = (json.loads(path.read_text()) for path in root.glob("manifests/*/*.json"))
    assert [damage["offset"] for damage in manifest["segments"][0]["damage"]] == [hit.offset]
    assert small_journal.read_bytes() == content
    assert naive.end_reasons(root, MARKET) == ["journal-damage", "shutdown"]


def test_a_state_record_that_cannot_be_read_costs_no_frames(small_journal, root):
    first, second, *_ = read_blocks(small_journal)
    spoiled = encode_state(StateRecord(first.records()[0][0], True, [b'{"venues": 5}'], 14))
    small_journal.write_bytes(spoiled + small_journal.read_bytes()[second.offset :])

    assert "skipped a state record" in booktape("build", "--data", root).stderr

    assert_sound(root, [2, 3, 4, 5, 6, 7])


def test_random_bytes_never_crash_or_hang_the_journal_reader(small_journal):
    content, dice = small_journal.read_bytes(), random.Random(7)
    for _ in range(300):
        pieces = [content[(at := dice.randrange(len(content))) : at + dice.randrange(900)] for _ in range(6)]
        pieces += [dice.randbytes(dice.randrange(50)), b"\x89BTJ" * dice.randrange(20)]
        dice.shuffle(pieces)
        small_journal.write_bytes(mixed := b"".join(pieces))

        found = list(read_blocks(small_journal))

        assert sum(x.length if isinstance(x, Damage) else 19 + len(x.payload) for x in found) == len(mixed)
        play(small_journal, Pipeline(Books()))


def test_a_journal_of_a_newer_format_is_refused_not_skipped_as_damage(small_journal):
    small_journal.write_bytes(with_header(0, b"whatever it may hold", version=JOURNAL_FORMAT + 1))

    with pytest.raises(BooktapeError, match="Upgrade booktape"):
        list(read_blocks(small_journal))
