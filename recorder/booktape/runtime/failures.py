"""Puts a failure into words for the user."""

import errno

from booktape.runtime.logs import redact

_FIXES = {
    errno.EACCES: "Run booktape as a user who has access to it, or name another folder.",
    errno.EROFS: "Name a folder that can be written to.",
    errno.ENOSPC: "Free some space, and run the command again.",
}


def explain(error: Exception) -> str:
    """With a fix for the usual faults of a disk, and without secrets."""
    if not isinstance(error, OSError) or error.errno not in _FIXES:
        return redact(str(error))
    where = f"Cannot use {error.filename}: " if error.filename else ""
    return redact(f"{where}{str(error.strerror).rstrip('.')}. {_FIXES[error.errno]}")
