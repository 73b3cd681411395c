"""Errors whose text is written for the user: it names the cause and the fix."""

from collections.abc import Iterable
from difflib import get_close_matches


class BooktapeError(Exception):
    """The work failed. Commands exit with 1."""


class UsageError(BooktapeError, ValueError):
    """An argument or the configuration is wrong. Commands exit with 2."""


def suggestion(typed: str, valid: Iterable[str]) -> str:
    """A sentence that offers the nearest valid values, or lists some if none is near."""
    by_lower_case = {value.lower(): value for value in valid}
    if near := get_close_matches(typed.lower(), by_lower_case, n=3):
        return f"Did you mean {' or '.join(repr(by_lower_case[value]) for value in near)}?"
    choices = sorted(by_lower_case.values())
    if not choices:
        return "There are none to choose from."
    return f"Choose from: {', '.join(choices[:16])}{', …' if len(choices) > 16 else '.'}"
