"""Keeps web pages out. Any page may open a websocket to loopback, or point its own domain there."""

import ipaddress
import re
from collections.abc import Iterable, Mapping
from http import HTTPStatus

from booktape.web.connection import RequestError

_HOST = re.compile(r"(?:\[(?P<v6>[^\]]+)\]|(?P<name>[^:]+))(?::\d*)?")
_BROWSER_AGENT = re.compile(r"Mozilla/(?!.*(compatible|PowerShell))")
"""Uptime monitors and PowerShell start their User-Agent with Mozilla too."""


class AccessPolicy:
    """`names` may stand in the Host header, besides IP addresses and localhost.

    `how_to_add` tells a refused user how to allow a name. With `programs_use_any_name`, only browsers are
    held to the names: Prometheus and load balancers call a port by whatever name their network has for it.
    """

    def __init__(self, names: Iterable[str], how_to_add: str, *, programs_use_any_name: bool = False) -> None:
        self._names = {"localhost", *map(str.lower, names)}
        self._how_to_add, self._programs_use_any_name = how_to_add, programs_use_any_name

    def check(self, headers: Mapping[str, str]) -> None:
        host = headers.get("Host", "localhost").lower()
        if not self._is_ours(host) and (not self._programs_use_any_name or _may_be_browser(headers)):
            raise RequestError(
                HTTPStatus.FORBIDDEN,
                f"This server is not called {host!r}. Use its IP address, or {self._how_to_add}.",
            )
        # Some websocket libraries send our own address as their origin. No foreign page has it.
        origin = headers.get("Origin", f"http://{host}").lower()
        site = headers.get("Sec-Fetch-Site", "none")
        if origin not in (f"http://{host}", f"https://{host}") or site not in ("none", "same-origin"):
            raise RequestError(
                HTTPStatus.FORBIDDEN,
                "Web pages may not read this server. Send no Origin header. "
                "To open a link from another site, paste it into the address bar.",
            )

    def _is_ours(self, host: str) -> bool:
        if (match := _HOST.fullmatch(host)) is None:
            return False
        try:
            ipaddress.ip_address(match["v6"] or match["name"])
        except ValueError:
            return match["name"] in self._names
        return True


def _may_be_browser(headers: Mapping[str, str]) -> bool:
    """After DNS rebinding, a page's GET over plain HTTP has neither Origin nor Sec-Fetch-Site.

    Some browsers also let it set the User-Agent. Accept-Language is added to every request, and a page can
    change its value but not take it out.
    """
    if "Origin" in headers or "Sec-Fetch-Site" in headers:
        return True
    if "Sec-Fetch-Mode" in headers:  # Only Node's fetch sends it alone, and a page cannot set it.
        return False
    return "Accept-Language" in headers or bool(_BROWSER_AGENT.match(headers.get("User-Agent", "")))
