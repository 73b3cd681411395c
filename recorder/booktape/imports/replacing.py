"""Adds channels to a time that was imported before.

A market's time has one source, since its `quality` files may not overlap. So the new import takes in the
earlier one's journal, and then replaces it. No file changes: the old ones go, and others appear.
"""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from booktape.captures.files import Entry
from booktape.captures.lines import IDLE, OF_A_MARKET
from booktape.captures.silence import idle_times
from booktape.segments.playing import opening_state
from booktape_storage.errors import BooktapeError
from booktape_storage.files import durable
from booktape_storage.files.layout import JOURNAL, MANIFESTS
from booktape_storage.files.locks import exclusive
from booktape_storage.files.manifest import Damage, MadeBy, Manifest, decode_manifest
from booktape_storage.journal.blocks import read_blocks
from booktape_storage.journal.records import RecordKind

_REPLACED_BY = ".replaced-by."


class EarlierImport:
    """It stays locked until `stack` closes."""

    def __init__(self, root: Path, source: str, stack: ExitStack) -> None:
        self._root, self.source = root, source
        self._journal = root / JOURNAL / source
        if not stack.enter_context(exclusive(self._journal)):
            raise BooktapeError("Another import is adding to the same time. Let it finish.")
        self._manifests = {p: decode_manifest(p.read_bytes(), p) for p in _manifest_paths(root, source)}
        self._segments = [root / entry.path for m in self._manifests.values() for entry in m.segments]
        state = opening_state(self._segments[0]) if all(map(Path.exists, self._segments)) else None
        if state is None or any(manifest.pruned_to for manifest in self._manifests.values()):
            raise self._incomplete()
        self.imported, self.histories = state.imported, state.dormant
        self.start = next(self.entries())[0]

    def __str__(self) -> str:
        return self.source

    def entries(self) -> Iterator[Entry]:
        """As its files gave them, but on connections of their own."""
        prefix, last = f"{self.source}/", 0
        for block in (block for path in self._segments for block in read_blocks(path)):
            if isinstance(block, Damage):
                raise self._incomplete()
            for ts, original, kind, venue, origin, data in block.records():
                if not venue:
                    continue
                # Its pauses were judged then, and the journal has the result.
                yield from ((idle, IDLE, "", "") for idle in idle_times(last or ts, ts))
                last = ts
                if kind == RecordKind.RESUME:
                    prefix = ""  # It names the connections as they were.
                on_connection = kind != RecordKind.HTTP and kind not in OF_A_MARKET
                yield original or ts, kind, prefix + origin if on_connection else origin, data

    def withdraw(self, successor: str) -> None:
        """Until the successor's journal is in place, `settle_replacements` undoes it."""
        durable.move_in(self._journal, self._journal.with_name(f".{self.source}{_REPLACED_BY}{successor}"))
        files = [entry for manifest in self._manifests.values() for entry in manifest.files]
        files.sort(key=lambda entry: entry.table != "quality")  # Trust must never outlast its data.
        _delete([self._root / entry.path for entry in files] + list(self._manifests))

    def discard(self, successor: str) -> None:
        shutil.rmtree(self._journal.with_name(f".{self.source}{_REPLACED_BY}{successor}"))

    def _incomplete(self) -> BooktapeError:
        return BooktapeError(
            f"These files overlap {self.source}, which is pruned or damaged, so nothing was imported. "
            "Import them into another --data folder and combine the two with `booktape merge`."
        )


def can_be_replaced(root: Path, manifest: Manifest) -> bool:
    is_import = bool(manifest.imported) and manifest.kind == MadeBy.BUILD and not manifest.pruned_to
    return is_import and (root / JOURNAL / manifest.source).is_dir()


def settle_replacements(root: Path) -> None:
    """After a kill, bring back each import whose successor never came. A build then makes its tables."""
    for journal in (root / JOURNAL).glob(f".*{_REPLACED_BY}*"):
        source, successor = journal.name[1:].split(_REPLACED_BY)
        with exclusive(journal) as held:
            if held and journal.with_name(successor).exists():
                shutil.rmtree(journal)
            elif held:
                _delete(_manifest_paths(root, source))
                durable.move_in(journal, journal.with_name(source))


def _manifest_paths(root: Path, source: str) -> list[Path]:
    return sorted((root / MANIFESTS).glob(f"date=*/[!.]*-{source}.json"))


def _delete(paths: list[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)
    for folder in {path.parent for path in paths}:
        durable.sync_path(folder)
