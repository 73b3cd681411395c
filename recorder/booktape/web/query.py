"""Reads and checks the parameters in a URL."""

import math
import re
from contextlib import suppress
from typing import Self
from urllib.parse import parse_qs

from aiohttp import web

from booktape_storage.errors import UsageError, suggestion

_SPACE_BEFORE_ZONE = re.compile(r"(?<=[Tt ])([\d:.,]+) (?=[\d:]+$)")


class Query:
    """A parameter that is unknown, repeated or malformed raises UsageError."""

    def __init__(self, text: str, *valid: str) -> None:
        self._values = parse_qs(text, keep_blank_values=True)
        for name in self._values:
            if name not in valid:
                raise UsageError(f"There is no parameter {name!r} here. {suggestion(name, valid)}")

    @classmethod
    def of(cls, request: web.Request, *valid: str) -> Self:
        return cls(request.rel_url.raw_query_string, *valid)

    def required(self, name: str) -> str:
        if not (text := self.text(name)):
            raise UsageError(f"The parameter {name} is missing.")
        return text

    def text(self, name: str) -> str | None:
        values = self._values.get(name, [])
        if len(values) > 1:
            raise UsageError(f"Give {name} only once.")
        return values[0] if values else None

    def texts(self, name: str) -> list[str]:
        return self._values.get(name, [])

    def time(self, name: str) -> str | None:
        """A query reads the + of a zone as a space, and few people think to encode it."""
        text = self.text(name)
        return text and _SPACE_BEFORE_ZONE.sub(r"\1+", text)

    def choice(self, name: str, default: str, *others: str) -> str:
        if (text := self.text(name)) not in (None, default, *others):
            raise UsageError(f"{name} must be {' or '.join((default, *others))}, not {text!r}.")
        return text or default

    def flag(self, name: str) -> bool:
        return self.choice(name, "false", "true") == "true"

    def count(self, name: str) -> int | None:
        if (text := self.text(name)) is not None and not re.fullmatch(r"[1-9][0-9]{0,8}", text):
            raise UsageError(f"{name} must be a whole number from 1 up, not {text!r}.")
        return int(text) if text else None

    def number(self, name: str) -> float | None:
        if (text := self.text(name)) is None:
            return None
        with suppress(ValueError):
            if abs(number := float(text)) < 1e30:
                return number
        raise UsageError(f"{name} must be a number, not {text!r}.")

    def speed(self) -> float:
        if (text := self.text("speed")) in (None, "max"):
            return math.inf
        if not re.fullmatch(r"[0-9]{0,12}\.?[0-9]{1,12}", text) or not float(text):
            raise UsageError(f"speed must be a number above 0, where 1 is real time, or max, not {text!r}.")
        return float(text)
