"""Open interest, which only REST offers, at Binance's real pace and limits."""

import asyncio
import time
from collections import Counter
from types import SimpleNamespace

import pytest

import booktape as api
from booktape.live.polling import Polls
from booktape.live.rest_budget import Priority, RestBudget, ban_file
from booktape.pipeline import Pipeline
from booktape.tape.event_json import event_fields
from booktape.venues import get_venue
from booktape.venues.kit import Selection
from booktape_book.rules import FIRST_RULES, RULES
from support import naive
from support.recording import feed, recording, status_of, write_config
from support.skipping_clock import run_skipping
from support.stand_ins import BinanceFutures

pytestmark = pytest.mark.usefixtures("logged")

MARKET = "binance-usdm:BTCUSDT"


class Moody(BinanceFutures):
    reply = None

    def rest(self, path, query):
        return self.reply if self.reply and path.endswith("/openInterest") else super().rest(path, query)


def only_open_interest(root, server):
    return write_config(root, feed(server, "BTCUSDT", channels=["open_interest"]), min_free="1MB")


def test_as_the_only_channel_it_is_healthy_and_each_failure_ends_its_trust(root):
    async def story():
        async with Moody().running() as server, recording(only_open_interest(root, server)) as recorder:

            async def after(seconds):
                await asyncio.sleep(seconds)
                await recorder.resources.stamper.validated()
                status = await status_of(recorder)
                assert status.problems == []
                return status.markets[0].channels["open_interest"].trusted, " ".join(status.warnings)

            assert await after(100) == (True, "")
            for reply, warning in [
                ((500, "down"), "cannot poll"),
                ((200, "<html>"), ""),
                ((429, ""), "banned"),
            ]:
                server.reply = reply
                trusted, warnings = await after(31)
                assert not trusted and warning in warnings
                server.reply = None
                ban_file(root, server.venue).unlink(missing_ok=True)  # Its clock does not skip.
                assert await after(95) == (True, "")
            budget = recorder.resources.budget(get_venue(server.venue))
            budget._charge(2000)  # As if lost books had taken it all, twice.
            await asyncio.sleep(59)
            budget._charge(2000)
            assert not (await after(5))[0]
            assert (await after(95))[0]
            assert server.connects == 0

    run_skipping(story())

    reasons = ["stall", "undecodable", "stall", "stall", "shutdown"]
    assert naive.end_reasons(root, MARKET, "open_interest") == reasons
    events = list(api.open(root).replay(MARKET, tables=["open_interest"]))
    assert {event.open_interest for event in events if isinstance(event, api.OpenInterest)} == {10659.509}
    assert event_fields(events[0])["event"] == "open_interest"
    assert [event.reason for event in events if isinstance(event, api.Gap)][:4] == reasons[:4]


def test_a_whole_exchange_is_polled_evenly_and_leaves_books_their_refreshes():
    venue, sent, records = get_venue("binance-usdm"), [], Counter()
    selection = Selection(("book", "open_interest"), (), None, False, {})
    wanted = {request: set() for n in range(600) for request in venue.polls(f"C{n}", selection)}

    async def poll():
        budget = RestBudget(venue.limits)
        budget.resync_weight = 600 * 2

        async def get(request, priority):
            sent.append((time.monotonic(), request.path))
            return request.path, ""

        stamper = SimpleNamespace(add=lambda kind, *_: records.update([kind]))
        resources = SimpleNamespace(spawn=asyncio.create_task, stamper=stamper)
        await Polls(resources, venue.id, SimpleNamespace(budget=budget, get=get)).set(wanted)
        await asyncio.sleep(610)
        return budget.ceiling(Priority.ROUTINE)

    ceiling = run_skipping(poll())

    assert set(Counter(path for _, path in sent).values()) == {3, 4}
    assert records == {"http": len(sent)}
    busiest = max(Counter((ts - sent[0][0]) // 60 for ts, _ in sent).values())
    assert ceiling - busiest > 600 * 20 / 60  # A deepest snapshot of each book every hour.


@pytest.mark.parametrize(("rules", "table"), [(FIRST_RULES, "messages"), (RULES, "open_interest")])
def test_a_released_journal_with_such_a_reply_builds_to_the_same_rows(rules, table):
    class Tables(list):
        def add(self, table, *_):
            self.append(table)

    pipeline, now = Pipeline(tables := Tables()), 1_800_000_000_000
    pipeline.follow_rules(rules)
    reply = f'{{"symbol":"A","openInterest":"1","time":{now}}}'
    pipeline.feed((now * 10**6, None, "http", "binance-usdm", "/fapi/v1/openInterest?symbol=A", reply))

    assert tables == [table]
