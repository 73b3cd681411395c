"""The index spares a reader the later days, and never hides a revocation."""

import gzip
import json
import shutil
import subprocess
import sys

import pytest

import booktape as library
from booktape_storage.reading import table_files, trust_index
from support import naive
from support.captures import T0, BinanceScript
from support.commands import booktape
from support.sites import files_of, flip, follow_advice, verified

DAY = 86_400 * 10**9
MARKET = "binance:BTCUSDT"
DOUBTED = T0 + DAY


@pytest.fixture(autouse=True)
def index_any_day(monkeypatch):
    monkeypatch.setattr(trust_index, "WORTH_INDEXING", 1)


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """On the sixth day, a snapshot shows that the book has been wrong since the first."""
    script, root = BinanceScript(), tmp_path_factory.mktemp("revoked") / "data"
    script.start()
    for day in range(1, 6):
        script.diff(1 + day, [(100, 1 + day)], at=T0 + day * DAY)
    script.snapshot(6, [(100, 9)], [(101, 1)])
    script.load(root, "--segment", "12h")
    return root


@pytest.fixture
def root(recording, tmp_path):
    return shutil.copytree(recording, tmp_path / "data", ignore=shutil.ignore_patterns(".index"))


def index_of(root):
    return root / trust_index.index_path(MARKET)


def is_revoked(*roots):
    try:
        assert library.open(list(roots)).book_at(MARKET, DOUBTED).bids == [(100, 2)]
    except library.NoTrustedBook as refusal:
        return refusal.reason == "cross-check-failed"
    return False


@pytest.fixture
def opened(monkeypatch):
    """The dates of the `quality` files that are opened."""
    dates, real = set(), table_files.opened

    def spy(file):
        dates.update([file.path.split("/")[3][-2:]] if file.table == "quality" else [])
        return real(file)

    monkeypatch.setattr(table_files, "opened", spy)
    return dates


def test_build_indexes_old_data_and_readers_then_skip_the_days_between(root, opened):
    before = files_of(root, "*")
    assert is_revoked(root)
    assert {"03", "04"} <= opened
    assert files_of(root, "*") == before
    assert "Indexed 6 day(s)" in booktape("build", "--data", root).stdout
    assert "Indexed" not in booktape("build", "--data", root).stdout
    opened.clear()
    assert not library.open(root).snapshots(MARKET, DOUBTED, DOUBTED + 10**9)["mid"][0].is_valid
    assert "05" in opened
    assert not {"03", "04"} & opened
    verified(root)


@pytest.mark.parametrize("arrives_as", ["a new file", "a repaired file", "a new day", "a copy"])
def test_a_revocation_from_a_writer_that_knows_no_index_is_seen(root, tmp_path, arrives_as):
    *_, harmless, revoking = naive.files(root, "quality")
    held = revoking.rename(tmp_path / "held")
    if arrives_as == "a repaired file":
        shutil.copy(harmless, revoking)
    elif arrives_as == "a new day":
        shutil.rmtree(revoking.parent)
    booktape("build", "--data", root)
    assert index_of(root).exists()
    assert not is_revoked(root)
    revoking.parent.mkdir(exist_ok=True)
    held.replace(revoking)
    assert is_revoked(shutil.copytree(root, tmp_path / "copy") if arrives_as == "a copy" else root)


def test_an_indexed_archive_is_revoked_by_the_folder_beside_it(root, tmp_path):
    booktape("archive", root, archive := tmp_path / "archive")
    assert is_revoked(archive)
    shutil.rmtree(naive.files(archive, "quality")[-1].parent)
    booktape("build", "--data", archive)
    booktape("build", "--data", root)
    assert not is_revoked(archive)
    assert is_revoked(archive, root)
    assert is_revoked(root, archive)


def test_a_recorders_build_worker_indexes_too(root):
    first, *_, revoking = naive.files(root, "quality")
    for number in range(32):
        shutil.copy(first, first.with_stem(f"{first.stem}{number}"))
    subprocess.run([sys.executable, "-m", "booktape.live.build_worker", root, "error"], check=True)
    days = json.loads(gzip.decompress(index_of(root).read_bytes()))
    assert [name for day in days.values() for name in day["files"]] == [revoking.name]


def test_a_folder_that_changed_in_the_present_tick_is_not_indexed(root, monkeypatch):
    oldest = min(folder.stat().st_ctime_ns for folder in root.glob("quality/*/*/*"))
    monkeypatch.setattr(trust_index, "_file_system_time", lambda root: oldest)
    booktape("build", "--data", root)
    assert not index_of(root).exists()


def test_a_damaged_index_is_ignored_and_a_wrong_one_is_reported(root):
    booktape("build", "--data", root)
    days = json.loads(gzip.decompress(index_of(root).read_bytes()))
    flip(index_of(root))
    assert is_revoked(root)
    emptied = {date: {**day, "files": []} for date, day in days.items()}
    index_of(root).write_bytes(gzip.compress(json.dumps(emptied).encode()))
    assert follow_advice(root) == {trust_index.index_path(MARKET)}
    assert is_revoked(root)


def test_a_file_that_cannot_be_read_is_not_indexed_as_harmless(root):
    naive.files(root, "quality")[-1].write_bytes(b"PAR1")
    booktape("build", "--data", root)
    with pytest.raises(library.BooktapeError, match="is damaged"):
        is_revoked(root)


def test_an_index_that_cannot_be_written_fails_nothing(root):
    (root / ".index").touch()
    assert "cannot update an index" in booktape("build", "--data", root).stderr
    assert is_revoked(root)
