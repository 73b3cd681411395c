"""Decides when a venue's listing is read again: on a schedule, and sooner if it may have news."""

import asyncio
import time
from collections.abc import Callable, Iterable

from booktape.config.settings import Tuning
from booktape.live.pacing import Backoff, Slices, wait_for_event
from booktape.pipeline.market import MarketPipeline
from booktape_book.times import SECOND

_LONGEST_WAIT_FOR_NEWS = 60
"""Seconds. Reads that a halt or a doubt calls for back off to this, since a listing can be many MB."""
_LONG_HALT = 3600
"""Seconds. Binance lists a dead pair as halted for ever."""


class ListingTimer:
    def __init__(
        self,
        tuning: Tuning,
        doubted: asyncio.Event,
        markets: Callable[[], Iterable[MarketPipeline]],
        wall: Callable[[], int],
        keeps_halted_topics: bool,
    ) -> None:
        """If the venue keeps a halted market subscribed, its first data shows that trading has resumed."""
        self._keeps_halted_topics, self._last_halt_began = keeps_halted_topics, 0.0
        self._sending_in_halt: set[str] = set()
        self._tuning, self._doubted, self._markets, self._wall = tuning, doubted, markets, wall
        longest = min(_LONGEST_WAIT_FOR_NEWS, tuning.listing_every)
        self._after_failure, self._after_doubt, self._in_halt = (
            Backoff(1, 120),
            Backoff(1, longest),
            Backoff(1, longest),
        )
        self._halted: set[str] = set()
        self._explained_silence: dict[str, float] = {}
        """By market, the longest silence that the listing was read for."""

    async def wait(self, failed: bool) -> None:
        every, began = self._tuning.listing_every, time.monotonic()
        if failed:
            await asyncio.sleep(min(self._after_failure.next_delay(), every))
        else:
            self._after_failure.credit(every)
            due = began + await self._scheduled_delay()
            if await self._doubt_before(due):
                self._after_doubt.credit((time.monotonic() - began) / _LONGEST_WAIT_FOR_NEWS * 2)
                await asyncio.sleep(min(self._after_doubt.next_delay(), due - time.monotonic()))
            else:
                self._after_doubt.credit(due - began)
        self._doubted.clear()

    async def _scheduled_delay(self) -> float:
        """A venue may refuse a halted market, and then only its listing says that trading has resumed."""
        before = self._halted
        self._halted = {market.name async for market in Slices().over(self._markets()) if market.halted}
        if self._halted - before:
            self._in_halt.credit(_LONGEST_WAIT_FOR_NEWS)
            self._last_halt_began = time.monotonic()
        if self._keeps_halted_topics and time.monotonic() - self._last_halt_began > _LONG_HALT:
            return self._tuning.listing_every
        return self._in_halt.next_delay() if self._halted else self._tuning.listing_every

    async def _doubt_before(self, due: float) -> bool:
        while (remaining := due - time.monotonic()) > 0:
            look_in = min(remaining, self._tuning.stall_after / 2)
            if await wait_for_event(self._doubted, look_in) or await self._any_turned_silent():
                return True
            if await self._any_began_sending_in_halt():
                return True
        return False

    async def _any_began_sending_in_halt(self) -> bool:
        markets, before = Slices().over(self._markets() if self._halted else ()), self._sending_in_halt
        self._sending_in_halt = {
            market.name async for market in markets if any(map(market.is_trusted, market.halted))
        }
        return not self._sending_in_halt <= before

    async def _any_turned_silent(self) -> bool:
        """Sooner than a silence counts as a stall. A market that is quiet by nature is given ever longer."""
        now, before, turned = self._wall(), self._explained_silence, False
        self._explained_silence = {}
        async for market in Slices().over(self._markets()):
            heard = max(trust.end for trust in market.channels.values())
            silence, explained = (now - heard) / SECOND, before.get(market.name, 0)
            if heard and not market.halted and silence > max(self._tuning.quiet_after / 2, 2 * explained):
                explained, turned = silence, True
            # It fades, so that one night's calm does not blind us for ever.
            self._explained_silence[market.name] = explained * 0.999
        return turned
