"""Reads typed values from TOML, with errors that name the file, the line and the nearest valid value."""

import codecs
import re
import tomllib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from booktape_storage.errors import UsageError, suggestion

T = TypeVar("T")

_HEADER = re.compile(r"\s*\[+\s*([\w.-]+)\s*\]")
_TYPE_NAMES = {str: "text in quotes", int: "a whole number", bool: "true or false"}


def read_text(path: Path) -> str:
    """UTF-8, or what Windows editors save: a byte-order mark, UTF-16, or the ANSI code page."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}.") from None
    wide = content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


@dataclass(frozen=True)
class TomlTable:
    values: Mapping[str, Any]
    source: str
    lines: tuple[str, ...] = ()
    title: str = ""
    first_line: int = 0

    @staticmethod
    def load(path: Path) -> "TomlTable":
        text = read_text(path)
        try:
            return TomlTable(tomllib.loads(text), str(path), tuple(text.split("\n")))
        except (ValueError, RecursionError) as error:
            hint = ""
            if re.search(r'"[^"\n]*\\', text):
                hint = " A Windows path needs single quotes or forward slashes."
            elif re.search("[\u201c\u201d\u2018\u2019]", text):
                hint = ' Use straight quotes ("), not curly ones.'
            elif "\u00a0" in text:
                hint = " It has a non-breaking space, as web pages do; type that space again."
            raise UsageError(f"{path} is not valid TOML: {error}.{hint}") from None

    def place(self, key: str | None = None) -> str:
        """Such as "booktape.toml, line 7 ([[feed]] 2, channels)"."""
        inside = ", ".join(part for part in (self.title, key) if part)
        number = self._line_of(key)
        return self.source + (f", line {number}" if number else "") + (f" ({inside})" if inside else "")

    def error(self, key: str | None, problem: str) -> UsageError:
        return UsageError(f"{self.place(key)}: {problem}")

    @contextmanager
    def blame(self, key: str) -> Iterator[None]:
        try:
            yield
        except UsageError as error:
            raise self.error(key, str(error)) from None

    def allow(self, keys: Collection[str]) -> None:
        for key in self.values:
            if key not in keys:
                raise self.error(key, f"Unknown key {key!r}. {suggestion(key, keys)}")

    def get(self, key: str, kind: type[T]) -> T | None:
        value = self.values.get(key)
        if value is not None and type(value) is not kind:
            raise self.error(key, f"It must be {_TYPE_NAMES[kind]}.")
        return value

    def parsed(self, key: str, parse: Callable[[str], T]) -> T | None:
        value = self.values.get(key)
        with self.blame(key):
            return None if value is None else parse(str(value))

    def texts(self, key: str) -> tuple[str, ...] | None:
        """A list of texts; a single one need not be in brackets."""
        value = self.values.get(key)
        if value is None:
            return None
        items = value if isinstance(value, list) else [value]
        if not items or not all(isinstance(item, str) and item.strip() for item in items):
            raise self.error(key, 'It must list at least one text, like ["a", "b"].')
        return tuple(dict.fromkeys(item.strip() for item in items))

    def choose(self, key: str, typed: str, valid: Collection[str], what: str) -> str:
        """The valid value that was meant, whatever the letter case."""
        matches = [typed] if typed in valid else [value for value in valid if value.lower() == typed.lower()]
        if len(matches) != 1:
            raise self.error(key, f"{typed!r} is not {what}. {suggestion(typed, valid)}")
        return matches[0]

    def section(self, name: str) -> "TomlTable":
        values = self.values.get(name, {})
        if not isinstance(values, dict):
            raise self.error(name, f"Write it as a section, [{name}].")
        return TomlTable(values, self.source, self.lines, f"[{name}]", next(self._headers(name), 0))

    def sections(self, name: str) -> list["TomlTable"]:
        entries = self.values.get(name, [])
        if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
            raise self.error(name, f"Write each with double brackets, [[{name}]].")
        starts = self._headers(name)
        return [
            TomlTable(values, self.source, self.lines, f"[[{name}]] {number}", next(starts, 0))
            for number, values in enumerate(entries, 1)
        ]

    def _headers(self, name: str) -> Iterator[int]:
        return (
            n for n, line in enumerate(self.lines, 1) if (match := _HEADER.match(line)) and match[1] == name
        )

    def _line_of(self, key: str | None) -> int:
        # tomllib keeps no positions, so the line is looked up in the text.
        if key is not None:
            assignment = re.compile(rf"""\s*\[*["']?{re.escape(key)}["']?\s*[=\].]""")
            for number, line in enumerate(self.lines[self.first_line :], self.first_line + 1):
                if assignment.match(line):
                    return number
                if self.title and _HEADER.match(line):
                    break
        return self.first_line
