"""Vets URLs without connecting, and picks the proxy that sockets and REST share.

No error here quotes a URL: in a malformed one, there is no telling which part is the password.
"""

import os
import re
import urllib.request
from collections.abc import Sequence
from urllib.parse import SplitResult, unquote, urlsplit

import httpx

from booktape.config.settings import Endpoint
from booktape.runtime.logs import keep_secret
from booktape_storage.errors import UsageError

_ENCODE = "In a password, percent-encode # / ? and @, like %23 for #."
_TOKEN = re.compile(r"(?<=[/=])(?=[^/?&=]*\d)[^/?&=]{16,}")
"""A long part of a path or query that has a digit. Gateways often take their key there."""


def vet_url(url: str, schemes: Sequence[str]) -> SplitResult:
    """Raises UsageError. The password, and what looks like a token, are kept secret from now on."""
    if not url.isprintable():
        raise UsageError("The URL holds a tab, a line break or another invisible character. Type it again.")
    if not url.lower().startswith(tuple(f"{scheme}://" for scheme in schemes)):
        raise UsageError(f"It must be a URL that starts with {' or '.join(f'{s}://' for s in schemes)}.")
    try:
        parts = urlsplit(url)
        password = unquote(parts.password or "", errors="strict")
        host = (parts.hostname or "").encode("idna").decode()
        httpx.URL(url)
        valid = re.fullmatch(r"[\w.-]+|.*:.*", host) and parts.port != 0 and "#" not in url
    except (ValueError, httpx.InvalidURL):
        valid = False
    if not valid:
        raise UsageError(f"The URL's host, port or login is malformed. {_ENCODE}")
    if parts.username is not None and parts.password is None:
        raise UsageError("The URL has a user but no password. Write user:password@ before the host.")
    keep_secret([parts.password or "", password, *_TOKEN.findall(f"{parts.path}?{parts.query}")])
    return parts


def vet_proxy(url: str) -> None:
    parts = vet_url(url, ("http", "https", "socks5", "socks5h"))
    if parts.path not in ("", "/") or parts.query:
        raise UsageError(f"A proxy's URL ends with its host and port. {_ENCODE}")


def without_login(url: str) -> str:
    """For the journal. The rest stays as it is, because decoders read symbols and depths from it."""
    return re.sub(r"^(\w+://)[^/?#]*@", r"\1", url)


def proxy_for(endpoint: Endpoint, url: str) -> str | None:
    """The feed's proxy; otherwise the environment's, which raises UsageError if it is malformed."""
    if endpoint.proxy:
        return endpoint.proxy
    address, proxies = urlsplit(url), urllib.request.getproxies_environment()
    scheme = "https" if address.scheme in ("https", "wss") else "http"
    kind = scheme if scheme in proxies else "all"
    if kind not in proxies or urllib.request.proxy_bypass(address.netloc.rpartition("@")[2]):
        return None
    proxy = proxies[kind].strip()
    proxy = proxy if "://" in proxy else f"http://{proxy}"
    try:
        vet_proxy(proxy)
    except UsageError as error:
        variable = f"{kind}_proxy" if f"{kind}_proxy" in os.environ else f"{kind.upper()}_PROXY"
        raise UsageError(f"The environment variable {variable} is not a usable proxy. {error}") from None
    return proxy
