"""Paths as people type them."""

import os
from pathlib import Path

from booktape_storage.errors import UsageError


def local_path(typed: str | os.PathLike[str]) -> Path:
    """With `~` expanded."""
    text = os.fspath(typed)
    if "\0" in text:
        raise UsageError("A path cannot hold a NUL character. Type it again.")
    try:
        return Path(text).expanduser()
    except RuntimeError:
        raise UsageError(
            f"{Path(text).parts[0]!r} names no user's home folder. Write ~/ for your own, or the full path."
        ) from None
