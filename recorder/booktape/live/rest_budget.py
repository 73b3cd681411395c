"""Shares a venue's REST rate limit among those who need it, most urgent first, and remembers bans."""

import asyncio
import re
import time
from bisect import insort
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from enum import IntEnum
from pathlib import Path

import httpx
import structlog

from booktape.venues.kit import Limits, Request
from booktape_storage.files import durable
from booktape_storage.files.layout import JOURNAL

log = structlog.get_logger()

_OUR_SHARE = 0.8
"""Of the venue's limit. The rest is for the user's other programs at this address."""
_LARGEST_RESERVE = 0.75
"""Of our share. However many books there are, refreshes must get something."""
_KEPT_FROM_ROUTINE = 0.055
"""Of our share, so that a timely request need not wait. It fits one of Binance's deepest snapshots."""
_BACKFILL_SHARE = 0.75
"""Of what routine requests may use, so that those need not wait for a backfill's weight to expire."""
_IN_FLIGHT, _REFRESHES_AND_POLLS_IN_FLIGHT = 4, 2
"""Few, so that the first refusal stops the others before they are sent."""
_LONGEST_BAN = 3 * 86_400


class Priority(IntEnum):
    LOST_BOOK = 0
    LISTING = 1
    TIMELY = 2
    """A poll, or the refresh of a book that is silent or near the edge of its known range."""
    ROUTINE = 3
    """A scheduled refresh, or one that deepens a book."""
    BACKFILL = 4


@dataclass(eq=False)
class Turn:
    """A place in the queue, and then the right to send one request."""

    choices: Sequence[Request]
    priority: Priority
    deadline: float
    wake: asyncio.Event
    request: Request | None = None
    """The choice that was granted."""
    sent: bool = False


class RestBudget:
    """One per venue. Refreshes and polls leave a reserve, with which every book could resync at once."""

    def __init__(self, limits: Limits, ban_file: Path | None = None) -> None:
        self.limits = limits
        self.share = limits.rest_weight * _OUR_SHARE
        self.resync_weight = 0
        """The sum of every book's cheapest snapshot. The books' requesters keep it up to date."""
        self._ban_file = ban_file
        self._queues: dict[Priority, list[Turn]] = {priority: [] for priority in Priority}
        self._in_flight: list[Turn] = []
        self._used = 0
        """The weight of the requests in flight, and of those in `_spent`."""
        self._spent: deque[tuple[float, int]] = deque()
        """When a weight stops counting, and that weight."""
        self._timer: asyncio.TimerHandle | None = None
        self._ban_ends = self._saved_ban_end()

    async def read_ban(self) -> None:
        """Another process that uses the folder may have been banned."""
        saved = await asyncio.to_thread(self._saved_ban_end)
        self._ban_ends = max(self._ban_ends, saved)

    def _saved_ban_end(self) -> float:
        with suppress(OSError, ValueError):
            if self._ban_file is not None:
                return time.monotonic() + min(float(self._ban_file.read_text()) - time.time(), _LONGEST_BAN)
        return 0

    @property
    def banned_for(self) -> float:
        return max(self._ban_ends - time.monotonic(), 0)

    def ceiling(self, priority: Priority) -> float:
        """How much weight may be in use once a request of this priority has been sent."""
        if priority <= Priority.LISTING:
            return self.share
        left = self.share - min(self.resync_weight, self.share * _LARGEST_RESERVE)
        if priority is Priority.TIMELY:
            return left
        return (left - self.share * _KEPT_FROM_ROUTINE) * (
            _BACKFILL_SHARE if priority is Priority.BACKFILL else 1
        )

    @property
    def ceiling_for_depth(self) -> float:
        """The same for a lost book that takes more than its cheapest snapshot. That must delay no other."""
        return self.share * (1 - _KEPT_FROM_ROUTINE) - self.resync_weight

    def overdue(self) -> int:
        """How many requests still wait, a whole window after their deadline. Lost books show elsewhere."""
        limit = time.monotonic() - self.limits.rest_window
        queues = (
            self._queues[priority] for priority in (Priority.LISTING, Priority.TIMELY, Priority.ROUTINE)
        )
        return sum(turn.deadline < limit for queue in queues for turn in queue)

    @contextmanager
    def queue(
        self, choices: Sequence[Request], priority: Priority, deadline: float, wake: asyncio.Event
    ) -> Iterator[Turn]:
        """Ask to send one of `choices`, which rise in weight. `wake` is set when the turn has its request.

        Within a priority, the earliest deadline goes first. A request that is not sent costs nothing.
        """
        turn = Turn(choices, priority, deadline, wake)
        insort(self._queues[priority], turn, key=lambda waiting: waiting.deadline)
        self._grant_in(0)
        try:
            yield turn
        finally:
            if turn.request is None:
                self._queues[priority].remove(turn)
            else:
                self._in_flight.remove(turn)
                self._used -= turn.request.weight
                if turn.sent:
                    # From the reply on, since the venue may have counted it as late as that.
                    self._charge(turn.request.weight)
            self._grant_in(0)

    async def observe(self, response: httpx.Response) -> None:
        """Learn from a reply's head what the venue has counted, and whether it wants us to stay away."""
        self._expire()
        counted = response.headers.get(self.limits.used_weight_header or "", "")
        if counted.isdecimal() and (unknown := int(counted) - self._used) > 0:
            self._charge(unknown)
        if response.status_code in self.limits.ban_statuses:
            await self._ban(response, self.limits.ban_statuses[response.status_code])

    async def observe_text(self, response: httpx.Response, text: str) -> bool:
        """True if the reply is a refusal under HTTP 200, as some venues send."""
        for pattern, seconds in self.limits.ban_replies.items():
            if re.search(pattern, text[:200]):
                await self._ban(response, seconds)
                return True
        return False

    async def _ban(self, response: httpx.Response, usual_seconds: float) -> None:
        wait = _retry_after(response) or usual_seconds
        self._ban_ends = max(self._ban_ends, time.monotonic() + min(wait, _LONGEST_BAN))
        log.error("the venue refuses REST requests for now", status=response.status_code, seconds=round(wait))
        if self._ban_file is not None:
            try:
                ends = f"{time.time() + self.banned_for}\n".encode()
                await asyncio.to_thread(durable.write_file, self._ban_file, ends)
            except OSError as error:
                log.error("cannot save the ban, so a restart would not know of it", error=str(error))

    def _grant_in(self, seconds: float) -> None:
        """Never at once, so that books that are lost together are seen together."""
        if self._timer is not None:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(seconds, self._grant)

    def _grant(self) -> None:
        self._expire()
        for priority, queue in self._queues.items():
            while queue:
                if self.banned_for:
                    self._grant_in(max(self.banned_for, 0.002))
                    return
                if not self._may_start(priority):
                    return
                turn, request = queue[0], self._choose(queue)
                # A request that is heavier than its ceiling goes alone.
                if self._used and self._used + request.weight > self.ceiling(priority):
                    if self._spent:
                        self._grant_in(max(self._spent[0][0] - time.monotonic(), 0.002))
                    return
                self._in_flight.append(queue.pop(0))
                self._used += request.weight
                turn.request = request
                turn.wake.set()

    def _may_start(self, priority: Priority) -> bool:
        """Slow refreshes and polls must not take every place."""
        can_wait = sum(turn.priority > Priority.LISTING for turn in self._in_flight)
        return len(self._in_flight) < _IN_FLIGHT and (
            priority <= Priority.LISTING or can_wait < _REFRESHES_AND_POLLS_IN_FLIGHT
        )

    def _choose(self, queue: list[Turn]) -> Request:
        """The first turn's heaviest choice that the whole queue could have now, or else its lightest."""
        turn = queue[0]
        lost = turn.priority is Priority.LOST_BOOK
        room = (self.ceiling_for_depth if lost else self.ceiling(Priority.ROUTINE)) - self._used
        affordable = [request for request in turn.choices if request.weight * len(queue) <= room]
        return affordable[-1] if affordable else turn.choices[0]

    def _charge(self, weight: int) -> None:
        self._spent.append((time.monotonic() + self.limits.rest_window, weight))
        self._used += weight

    def _expire(self) -> None:
        while self._spent and self._spent[0][0] <= time.monotonic():
            self._used -= self._spent.popleft()[1]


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
