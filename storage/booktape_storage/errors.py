"""Errors whose text is written for the user: it names the cause and the fix."""

from collections.abc import Iterable
from difflib import get_close_matches

_NO_SEPARATORS = str.maketrans("", "", "-/_ ")


class BooktapeError(Exception):
    """The work failed. Commands exit with 1."""


class UsageError(BooktapeError, ValueError):
    """An argument or the configuration is wrong. Commands exit with 2."""


def without_separators(name: str) -> str:
    """What `BTC-USDT`, `BTC/USDT`, `btc_usdt` and `BTCUSDT` have in common."""
    return name.lower().translate(_NO_SEPARATORS)


def suggestion(typed: str, valid: Iterable[str]) -> str:
    """A sentence that offers the nearest valid values, or lists some if none is near."""
    by_lower_case = {value.lower(): value for value in valid}
    bare = without_separators(typed)
    alike = [value for value in by_lower_case if without_separators(value) == bare]
    if near := list(dict.fromkeys([*alike, *get_close_matches(typed.lower(), by_lower_case, n=3)]))[:3]:
        return f"Did you mean {' or '.join(repr(by_lower_case[value]) for value in near)}?"
    choices = sorted(by_lower_case.values())
    if not choices:
        return "There are none to choose from."
    return f"Choose from: {', '.join(choices[:16])}{', …' if len(choices) > 16 else '.'}"
