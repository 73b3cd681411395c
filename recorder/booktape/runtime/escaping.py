"""Keeps a venue's text from acting as a command, on a terminal or in a spreadsheet."""

import json
import re
import unicodedata
from collections.abc import Callable

# Controls, invisible formatting such as bidi overrides, lone surrogates, and line and paragraph breaks.
_UNSAFE_CATEGORIES = {"Cc", "Cf", "Cs", "Zl", "Zp"}
_NOT_PLAIN_ASCII = re.compile(r"[^ -~]")

FORMULA_SIGN = "[-=+@\uff0d\uff1d\uff0b\uff20]"
"""With their full-width forms, which East Asian spreadsheets accept too."""
# In much of the world a spreadsheet splits cells at semicolons, whatever the file meant.
_CELL_START = r"(?:^|(?<=[;\t\r\n]))"
_FORMULA_AHEAD = rf"(?=[\s'\"]*{FORMULA_SIGN})"
_NEEDS_MARK = re.compile(_CELL_START + _FORMULA_AHEAD)
_MARK = re.compile(f"{_CELL_START}'{_FORMULA_AHEAD}")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


def printable(text: str) -> str:
    r"""One line, with each unsafe character spelled as Python would: `\x1b`, `\n` or `\u202e`."""
    return _respelled(text, lambda character: ascii(character)[1:-1])


def printable_lines(text: str) -> str:
    """For text that has line breaks of its own, such as a traceback."""
    return "\n".join(map(printable, text.split("\n")))


def printable_json(text: str) -> str:
    """The same value. Encoders escape the C0 controls, but leave the other unsafe characters as they are."""
    lines = text.split("\n")
    return "\n".join(_respelled(line, lambda character: json.dumps(character)[1:-1]) for line in lines)


def _respelled(text: str, spell: Callable[[str], str]) -> str:
    def safe(found: re.Match[str]) -> str:
        return spell(found[0]) if unicodedata.category(found[0]) in _UNSAFE_CATEGORIES else found[0]

    return text if text.isprintable() else _NOT_PLAIN_ASCII.sub(safe, text)


def escape_formula(cell: str) -> str:
    """Puts an apostrophe before what a spreadsheet would compute."""
    return cell if _NEGATIVE_NUMBER.fullmatch(cell) else _NEEDS_MARK.sub("'", cell)


def unescape_formula(cell: str) -> str:
    """The inverse of `escape_formula`."""
    return _MARK.sub("", cell) if "'" in cell else cell
