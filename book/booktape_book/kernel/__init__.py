"""The work that is done for every price and size: reading their text, and keeping levels in order.

`plain` defines it in Python. `compiled` does the same several times faster, and is used if it was built.
"""

from importlib.util import find_spec
from os import environ
from typing import TYPE_CHECKING
from warnings import warn

from booktape_book.kernel import checkout

_CHOICE = environ.get("BOOKTAPE_KERNEL", "")
_IS_STALE = checkout.IS_CHECKOUT and checkout.is_stale()
IS_BUILT = not _IS_STALE and find_spec("booktape_book.kernel.compiled") is not None
IS_COMPILED = IS_BUILT and _CHOICE != "python"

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
    if _IS_STALE:
        steps = f"run `python hatch_build.py` in {checkout.PROJECT} (without Cython: `pip install -e .`)"
        return f"the Python book, because the compiled one is out of date. To compile it again, {steps}"
    if checkout.IS_CHECKOUT:
        reinstall = f"run `pip install -e .` in {checkout.PROJECT}"
    else:  # Otherwise pip keeps what is installed, or takes the wheel that it built last time.
        reinstall = "install booktape from source again, with pip's --force-reinstall and --no-cache-dir"
    return (
        "the Python book. For the faster, compiled book, install a C compiler and Python's headers "
        f"(on Debian: apt install gcc python3-dev), and then {reinstall}"
    )


if _CHOICE not in ("", "python"):
    warn(f"BOOKTAPE_KERNEL={_CHOICE} is ignored. Set it to python, or leave it unset.", stacklevel=1)
if _IS_STALE and _CHOICE != "python":
    warn(f"booktape uses {describe_kernel()}.", stacklevel=1)
