"""An archive takes one recording of a market's time, however the two uploads interleave."""

import shutil
import sys

import pytest

from booktape_storage.archiving.uploading import Upload
from booktape_storage.files import transfer
from support import naive
from support.captures import MIDNIGHT
from support.commands import booktape
from support.sites import MILLISECOND, History, Site, files_of, verified

HISTORY = History(30, start=MIDNIGHT)
PRUNE_ALL = ("--journal", "--prune", "--keep-days", "0")


@pytest.fixture
def places(tmp_path):
    first, second = (
        Site(n * MILLISECOND).hears(HISTORY, 0, 30).load(tmp_path / str(n), "2s") for n in (1, 2)
    )
    return first, second, tmp_path / "archive"


def stop_archiving(root, archive, step):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Upload, step, lambda *_: sys.exit(9))
        booktape("archive", root, archive, code=9)


def assert_holds_only(archive, root):
    for table in ("book", "trades", "quality"):
        assert naive.rows(archive, table) == naive.rows(root, table)
    verified(archive)


@pytest.mark.parametrize("left", ["a plan", "a plan and files", "files"])
def test_an_interrupted_upload_keeps_a_second_recording_out(places, left):
    first, second, archive = places
    stop_archiving(first, archive, "_compact" if left == "a plan" else "_finish")
    if left == "files":
        shutil.rmtree(archive / "manifests")
    before = files_of(archive, "*"), files_of(second, "*")
    assert "booktape merge" in booktape("archive", second, archive, *PRUNE_ALL, code=1).stderr
    assert (files_of(archive, "*"), files_of(second, "*")) == before
    booktape("archive", first, archive)
    assert_holds_only(archive, first)


def test_of_two_uploads_that_start_at_once_the_later_gives_way(places, monkeypatch):
    first, second, archive = places
    put_bytes = transfer.put_bytes

    def overtaken(root, path, content):
        if path.endswith(".plan"):
            monkeypatch.undo()
            stop_archiving(first, archive, "_compact")
        put_bytes(root, path, content)

    monkeypatch.setattr(transfer, "put_bytes", overtaken)
    assert "booktape merge" in booktape("archive", second, archive, *PRUNE_ALL, code=1).stderr
    booktape("archive", first, archive)
    assert_holds_only(archive, first)


@pytest.mark.parametrize("copied", [("book", "trades"), ("book", "trades", "quality", "manifests")])
def test_nothing_is_pruned_once_a_second_recording_has_got_in(places, copied):
    first, second, archive = places
    booktape("archive", first, archive, "--journal")
    for folder in copied:
        shutil.copytree(second / folder, archive / folder, dirs_exist_ok=True)
    before = files_of(first, "*")
    assert "overlaps" in booktape("archive", first, archive, *PRUNE_ALL, code=1).stderr
    assert files_of(first, "*") == before
