"""Reads a request: whether it may be answered, and what its query says."""

import ipaddress
import math
import re
from collections.abc import Collection
from http import HTTPStatus
from urllib.parse import parse_qs

from booktape.web.http_server import Request
from booktape_storage.errors import UsageError, suggestion

_HOST = re.compile(r"(?:\[(?P<v6>[^\]]+)\]|(?P<name>[^:]+))(?::\d*)?")
_SPACE_BEFORE_ZONE = re.compile(r"(?<=[Tt ])([\d:.,]+) (?=[\d:]+$)")


class Refused(Exception):
    def __init__(self, code: HTTPStatus, reason: str) -> None:
        super().__init__(reason)
        self.code = code


def refuse_web_pages(request: Request, names: Collection[str]) -> None:
    """Any page may open a websocket to loopback, or point its own domain there. `names` are ours."""
    host = request.headers.get("Host", "localhost").lower()
    if not _is_ours(host, names):
        raise Refused(
            HTTPStatus.FORBIDDEN,
            f"This server is not called {host!r}. Use its IP address, or start it with --allow-host NAME.",
        )
    # Some websocket libraries send our own address as their origin. No page has it, since we serve none.
    origin = request.headers.get("Origin", f"http://{host}").lower()
    site = request.headers.get("Sec-Fetch-Site", "none")
    if origin not in (f"http://{host}", f"https://{host}") or site not in ("none", "same-origin"):
        raise Refused(HTTPStatus.FORBIDDEN, "Web pages may not read this server. Send no Origin header.")


def _is_ours(host: str, names: Collection[str]) -> bool:
    if (match := _HOST.fullmatch(host)) is None:
        return False
    try:
        ipaddress.ip_address(match["v6"] or match["name"])
    except ValueError:
        return match["name"] in names
    return True


class Query:
    """A parameter that is unknown, repeated or malformed raises UsageError."""

    def __init__(self, text: str, *valid: str) -> None:
        self._values = parse_qs(text, keep_blank_values=True)
        for name in self._values:
            if name not in valid:
                raise UsageError(f"There is no parameter {name!r} here. {suggestion(name, valid)}")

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

    def count(self, name: str) -> int | None:
        if (text := self.text(name)) is not None and not re.fullmatch(r"[1-9][0-9]{0,8}", text):
            raise UsageError(f"{name} must be a whole number from 1 up, not {text!r}.")
        return int(text) if text else None

    def speed(self) -> float:
        if (text := self.text("speed")) in (None, "max"):
            return math.inf
        if not re.fullmatch(r"[0-9]{0,12}\.?[0-9]{1,12}", text) or not float(text):
            raise UsageError(f"speed must be a number above 0, where 1 is real time, or max, not {text!r}.")
        return float(text)
