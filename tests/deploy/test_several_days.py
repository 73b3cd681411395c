"""Five days of listings, halts, delistings and restarts, with the nightly jobs of the shipped units."""

import asyncio
import shutil
import time
from contextlib import asynccontextmanager
from types import SimpleNamespace

import booktape as api
from booktape.cli.commands import archive
from booktape.live.builds import BackgroundBuilds
from booktape.segments.building import build_outstanding
from booktape_book.times import DAY, SECOND, date_of
from support import naive
from support.captures import MIDNIGHT
from support.commands import PROJECT, booktape
from support.recording import Clock, feed, hurry, recording, status_of, trading, until, write_config
from support.stand_ins import BinanceSpot, Okx, base
from support.units import arguments_of

HOUR = 3600 * SECOND
STEADY, EXPIRING = "BTC-USDT-SWAP", "ETH-USDT-SWAP"


class OkxWithOutages(Okx):
    down = False

    def _route(self, client, request):
        return client.respond(503, "") if self.down else super()._route(client, request)


class Deployment:
    """A recorder, its two timers, and an operator who watches its health all the time."""

    def __init__(self, root, config, clock):
        self.root, self.archive, self.config, self.clock = root, root.with_name("archive"), config, clock
        self.problems = set()

    @asynccontextmanager
    async def running(self):
        async with recording(self.config, self.clock) as self.recorder:
            async with asyncio.timeout(45):
                while not (await status_of(self.recorder)).healthy:
                    await asyncio.sleep(0.01)
            watching = asyncio.create_task(self._watch())
            try:
                yield
            finally:
                watching.cancel()

    async def _watch(self):
        while True:
            self.problems.update((await status_of(self.recorder)).problems)
            await asyncio.sleep(0.02)

    def market(self, name):
        return self.recorder.resources.pipeline.market(name)

    async def recorded(self, name):
        await until(lambda: (market := self.market(name)) and not market.halted and market.is_trusted("book"))

    async def go_to(self, day, hour):
        """Then each book that is trusted delivers once more."""
        now = MIDNIGHT + day * DAY + int(hour * HOUR)
        self.clock.offset += now - self.clock()
        self.recorder.resources.stamper.tick()
        books = [market.channels["book"] for market in self.recorder.resources.pipeline.markets()]
        await until(lambda: all(book.end > now for book in books if book.is_open))

    async def night(self, day, code=0):
        """Returns what the quality check said of the day before."""
        await self.go_to(day, 0.25)
        await self.go_to(day, 0.75)
        # Only the segment in hand may be left unbuilt.
        await until(lambda: list(self.root.glob(f"journal/*/{date_of(self.clock()).replace('-', '')}T0045*")))
        await until(lambda: not self.recorder.writer.queued_bytes)
        assert build_outstanding(self.root)[1] == []
        report = self._run("booktape-quality@.service", code)
        await self.go_to(day, 1.5)
        self._run("booktape-archive@.service", 0)
        return report

    def _run(self, unit, code):
        folder, today = self.root.parent, date_of(self.clock())
        # `date`, but on the simulated day.
        (folder / "date").write_text(f'#!/bin/sh\nexec {shutil.which("date")} "$1" "$2" -d "{today} $4"\n')
        (folder / "date").chmod(0o755)
        settings = {"BOOKTAPE_ARCHIVE": str(self.archive), "BOOKTAPE_KEEP_DAYS": "1"}
        words = arguments_of(PROJECT / "deploy" / unit, folder, **settings)
        return booktape(
            *(word.replace("/var/lib/booktape/main", str(self.root)) for word in words), code=code
        ).output


async def test_only_a_real_outage_raises_an_alarm(root, monkeypatch, logged):
    clock = Clock(MIDNIGHT - HOUR)
    for module in (base, archive):
        monkeypatch.setattr(module, "time", SimpleNamespace(**vars(time) | {"time_ns": clock}))
    # Segments are built each night in this process, which spares dozens of workers.
    monkeypatch.setattr(BackgroundBuilds, "run", lambda _: asyncio.sleep(0))
    # The nightly jobs block the recorder's loop, so they get no answer from it, and read its journal.
    monkeypatch.setattr("booktape.tape.recorders.ANSWER_TIMEOUT", 0.05)
    for venue in ("binance", "okx"):
        hurry(monkeypatch, venue, rest_weight=100_000, rest_window=1)
    binance, okx = BinanceSpot(("PAUSEDUSDT", "NEWUSDT", "NONE")), OkxWithOutages()
    binance.listed = ["PAUSEDUSDT"]

    async with binance.running(), okx.running(), trading(binance, okx):
        feeds = feed(binance, "*USDT"), feed(okx, STEADY, EXPIRING)
        config = write_config(root, *feeds, segment="15m", listing_every="100ms", min_free="1MB")
        site = Deployment(root, config, clock)

        async with site.running():
            await site.go_to(0, 12)
            binance.listed.append("NEWUSDT")
            await site.recorded("binance:NEWUSDT")
            await site.go_to(0, 18)
            binance.suspend("PAUSEDUSDT", "BREAK")
            await until(lambda: site.market("binance:PAUSEDUSDT").halted)
            assert "binance:NEWUSDT" in await site.night(1)

            await site.go_to(1, 6)
            okx.suspend(STEADY, "suspend")
            okx.suspend(EXPIRING, "expired")
            await until(lambda: site.market(f"okx:{STEADY}").halted and not site.market(f"okx:{EXPIRING}"))
            await site.go_to(1, 10)
            okx.reopen(STEADY)
            await site.recorded(f"okx:{STEADY}")
        # A restart, on a day that is one long halt for a market.
        async with site.running():
            assert "binance:PAUSEDUSDT" in await site.night(2)

            await site.go_to(2, 8)
            binance.reopen("PAUSEDUSDT")
            await site.recorded("binance:PAUSEDUSDT")
        # This market goes while no recorder is there to see it.
        binance.listed.remove("NEWUSDT")
        async with site.running():
            await site.night(3)
        # The config still names a market of which neither the venue nor the folder has a trace.
        okx.listed.remove(EXPIRING)
        assert naive.files(root, "instruments", f"okx:{EXPIRING}") == []
        async with site.running():
            report = await site.night(4)
            assert EXPIRING not in report and "NEWUSDT" not in report
            assert site.problems == set()

            await site.go_to(4, 12)
            okx.down = True
            okx.disconnect()
            await until(lambda: any(problem.startswith("not connected: okx") for problem in site.problems))
            await site.go_to(4, 14)
            okx.down = False
            await site.recorded(f"okx:{STEADY}")
            report = await site.night(5, code=1)

    assert "1 of 2 market days are below 99%" in report
    assert f"okx:{STEADY} on {date_of(MIDNIGHT + 4 * DAY)}, with 91.6" in report
    assert len(api.open(site.archive).read("book", f"okx:{EXPIRING}"))
