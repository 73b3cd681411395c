"""Checks the roots of a merge against their manifests."""

from collections.abc import Container, Iterable

from booktape_storage.errors import BooktapeError
from booktape_storage.files import inventory
from booktape_storage.files.roots import Root
from booktape_storage.reading.table_files import REPAIR_HINT


def complete_listing(root: Root) -> dict[str, int]:
    """Each table file's size. A lost one would pass for a quiet market, or take a revocation with it."""
    # Manifests are written last, so these have all their files in a listing that is made after them.
    manifests = inventory.all_manifest_paths(root)
    files = {path: size for path, size in inventory.table_files(root).items() if inventory.date_of_file(path)}
    for manifest in (inventory.load_manifest(root, path) for path in manifests):
        if manifest.pruned_to is None and (lost := _first_absent((e.path for e in manifest.files), files)):
            raise BooktapeError(f"{root.describe(lost)} is missing, so nothing was merged. {REPAIR_HINT}")
    return files


def require_still_there(root: Root, listing: Iterable[str]) -> None:
    if gone := _first_absent(listing, inventory.table_files(root)):
        raise BooktapeError(
            f"{root.describe(gone)} was deleted during the merge, so the result may lack its rows. "
            "Delete the result, and merge again while nothing prunes the sources."
        )


def _first_absent(paths: Iterable[str], present: Container[str]) -> str | None:
    return next((path for path in paths if path not in present), None)
