"""The work that is done for every price and size: reading their text, and keeping levels in order.

`plain` defines it in Python. `compiled` does the same several times faster, and is used if it was built.
"""

from importlib.util import find_spec
from os import environ
from typing import TYPE_CHECKING

IS_BUILT = find_spec("booktape_book.kernel.compiled") is not None
IS_COMPILED = IS_BUILT and environ.get("BOOKTAPE_KERNEL") != "python"

if TYPE_CHECKING or IS_COMPILED:
    from booktape_book.kernel.compiled import (
        SortedLevels,
        join_levels,
        scaled_price,
        vet_level,
        vet_levels,
        vet_quote,
        vet_seq,
    )
else:
    from booktape_book.kernel.plain import (
        SortedLevels,
        join_levels,
        scaled_price,
        vet_level,
        vet_levels,
        vet_quote,
        vet_seq,
    )

__all__ = ["SortedLevels", "join_levels", "scaled_price", "vet_level", "vet_levels", "vet_quote", "vet_seq"]


def describe_kernel() -> str:
    """Which book is in use, and how to get the faster one."""
    if IS_COMPILED:
        return "the compiled book"
    if IS_BUILT:
        return "the Python book, because BOOKTAPE_KERNEL=python. Unset it for the faster, compiled book"
    return (
        "the Python book. For the faster, compiled book, install a C compiler and Python's headers "
        "(on Debian: apt install gcc python3-dev), and then install booktape again"
    )
