"""Pruning leaves no empty folder, and takes none from under a build."""

from booktape_storage.archiving.pruning import remove_empty_folders
from booktape_storage.files import durable
from booktape_storage.files.roots import Root
from support.commands import booktape
from support.sites import recorded, verified


def test_pruning_leaves_no_empty_folder_even_of_an_earlier_prune(root, tmp_path):
    recorded(root)
    (root / "book/venue=okx/symbol=OLD").mkdir(parents=True)
    booktape("archive", root, tmp_path / "archive", "--prune", "--keep-days", "0", "--dry-run")
    assert (root / "book/venue=okx/symbol=OLD").exists()

    booktape("archive", root, tmp_path / "archive", "--prune", "--keep-days", "0")

    assert not [path for path in root.glob("[!.]*/**/") if not any(path.iterdir())]
    verified(root)


def test_a_file_is_published_although_a_prune_removes_its_new_folder(tmp_path, monkeypatch):
    (staged := tmp_path / "staged").write_text("rows")
    final = tmp_path / "book/venue=okx/symbol=A/date=2025-01-01/file.parquet"
    sync_path, moments = durable.sync_path, [tmp_path / "book", final.parent.parent]

    def sync_and_prune(path):
        sync_path(path)
        if moments and path == moments[0]:
            moments.pop(0)
            remove_empty_folders(Root(tmp_path))

    monkeypatch.setattr(durable, "sync_path", sync_and_prune)
    durable.move_in(staged, final)

    assert not moments and final.read_text() == "rows"
