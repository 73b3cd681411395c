"""What we send goes in order of urgency, and is sent again until the venue has taken it."""

import asyncio
import time
from itertools import pairwise

import pytest

from booktape.live.outbox import Outbox
from booktape.live.send_budget import Pace, SendBudget, Urgency
from booktape.venues import get_venue
from booktape.venues.kit import Topic
from support.recording import feed, recording, write_config
from support.skipping_clock import run_skipping
from support.stand_ins import STAND_INS, BinanceSpot, BybitSpot, Coinbase, Okx
from support.stand_ins.onyx import TOKEN

pytestmark = pytest.mark.usefixtures("logged")


def record(root, server, story, symbols=None, channels=("book", "trades"), **tuning):
    """Nothing is probed, so only a repeated request can mend a subscription."""

    async def run():
        async with server.running():
            wanted = feed(server, *(symbols or server.working), channels=channels, **server.keys)
            config = write_config(root, wanted, quiet_after="6h", **tuning)
            async with recording(config, build=False) as recorder:
                await story(recorder)

    run_skipping(run())


def requests_with(server, word):
    return [at for at, text in server.socket_limits.messages if word.lower() in text.lower()]


def test_the_most_urgent_frame_of_any_socket_goes_first():
    async def run():
        budget, sent = SendBudget(1), []

        async def send(urgency):
            await budget.wait(Pace(0), lambda: urgency)
            sent.append((urgency, time.monotonic()))

        await asyncio.gather(*map(send, [Urgency.PROBE, *reversed(Urgency)]))
        return sent

    order, times = zip(*run_skipping(run()), strict=True)

    assert order[1:] == (Urgency.KEEP_ALIVE, Urgency.RESUBSCRIPTION, Urgency.SUBSCRIPTION, Urgency.PROBE)
    assert [round(later - earlier) for earlier, later in pairwise(times)] == [1] * 4


def test_a_lost_book_passes_the_probes_and_probes_leave_it_most_of_an_hourly_limit():
    outbox, requests = Outbox(get_venue("okx"), 10, lambda topic: None), 0
    book, trades = Topic("books", "book", "A"), Topic("trades", "trades", "A")

    outbox.probe(trades, leaves=True)
    outbox.change([book], [book])
    assert (outbox.urgency, outbox.take(0)) == (Urgency.RESUBSCRIPTION, ([book], [book]))
    for second in range(3600):
        outbox.probe(trades, leaves=True)
        requests += sum(map(bool, outbox.take(second)))

    assert requests == 480 / 4


@pytest.mark.parametrize(
    "kind", [k for k in STAND_INS if not issubclass(k, BinanceSpot)], ids=lambda kind: kind.__name__
)
def test_a_request_that_gets_no_answer_is_sent_again(root, monkeypatch, kind):
    channel, word = ("trades", kind.word_for_trades) if "trades" in kind.channels else ("ticker", "tickers")

    class Forgetful(kind):
        to_lose = 2

        def answer(self, client, text):
            if word in text.lower() and self.to_lose:
                self.to_lose -= 1
                return None
            return super().answer(client, text)

    async def story(recorder):
        await asyncio.sleep(40)
        assert server.subscribers(channel, server.working[0])

    monkeypatch.setenv("ONYX_TOKEN", TOKEN)
    server = Forgetful()
    server.traded[server.working[0]].append(1)  # Some venues answer only by replaying it.
    record(root, server, story, server.working[:1], [channel])

    assert len(requests_with(server, word)) == 3


def test_a_request_that_binance_does_not_answer_is_sent_again(root):
    class Forgetful(BinanceSpot):
        def answer(self, client, text):
            if len(self.socket_limits.messages) > 1:
                super().answer(client, text)

    async def story(recorder):
        await asyncio.sleep(5)
        [collector] = recorder.collectors.values()
        [connection] = collector.subscriptions.connections
        connection.change(join=[Topic("ethusdt@trade", "trades", "ETHUSDT")])
        await asyncio.sleep(30)
        assert server.subscribers("trades", "ETHUSDT") and server.connects == 1

    server = Forgetful()
    record(root, server, story, ["BTCUSDT"], ["trades"])


def test_every_request_that_came_too_fast_is_sent_again(root):
    class Shared(Coinbase):
        """For its first seconds, another program at our address uses up the limit."""

        def answer(self, client, text):
            if time.monotonic() < self.socket_limits.messages[0][0] + 4:
                return self.send(client, self.socket_limits.rules.too_fast)
            return super().answer(client, text)

    async def story(recorder):
        await asyncio.sleep(30)
        assert all(server.subscribers(c, symbol) for c in server.channels for symbol in server.working)
        assert server.connects == 3

    server = Shared([f"C{n}-USD" for n in range(62)], depth=3)
    record(root, server, story, channels=server.channels)


@pytest.mark.parametrize("kind", [Coinbase, Okx, BybitSpot], ids=lambda kind: kind.__name__)
def test_a_refused_market_is_asked_for_ever_more_rarely_until_it_is_accepted(root, kind):
    async def story(recorder):
        await asyncio.sleep(200)
        asked = requests_with(server, f'{server.symbols[-1]}"')
        assert 6 <= len(asked) <= 9 and asked[-1] - asked[-2] > 25
        assert len(requests_with(server, f'{server.working[0]}"')) <= 2
        server.working, server.refused = server.symbols, None
        await asyncio.sleep(300)
        assert all(server.subscribers("trades", symbol) for symbol in server.symbols)

    server = kind()
    record(root, server, story, server.symbols, ["trades"])
