"""Records a misbehaving exchange on loopback, killing the recorder again and again, and checks the result.

Faults come all through the run. The kills all fall in its first half, so that the second shows whether one
process's memory stays level and its builds keep up.
"""

import asyncio
import json
import random
import re
import sys
import time
from contextlib import nullcontext, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import httpx
import uvloop

from booktape.daemon.status_reader import from_folder
from booktape_storage.files.layout import list_segments, unbuilt_segments
from soak_check import check
from soak_exchange import SoakExchange
from soak_recorder import Supervisor

MAX_MEMORY = 10**9
MAX_GROWTH = 0.1
"""Of the recorder's peak memory, from the run's third quarter to its fourth."""
_MISHAPS = ("drop", "corrupt", "truncate", "repeat")
_FAULT_EVERY, _DISCONNECT_EVERY, _SCRAPE_EVERY = 0.5, 20, 15


def run(markets=500, rate=5000, duration=1200, kills=20, segment=60, depth=50, seed=1, folder=None):
    """Returns the figures. Their "failures" lists each promise that was broken."""
    with nullcontext(folder) if folder else TemporaryDirectory(prefix="booktape-soak-") as place:
        Path(place).mkdir(parents=True, exist_ok=True)
        if any(Path(place).iterdir()):
            raise click.UsageError(f"{place} is not empty. Name a new folder.")
        exchange = SoakExchange(markets, rate, duration, depth)
        supervisor, figures = uvloop.run(_soak(Path(place), exchange, duration, kills, segment, seed))
        began = time.monotonic()
        tally = check(supervisor.root, list(exchange.markets.values()), supervisor.kills)
        figures = {
            "markets": markets,
            "offered_per_second": rate,
            "kills": len(supervisor.kills),
            "faults": dict(exchange.faults),
            **figures,
            "coverage": tally.pop("trusted_seconds", 0) / markets / figures["seconds"],
            **tally,
            "check_seconds": time.monotonic() - began,
        }
    return {**figures, "failures": list(_failures(figures, segment))}


async def _soak(folder, exchange, duration, kills, segment, seed):
    chance = random.Random(seed)
    async with exchange.running():
        supervisor = Supervisor(folder, exchange, segment)
        supervisor.start()
        try:
            await _until(lambda: exchange.clients, supervisor)
            exchange.started.set()
            began, cpu = time.time(), time.process_time()
            noise = [
                asyncio.create_task(work) for work in (_misbehave(exchange, chance), _scrape(supervisor))
            ]
            for number in range(kills):
                due = began + (number + chance.uniform(0.5, 1)) * duration / 2 / kills
                await _until(lambda due=due: time.time() >= due, supervisor)
                await supervisor.kill_and_restart(workers_too=number % 2 == 1)
            await _until(lambda: time.time() >= began + duration / 2, supervisor)
            calm_from, sent = time.time(), exchange.sent
            await _until(exchange.finished.is_set, supervisor)
            ended = time.time()
            for task in noise:
                if not task.cancel():
                    task.result()  # It must have failed.
            figures = {
                "seconds": ended - began,
                "sent": exchange.sent,
                "sent_per_second": (exchange.sent - sent) / (ended - calm_from),
                "exchange_cpu": (time.process_time() - cpu) / (ended - began),
                "backlog_at_end": len(unbuilt_segments(supervisor.root)) - 1,
            }
            await _until(lambda: time.time() > ended + 2, supervisor)
            figures["exit_code"] = await supervisor.stop()
        finally:
            supervisor.kill()
    figures |= _resources(supervisor.samples, calm_from, ended) | _builds(supervisor.root, calm_from, ended)
    return supervisor, figures


async def _until(condition, supervisor):
    while not condition():
        supervisor.require_running()
        supervisor.sample()
        await asyncio.sleep(0.25)


async def _misbehave(exchange, chance):
    symbols = list(exchange.markets)
    while True:
        await asyncio.sleep(_FAULT_EVERY)
        exchange.spoil(chance.choice(symbols), chance.choice(_MISHAPS))
        if exchange.clients and chance.random() < _FAULT_EVERY / _DISCONNECT_EVERY:
            exchange.hang_up(chance.choice(list(exchange.clients)))


async def _scrape(supervisor):
    """As Prometheus would. It also tells whoever is waiting how things stand."""
    async with httpx.AsyncClient(trust_env=False, timeout=10) as client:
        while True:
            await asyncio.sleep(_SCRAPE_EVERY)
            with suppress(httpx.HTTPError, IndexError):
                url = re.findall(r'"url": "(http://127\.0\.0\.1:\d+)"', supervisor.log.read_text())[-1]
                await client.get(f"{url}/metrics")
            for status in from_folder(supervisor.root).recorders:
                memory = f"{supervisor.samples[-1].total_bytes / 1e6:.0f} MB"
                line = f"{len(supervisor.kills)} kills; {memory}; backlog {status.builds.backlog}"
                click.echo(f"{time.strftime('%X')} {line}; {status.summary()[:80]}", err=True)


def _resources(samples, calm_from, ended):
    calm = [sample for sample in samples if calm_from <= sample.time <= ended]
    halves = calm[: len(calm) // 2], calm[len(calm) // 2 :]
    earlier, later = (max(sample.recorder_bytes for sample in half) for half in halves)
    return {
        "peak_bytes": max(sample.total_bytes for sample in samples),
        "recorder_bytes": later,
        "recorder_growth": later / earlier - 1,
        "recorder_cpu": (calm[-1].cpu_seconds - calm[0].cpu_seconds) / (calm[-1].time - calm[0].time),
        "most_open_files": max(sample.open_files for sample in samples),
    }


def _builds(root, calm_from, ended):
    """A delay lasts from a segment's last write to its manifest."""
    unbuilt, delays = unbuilt_segments(root), []
    for segment in set(list_segments(root)) - set(unbuilt):
        sealed = (root / segment.journal_path).stat().st_mtime
        delays.append((sealed, (root / segment.manifest_path).stat().st_mtime - sealed))
    late = [delay for sealed, delay in delays if (calm_from + ended) / 2 <= sealed <= ended]
    return {
        "segments": len(delays),
        "unbuilt": len(unbuilt),
        "longest_build_delay": max((delay for _, delay in delays), default=None),
        "late_build_delay": max(late, default=None),
    }


def _failures(figures, segment):
    faults = ("wrong_books", "wrong_trades", "untrusted_deltas", "doubled", "durable_lost", "lost_otherwise")
    for name in (*faults, "unbuilt", "exit_code"):
        if figures.get(name):
            yield f"{name} is {figures[name]}"
    if figures["sent_per_second"] < 0.9 * figures["offered_per_second"]:
        yield "in the second half, the recorder was subscribed to less than 90% of the messages"
    if figures["late_build_delay"] is None:
        yield "no segment ended in the last quarter, so builds were not tested; use a shorter --segment"
    elif figures["late_build_delay"] > segment:
        yield "in the last quarter, a build was not done when the next segment ended"
    if figures["peak_bytes"] >= MAX_MEMORY:
        yield "the processes together took 1 GB or more"
    if figures["recorder_growth"] > MAX_GROWTH:
        yield "the recorder's memory was still growing"


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--markets", type=click.IntRange(1), default=500)
@click.option("--rate", type=click.IntRange(10), default=5000, help="Messages a second, over all markets.")
@click.option("--duration", type=click.IntRange(10), default=1200, help="Seconds.")
@click.option("--kills", type=click.IntRange(0), default=20)
@click.option("--segment", type=click.IntRange(1), default=60, help="Seconds.")
@click.option("--depth", type=click.IntRange(5, 400), default=50, help="Levels a side.")
@click.option("--seed", default=1)
@click.option(
    "--folder", type=click.Path(path_type=Path), help="Keep the data and the log in this new folder."
)
def main(**options):
    figures = run(**options)
    click.echo(json.dumps({k: round(v, 3) if type(v) is float else v for k, v in figures.items()}, indent=2))
    sys.exit(1 if figures["failures"] else 0)


if __name__ == "__main__":
    main()
