"""An archive's packed journal serves wherever the original does."""

import gzip
import hashlib
import shutil
from pathlib import Path

import pytest

from booktape_storage.files.manifest import Damage, read_manifests
from booktape_storage.journal.blocks import LABEL_BYTES, encode_block, read_blocks
from booktape_storage.journal.packing import is_intact, pack
from support import naive
from support.captures import MIDNIGHT
from support.commands import booktape
from support.sites import contents, files_of, flip, follow_advice, journal_records, recorded, verified

PRUNE_ALL = ("--journal", "--prune", "--keep-days", "0")
RELEASED = Path(__file__).parents[2] / "formats/v1/live"


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return recorded(tmp_path_factory.mktemp("packed") / "data", 100, "5s", start=MIDNIGHT)


@pytest.fixture
def root(recording, tmp_path):
    return shutil.copytree(recording, tmp_path / "data")


@pytest.fixture
def archive(tmp_path):
    return tmp_path / "archive"


def first_journal(root):
    return min(root.glob("journal/*/*.journal"))


def story(path):
    """Records and damaged bytes, in order."""
    content, told = path.read_bytes(), []
    for block in read_blocks(path):
        if isinstance(block, Damage):
            told.append((content[block.offset :][: block.length], block.at_end))
        else:
            told += [(block.is_state, *record) for record in block.records()]
    return told


def in_small_blocks(path):
    """As a recorder writes it."""
    _, *blocks = read_blocks(path)
    records = [record for block in blocks for record in block.records()]
    small = [encode_block(records[first : first + 5]) for first in range(0, len(records), 5)]
    path.write_bytes(path.read_bytes()[: blocks[0].offset] + b"".join(small))


@pytest.mark.parametrize("data", ["", 'é\n"𝄞"\\', "a\0b"])
def test_any_text_and_times_come_back(tmp_path, monkeypatch, data):
    monkeypatch.setattr("booktape_storage.journal.packing.BLOCK_BYTES", 100)
    records = [(n**9, n % 3 * 2**61 or None, "ws", "v", str(n % 2), data * (n % 4)) for n in range(100)]
    (journal := tmp_path / "journal").write_bytes(b"".join(encode_block([each]) for each in records))
    entry = pack(journal, "", packed := tmp_path / "packed")
    assert story(packed) == [(False, *record) for record in records]
    assert entry.original.sha256 == hashlib.sha256(journal.read_bytes()).hexdigest()
    assert is_intact(packed, entry.original.sha256)
    for offset in (0, LABEL_BYTES - 40, LABEL_BYTES - 1, entry.bytes - 1):
        flip(packed, offset)
        assert not is_intact(packed, entry.original.sha256)
        flip(packed, offset)


@pytest.mark.parametrize("damaged_block", [0, 7])
def test_damage_and_a_torn_tail_stay_in_place_and_build_to_the_same_rows(root, archive, damaged_block):
    in_small_blocks(journal := first_journal(root))
    flip(journal, list(read_blocks(journal))[damaged_block].offset + 30)
    journal.write_bytes(journal.read_bytes()[:-9])
    for path in list(root.rglob(f"{journal.stem}-*")):
        path.unlink()
    booktape("build", "--data", root)
    booktape("archive", root, archive, "--journal")
    packed = first_journal(archive)
    assert packed.stat().st_size < 0.7 * journal.stat().st_size
    assert story(packed) == story(journal)
    (listed,) = (manifest.segments[0] for manifest in read_manifests(archive) if manifest.kind == "journal")
    assert listed.sha256 == hashlib.sha256(packed.read_bytes()).hexdigest()
    assert listed.damage == [block for block in read_blocks(packed) if isinstance(block, Damage)]
    assert [damage.at_end for damage in listed.damage] == [False, True]
    assert "damaged bytes" in booktape("verify", "--data", archive).stdout
    booktape("build", "--data", root, "--out", ours := root.with_name("ours"))
    booktape("build", "--data", archive, "--data", root, "--out", theirs := root.with_name("theirs"))
    assert files_of(theirs) == files_of(ours)


def test_a_capture_comes_from_the_packed_copy_rather_than_a_larger_part_of_the_original(
    root, archive, tmp_path
):
    def capture(name, *roots):
        data = [word for each in roots for word in ("--data", each)]
        booktape(
            "export",
            "--format",
            "capture",
            "oxfun:AAA-USD",
            *data,
            "--out",
            out := tmp_path / f"{name}.jsonl.gz",
        )
        return gzip.decompress(out.read_bytes())

    whole = capture("whole", root)
    booktape("archive", root, archive, "--journal")
    in_small_blocks(journal := first_journal(root))
    journal.write_bytes(journal.read_bytes()[: first_journal(archive).stat().st_size + 1])
    assert capture("both", root, archive) == whole


def test_a_packed_copy_replaces_a_lost_original_and_is_pruned_like_it(root, archive):
    booktape("archive", root, archive, "--journal")
    assert first_journal(archive).read_bytes() != first_journal(root).read_bytes()
    lost = shutil.copyfile(first_journal(archive), first_journal(root))
    assert verified(root)["derived"] == len(journal_records(root))
    booktape("archive", root, archive, *PRUNE_ALL)
    assert not lost.exists()


def test_a_repair_may_pack_to_other_bytes(root, archive, monkeypatch):
    booktape("archive", root, archive, "--journal")
    flip(first_journal(archive))
    assert "--repair" in booktape("archive", root, archive, *PRUNE_ALL, code=1).stderr
    monkeypatch.setattr("booktape_storage.journal.packing.LEVEL", 1)
    follow_advice(archive)
    assert journal_records(archive) == journal_records(root)
    booktape("archive", root, archive, *PRUNE_ALL)
    verified(archive)


def test_what_a_release_built_is_repaired_from_the_packed_journal_alone(archive, tmp_path):
    root = shutil.copytree(RELEASED, tmp_path / "released")
    everything = contents(root)
    booktape("archive", root, archive, *PRUNE_ALL)
    flip(naive.files(archive, "book")[0])
    follow_advice(archive)
    assert contents(archive) == everything
    verified(archive)
