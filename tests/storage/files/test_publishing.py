"""Publishing enough files at once that threads share the flushes."""

import sys
from contextlib import suppress

import pytest

from booktape_storage.archiving.pruning import remove_empty_folders
from booktape_storage.files import durable
from booktape_storage.files.manifest import FileEntry, Manifest, publish
from booktape_storage.files.roots import Root
from support.power_cut import ForgetfulDisk, PowerCut

MARKETS = 3
PATHS = [f"{table}/venue=a/symbol={n}/date=1/rows" for table in ("book", "quality") for n in range(MARKETS)]
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the forgetful disk needs /proc")


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setattr(durable, "_THREADS", 2)


def stage_and_publish(root):
    staged = []
    for number, path in enumerate(PATHS):
        (file := root / f"{number}.staged").write_text(path)
        staged.append((file, FileEntry(path, path.split("/")[0], "", 1, 1, "", 0, 0)))
    publish(root, staged, Manifest(source="test", decoders={}, segments=[], files=[]), "manifest.json")


def published(root):
    """Each must be whole."""
    found = [path for path in PATHS if (root / path).exists()]
    assert [(root / path).read_text() for path in found] == found
    return found


@pytest.mark.parametrize("failure", [PowerCut, OSError])
def test_at_any_step_trust_follows_all_data_and_the_manifest_follows_both(tmp_path, monkeypatch, failure):
    counts = set()
    for step in range(1, 40):
        (root := tmp_path / str(step)).mkdir()
        with monkeypatch.context() as patch, suppress(failure):
            disk = ForgetfulDisk(patch, root, step, failure)
            stage_and_publish(root)
            assert not disk.failed
        disk.cut_power()

        found = published(root)
        assert found[:MARKETS] == PATHS[:MARKETS] or not any("quality" in path for path in found)
        assert found == PATHS or not (root / "manifest.json").exists()
        assert disk.failed or (root / "manifest.json").exists()
        counts.add(len(found))
    assert not disk.failed and {0, MARKETS, 2 * MARKETS} <= counts


def test_folders_that_a_killed_build_made_but_never_flushed_are_flushed_by_the_next(root, monkeypatch):
    root.mkdir(exist_ok=True)
    with monkeypatch.context() as patch:
        disk = ForgetfulDisk(patch, root)
        for path in PATHS:
            (root / path).parent.mkdir(parents=True)
        stage_and_publish(root)
    disk.cut_power()

    assert published(root) == PATHS


def test_files_are_published_although_a_prune_removes_their_new_folders(tmp_path, monkeypatch):
    make_unflushed = durable._make_unflushed

    def make_and_prune(root, folders):
        above = make_unflushed(root, folders)
        remove_empty_folders(Root(root))
        assert not any(folder.exists() for folder in folders)
        return above

    monkeypatch.setattr(durable, "_make_unflushed", make_and_prune)
    stage_and_publish(tmp_path)

    assert published(tmp_path) == PATHS


def test_a_file_in_the_place_of_a_folder_is_named(tmp_path):
    (tmp_path / "book").touch()

    with pytest.raises(NotADirectoryError, match="book is not a folder"):
        stage_and_publish(tmp_path)
