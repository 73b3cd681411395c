"""Tells whether a checkout's compiled modules were made from its sources as they are now.

An editable install runs from the checkout, where a pull can change a source, or add one, at any time.
hatch_build.py loads this file by its path, so it imports nothing of booktape.
"""

from os import walk
from pathlib import Path
from zlib import crc32

PROJECT = Path(__file__).parent.parent.parent.parent
FOLDERS = [PROJECT / name for name in ("book", "storage", "recorder")]
IS_CHECKOUT = Path(__file__).is_relative_to(FOLDERS[0]) and (PROJECT / "hatch_build.py").exists()
SUFFIX = ".abi3.so"
RECORD = Path(__file__).with_name("compiled.sources")
"""Holds the `fingerprint` of the last build."""


def cython_files() -> list[Path]:
    listings = (listing for folder in FOLDERS for listing in walk(folder))
    return sorted(
        Path(at, name) for at, _, names in listings for name in names if name.endswith((".pyx", ".pxd"))
    )


def fingerprint(files: list[Path]) -> str:
    return "".join(f"{crc32(path.read_bytes()):08x} {path.relative_to(PROJECT)}\n" for path in files)


def is_stale() -> bool:
    """Some modules are compiled, but not all, or not from today's sources."""
    files = cython_files()
    present = [path.with_suffix(SUFFIX).exists() for path in files if path.suffix == ".pyx"]
    return any(present) and not (
        all(present) and RECORD.exists() and RECORD.read_text() == fingerprint(files)
    )
