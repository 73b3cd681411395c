"""REST requests within a venue's weight budget, and never during a ban."""

import asyncio
import time
from collections import deque
from contextlib import AbstractAsyncContextManager, suppress
from dataclasses import replace
from email.utils import parsedate_to_datetime
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import structlog

from booktape.config.addresses import proxy_for, without_login
from booktape.config.settings import Endpoint, Tuning
from booktape.live.redaction import Redactor
from booktape.live.transport import tls
from booktape.runtime.logs import redact
from booktape.venues.kit import Limits, Request
from booktape.venues.kit.venue import reply_url
from booktape_storage.files import durable
from booktape_storage.files.layout import JOURNAL

log = structlog.get_logger()

MAX_REPLY_BYTES = 128_000_000
_OUR_SHARE = 0.8
"""The rest is for retries in flight, and for the user's other programs at this address."""
_LONGEST_BAN = 3 * 86_400


class RestError(Exception):
    pass


class RestBudget:
    """One per venue. Callers are served in the order in which they asked."""

    def __init__(self, limits: Limits, ban_file: Path | None = None) -> None:
        self._limits = limits
        self._ban_file = ban_file
        self._spent: deque[tuple[float, int]] = deque()
        self._queue = asyncio.Lock()
        self._ban_ends = 0.0
        if ban_file is not None:
            with suppress(OSError, ValueError):
                self._ban_ends = time.monotonic() + min(
                    float(ban_file.read_text()) - time.time(), _LONGEST_BAN
                )

    @property
    def banned_for(self) -> float:
        return max(self._ban_ends - time.monotonic(), 0)

    async def spend(self, weight: int) -> None:
        async with self._queue:
            while True:
                used = self._used()
                if self.banned_for:
                    await asyncio.sleep(self.banned_for)
                elif used and used + weight > self._limits.rest_weight * _OUR_SHARE:
                    await asyncio.sleep(max(self._spent[0][0] - time.monotonic(), 0.002))
                else:
                    self._charge(weight)
                    return

    async def observe(self, response: httpx.Response) -> None:
        """Learn from a reply what the venue has counted, and whether it wants us to stay away."""
        counted = response.headers.get(self._limits.used_weight_header or "", "")
        if counted.isdecimal() and (unknown := int(counted) - self._used()) > 0:
            self._charge(unknown)
        if response.status_code not in self._limits.ban_statuses:
            return
        wait = _retry_after(response) or self._limits.ban_statuses[response.status_code]
        self._ban_ends = max(self._ban_ends, time.monotonic() + min(wait, _LONGEST_BAN))
        log.error("the venue refuses REST requests for now", status=response.status_code, seconds=round(wait))
        if self._ban_file is not None:
            try:
                ends = f"{time.time() + self.banned_for}\n".encode()
                await asyncio.to_thread(durable.write_file, self._ban_file, ends)
            except OSError as error:
                log.error("cannot save the ban, so a restart would not know of it", error=str(error))

    def _charge(self, weight: int) -> None:
        self._spent.append((time.monotonic() + self._limits.rest_window, weight))

    def _used(self) -> int:
        while self._spent and self._spent[0][0] <= time.monotonic():
            self._spent.popleft()
        return sum(weight for _, weight in self._spent)


def ban_file(root: Path, venue_id: str) -> Path:
    return root / JOURNAL / ".bans" / venue_id


def _retry_after(response: httpx.Response) -> float | None:
    value = response.headers.get("Retry-After", "")
    with suppress(ValueError):
        return (
            max(float(value), 1)
            if value[:1].isdigit()
            else max(parsedate_to_datetime(value).timestamp() - time.time(), 1)
        )
    return None


class RestClient:
    def __init__(self, endpoint: Endpoint, tuning: Tuning, budget: RestBudget) -> None:
        self._base = endpoint.rest_url
        self._timeout = tuning.snapshot_timeout
        self._redactor = Redactor(endpoint)
        prefix = urlsplit(self._base).path
        self._shown_base = self._base.removesuffix(prefix) + self._redactor.opaque(prefix)
        self.budget = budget
        # A few at a time, so that the first refusal stops the others before they are sent.
        self._slots = asyncio.Semaphore(4)
        self._client = httpx.AsyncClient(
            verify=tls(), proxy=proxy_for(endpoint, self._base), trust_env=False, timeout=self._timeout
        )

    async def get(self, request: Request) -> tuple[str, str]:
        """Get the reply, by the request's method. Returns a URL and a text, both fit for the journal."""
        url = request.path if "://" in request.path else self._base + request.path
        shown = without_login(url.replace(self._base, self._shown_base, 1))
        shown = reply_url(shown, replace(request, body=self._redactor.opaque(request.body)))
        async with self._slots:
            await self.budget.spend(request.weight)
            try:
                # httpx times each read; this also ends a reply that trickles.
                async with asyncio.timeout(6 * self._timeout), self._stream(url, request) as response:
                    await self.budget.observe(response)
                    body = bytearray()
                    async for chunk in response.aiter_bytes():
                        body += chunk
                        if len(body) > MAX_REPLY_BYTES:
                            raise RestError(f"{shown}: the reply is larger than {MAX_REPLY_BYTES:,} bytes")
            except RestError:
                raise
            except Exception as error:  # Each proxy library has exceptions of its own.
                raise RestError(redact(f"{shown}: {describe(error)}")) from None
        text = body.decode(errors="replace")
        if response.status_code != 200:
            raise RestError(f"{shown}: HTTP {response.status_code} {redact(text)[:200]}")
        return shown, self._redactor.reply(shown, text)

    def _stream(self, url: str, request: Request) -> AbstractAsyncContextManager[httpx.Response]:
        if not request.body:
            return self._client.stream(request.method, url)
        is_json = request.body.lstrip().startswith(("{", "["))
        headers = {"Content-Type": "application/json" if is_json else "application/x-www-form-urlencoded"}
        return self._client.stream(request.method, url, content=request.body, headers=headers)

    async def aclose(self) -> None:
        await self._client.aclose()


def describe(error: BaseException) -> str:
    """Timeouts have no text of their own."""
    return str(error) or type(error).__name__
