"""Makes a command's own process lighter. Not for library calls, since it affects the whole process."""

import sys

from booktape_book.kernel import IS_COMPILED


class _Refuse:
    def __init__(self, *packages: str) -> None:
        self._packages = packages

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name in self._packages:
            raise ModuleNotFoundError(name)


def load_arrow_without_pandas() -> None:
    """pyarrow imports pandas, if it is installed, for its first array: half a second and 50 MB, unused."""
    _load_arrow_without("pandas")


def load_arrow_for_builds() -> None:
    """For a process that only builds from now on. The compiled unpacker needs no numpy: 0.1 s and 15 MB."""
    _load_arrow_without("pandas", *(["numpy"] if IS_COMPILED else []))


def _load_arrow_without(*packages: str) -> None:
    if "pyarrow" in sys.modules:
        return
    finder = _Refuse(*packages)
    sys.meta_path.insert(0, finder)
    try:
        import pyarrow as pa

        pa.array([0])
    finally:
        sys.meta_path.remove(finder)
