"""Finds the roots that hold one recording between them, such as a folder and its archive."""

from collections.abc import Hashable, Iterable, Iterator, Sequence

from booktape_storage.files import inventory
from booktape_storage.files.manifest import ArchivedManifest, MadeBy, Manifest
from booktape_storage.files.roots import Root

_NO_FILES = Manifest(source="", decoders={}, segments=[], files=[]).digest


def by_recording(roots: Sequence[Root]) -> list[list[Root]]:
    """In the order of each one's first root. Read apart, a revocation in one root would miss the others."""
    marks = [set(_marks(root)) for root in roots]
    group_of = list(range(len(roots)))
    for later in range(len(roots)):
        for earlier in range(later):
            if not marks[earlier].isdisjoint(marks[later]):
                kept, joined = sorted((group_of[earlier], group_of[later]))
                group_of = [kept if group == joined else group for group in group_of]
    return [
        [root for root, its_group in zip(roots, group_of, strict=True) if its_group == group]
        for group in sorted(set(group_of))
    ]


def _marks(root: Root) -> Iterator[Hashable]:
    """By content, since roots get moved and two hosts can go by one name."""
    for date in inventory.manifest_dates(root):
        for plan in inventory.load_plans(root, date).values():
            yield from _builds(plan.parts)
        for path, manifest in inventory.load_manifests(root, date).items():
            yield from _builds([manifest.as_part(path), *manifest.parts])
            # An archive of an archive knows the original builds only by their journals.
            is_pruned_build = manifest.kind == MadeBy.BUILD and manifest.pruned_to is not None
            if is_pruned_build or any(part.kind == MadeBy.ARCHIVE for part in manifest.parts):
                yield from ((entry.path, entry.sha256) for entry in manifest.segments)


def _builds(parts: Iterable[ArchivedManifest]) -> Iterator[Hashable]:
    """With the decoders, since a build after a decoder fix can share some files with the one before."""
    for part in parts:
        if part.digest != _NO_FILES:
            yield part.path, part.kind, part.digest, frozenset(part.decoders.items())
