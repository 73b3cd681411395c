"""Sends REST requests, each when the venue's budget allows it."""

import asyncio
import time
from contextlib import AbstractAsyncContextManager
from dataclasses import replace
from urllib.parse import urlsplit

import httpx

from booktape.config.addresses import proxy_for, without_login
from booktape.config.settings import Endpoint, Tuning
from booktape.live.redaction import Redactor
from booktape.live.rest_budget import Priority, RestBudget, Turn
from booktape.live.transport import tls
from booktape.runtime.logs import keep_secret_for_now, redact
from booktape.venues import get_venue
from booktape.venues.kit import Request
from booktape.venues.kit.venue import reply_url

MAX_REPLY_BYTES = 128_000_000


class RestError(Exception):
    is_final = False
    """The venue has refused the request itself, so it would again."""

    def __init__(self, problem: str) -> None:
        super().__init__(redact(problem))


class RestClient:
    def __init__(self, endpoint: Endpoint, tuning: Tuning, budget: RestBudget) -> None:
        self._base = endpoint.rest_url
        self._timeout = tuning.snapshot_timeout
        self._redactor = Redactor(endpoint)
        prefix = urlsplit(self._base).path
        self._shown_base = self._base.removesuffix(prefix) + self._redactor.opaque(prefix)
        self.budget = budget
        self._client = httpx.AsyncClient(
            verify=tls(),
            proxy=proxy_for(endpoint, self._base),
            trust_env=False,
            timeout=self._timeout,
            headers=get_venue(endpoint.venue).headers,
        )

    async def get(self, request: Request, priority: Priority = Priority.LISTING) -> tuple[str, str]:
        """Wait for a turn, and `send`. A poll's deadline is the time of its next repeat."""
        granted, deadline = asyncio.Event(), time.monotonic() + (request.every or 0)
        with self.budget.queue([request], priority, deadline, granted) as turn:
            await granted.wait()
            return await self.send(turn)

    async def send(self, turn: Turn) -> tuple[str, str]:
        """Send a granted request. Returns the reply's URL and text, both fit for the journal."""
        request = turn.request
        assert request is not None
        url = request.path if "://" in request.path else self._base + request.path
        shown = without_login(url.replace(self._base, self._shown_base, 1))
        shown = reply_url(shown, replace(request, body=self._redactor.opaque(request.body)))
        if self.budget.banned_for:
            raise RestError(f"{shown}: not sent, because the venue has just banned our requests")
        turn.sent = True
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
            raise RestError(f"{shown}: {describe(error)}") from None
        text = body.decode(errors="replace")
        if response.status_code != 200 or await self.budget.observe_text(response, text):
            refusal = RestError(f"{shown}: HTTP {response.status_code} {redact(text)[:200]}")
            refusal.is_final = response.is_client_error
            raise refusal
        return shown, self._redactor.reply(shown, text)

    def _stream(self, url: str, request: Request) -> AbstractAsyncContextManager[httpx.Response]:
        keep_secret_for_now((headers := dict(request.secret_headers)).values())
        if not request.body:
            return self._client.stream(request.method, url, headers=headers)
        is_json = request.body.lstrip().startswith(("{", "["))
        headers["Content-Type"] = "application/json" if is_json else "application/x-www-form-urlencoded"
        return self._client.stream(request.method, url, content=request.body, headers=headers)

    async def aclose(self) -> None:
        await self._client.aclose()


def describe(error: BaseException) -> str:
    """Timeouts have no text of their own."""
    return str(error) or type(error).__name__
