"""What to tell the user to do about each kind of damage."""

import shlex
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import PurePosixPath

from booktape_storage.files.backfill import BatchManifest
from booktape_storage.files.inventory import address
from booktape_storage.files.layout import BACKFILL
from booktape_storage.files.manifest import MadeBy, Manifest
from booktape_storage.files.roots import Root

GIVEN_UP = ".lost"
"""Added to a journal file's name, it tells `verify` that the loss is known."""


@dataclass(frozen=True)
class Repair:
    advice: str
    commands: tuple[str, ...] = ()
    """For a shell, in order."""


RESTORE = Repair(
    "Restore it from a backup or from an earlier version in the bucket; nothing here can make it again."
)
MERGE_GAP = Repair("Its books have a gap there. `booktape merge` can fill it from another recording.")
SEPARATE = Repair("Keep each recording in a folder of its own, and combine them with `booktape merge`.")


class Repairs:
    def __init__(self, root: Root) -> None:
        self._root, self._address = root, address(root)

    def table_file(self, path: str, manifest: Manifest | BatchManifest, has_journal: bool) -> Repair:
        """`path` is the manifest's."""
        origins = manifest.made_from
        match manifest.kind:
            case MadeBy.BUILD if has_journal:
                return self.build_again(path)
            case MadeBy.REBUILD:
                data = [word for origin in origins for word in ("--data", origin)]
                command = _line("booktape", "build", *data, "--out", self._address)
                return Repair("Run the rebuild again, with the same version of booktape.", (command,))
            case MadeBy.MERGE:
                command = _line("booktape", "merge", *origins, "--out", self._address)
                return Repair(
                    "Run the merge again; if its sources have changed, into an empty folder.", (command,)
                )
            case MadeBy.SLICE:
                return Repair("Run `booktape slice` on its source again, into an empty folder.")
            case MadeBy.ARCHIVE | MadeBy.JOURNAL:
                command = _line("booktape", "archive", *origins, self._address, "--repair")
                return Repair("Archive it again, on the host that it came from.", (command,))
        return RESTORE

    def build_again(self, manifest_path: str) -> Repair:
        if self._root.is_remote:
            return Repair("Run `booktape verify` on the folder that this is a copy of, and copy it again.")
        commands = self._remove(manifest_path), *self.build().commands
        what = "batch" if manifest_path.startswith(f"{BACKFILL}/") else "segment"
        return Repair(f"Build its {what} again from the journal.", commands)

    def build(self) -> Repair:
        if self._root.is_remote:
            return Repair("Archive its day again with --journal, from the folder that it was recorded into.")
        return Repair("Build it.", (_line("booktape", "build", "--data", self._address),))

    def rebuild(self) -> Repair:
        command = _line("booktape", "build", "--data", self._address, "--out", f"{self._address}-rebuilt")
        return Repair("Derive history again into a new root, and use that one.", (command,))

    def manifest(self, path: str, has_journal: bool) -> Repair:
        if has_journal:
            return self.build_again(path)
        return Repair(
            "Remove it, and run again the `archive --repair`, `merge` or `build --out` that wrote it; "
            "or restore it from a backup.",
            (self._remove(path),),
        )

    def journal(self, path: str, exists: bool) -> Repair:
        advice = (
            "Its Parquet is intact. Restore it from a backup or an archive, or else record that it is lost."
        )
        if exists:
            return Repair(advice, self._move(path, path + GIVEN_UP))
        marker = self._full(path + GIVEN_UP)
        if self._root.is_remote:
            return Repair(advice, (f"echo lost | {_line('aws', 's3', 'cp', '-', marker)}",))
        return Repair(
            advice, (_line("mkdir", "-p", str(PurePosixPath(marker).parent)), _line("touch", marker))
        )

    def archived_journal(self, path: str, exists: bool, archive_again: Repair) -> Repair:
        give_up = " && ".join(self.journal(path, exists).commands)
        advice = f"{archive_again.advice} If it was pruned there, record that it is lost: {give_up}"
        return Repair(advice, archive_again.commands)

    def batch(self, paths: Iterable[str]) -> Repair:
        """Of a backfilled batch that nothing here can make again."""
        return Repair(
            "Restore it from a backup. Or move its batch away, and run again the `backfill`, `import`, "
            "`archive --repair`, `merge` or `build --out` that wrote it.",
            tuple(command for path in paths for command in self._move(path, f".stray/{path}")),
        )

    def index(self, path: str) -> Repair:
        return Repair("Remove it. `booktape build` makes it again.", (self._remove(path),))

    def stray(self, path: str) -> Repair:
        advice = (
            "If `merge`, `build --out` or `archive --repair` wrote it, run that again. Else move it away."
        )
        return Repair(advice, self._move(path, f".stray/{path}"))

    def _full(self, path: str) -> str:
        return f"{self._address}/{path}"

    def _remove(self, path: str) -> str:
        return _line(*(("aws", "s3", "rm") if self._root.is_remote else ("rm",)), self._full(path))

    def _move(self, path: str, to: str) -> tuple[str, ...]:
        if self._root.is_remote:
            return (_line("aws", "s3", "mv", self._full(path), self._full(to)),)
        folder = PurePosixPath(to).parent
        move = _line("mv", self._full(path), self._full(to))
        return (
            (move,)
            if folder == PurePosixPath(path).parent
            else (_line("mkdir", "-p", self._full(str(folder))), move)
        )


def prune_again(pruned_to: str) -> Repair:
    return Repair(f"It is left from a prune that was stopped; {pruned_to} has it. Prune again.")


def script(repairs: Iterable[Repair]) -> list[str]:
    """All the commands, each once: those that move files, and then booktape's."""
    commands = dict.fromkeys(command for repair in repairs for command in repair.commands)
    return sorted(commands, key=lambda command: command.startswith("booktape"))


def _line(*words: str) -> str:
    return shlex.join(words)
