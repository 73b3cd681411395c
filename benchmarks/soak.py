"""Records a misbehaving exchange on loopback, killing the recorder now and then, and checks the result.

Faults come all through the run. The kills all fall in its first two fifths, so that the rest shows whether
one process's memory stays level and its builds keep up. A start takes a second for every 50 markets, because
the venue limits connections.
"""

import json
import multiprocessing
import os
import random
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from booktape_storage.files.layout import list_segments, unbuilt_segments
from soak_check import TIMELY_MS, check, differing_files
from soak_exchange import DEPTHS, run_exchange
from soak_recorder import Supervisor

MIN_TIMELY = 0.999
MAX_GROWTH = 0.1
"""Of the recorder's peak memory, from the first half of the steady time to the second."""
_FULL_RATE = 0.97
_SPAWN = multiprocessing.get_context("spawn")
_MUST_BE_ZERO = (
    *("wrong_books", "wrong_trades", "untrusted_deltas", "doubled", "durable_lost", "lost_otherwise"),
    *("files_unlike_journal", "spools_dropped", "overflows", "unbuilt", "exit_code"),
)


class Checkers:
    """Two processes. `beside` the run, one of them derives each built segment, in time that nobody wants."""

    def __init__(self, root, beside):
        self._root, self._beside, self._derived = root, beside, {}
        self.pool = ProcessPoolExecutor(2, _SPAWN, _take_only_idle_time if beside else None)

    def use_idle_time(self):
        if self._beside and all(future.done() for future in self._derived.values()):
            self.derive(most=1)

    def derive(self, most=None):
        built = set(list_segments(self._root)) - set(unbuilt_segments(self._root))
        for segment in sorted(built - self._derived.keys())[:most]:
            self._derived[segment] = self.pool.submit(differing_files, self._root, segment)

    def figures(self):
        counts = [future.result() for future in self._derived.values()]
        return {"segments_derived": len(counts), "files_unlike_journal": sum(counts)}

    def close(self):
        self.pool.shutdown(cancel_futures=True)


def _take_only_idle_time():
    os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))


def run(place, *, kills, segment, seed, max_queue, check_beside, **size):
    """Returns the figures. `size` is the exchange's markets, rate, duration and depth."""
    pipe, far_end = _SPAWN.Pipe()
    _SPAWN.Process(target=run_exchange, args=(far_end, seed), kwargs=size, daemon=True).start()
    far_end.close()
    supervisor = Supervisor(place, *pipe.recv(), size["depth"], segment, max_queue)
    with closing(Checkers(supervisor.root, check_beside)) as checkers:
        due = _kill_times(time.time(), size["duration"], kills, segment, random.Random(seed))
        figures = _record(supervisor, pipe, due, checkers.use_idle_time)
        pipe.send("the truth")
        truth, checking = pipe.recv(), time.monotonic()
        click.echo(f"{time.strftime('%X')} checking", err=True)
        checkers.derive()
        tally = check(supervisor.root, truth, supervisor.kills, checkers.pool.map) | checkers.figures()
    began, ended, sent = figures.pop("began"), figures.pop("ended"), figures.pop("sent")
    restarted = supervisor.kills[-1][1] if supervisor.kills else began
    full = [at for at, count in sent.items() if at > restarted and count >= _FULL_RATE * size["rate"]]
    steady = range(min(full, default=int(ended)), int(ended))
    return {
        **size,
        "kills": len(supervisor.kills),
        "sent": sent.total(),
        "steady_seconds": len(steady),
        "steady_rate": sum(sent[second] for second in steady) / max(len(steady), 1),
        **figures,
        **supervisor.figures(steady),
        **_builds(supervisor.root, steady, segment),
        "coverage": tally.pop("trusted_seconds", 0) / size["markets"] / (ended - began),
        **tally,
        "check_seconds": time.monotonic() - checking,
    }


def _kill_times(now, duration, kills, segment, chance):
    """About evenly spread. If a segment ends among them, the nearest falls while its successor is opened."""
    times = [now + (number + chance.uniform(0.85, 1)) * duration * 0.4 / kills for number in range(kills)]
    if times and (rotation := times[-1] // segment * segment) > (now + 3 * times[0]) / 4:
        times[min(range(kills), key=lambda number: abs(times[number] - rotation))] = rotation + 0.3
    return times


def _record(supervisor, pipe, kill_times, meanwhile):
    def wait_until(moment):
        """Or until the exchange has finished."""
        while (left := moment - time.time()) > 0 and not pipe.poll(min(left, 0.1)):
            supervisor.watch()
            meanwhile()

    supervisor.start()
    try:
        for number, due in enumerate(kill_times):
            wait_until(due)
            supervisor.kill_and_restart(workers_too=number % 2 == 1)
        wait_until(float("inf"))
        figures = pipe.recv()
        wait_until(time.time() + 1)
        return figures | supervisor.stop()
    finally:
        supervisor.kill()


def _builds(root, steady, segment_length):
    """A delay lasts from a segment's last write to its manifest."""
    unbuilt, delays = unbuilt_segments(root), {}
    for segment in set(list_segments(root)) - set(unbuilt):
        sealed = (root / segment.journal_path).stat().st_mtime
        delays[sealed] = (root / segment.manifest_path).stat().st_mtime - sealed
    return {
        "segments": len(delays),
        "unbuilt": len(unbuilt),
        "steady_rotations": sum(second % segment_length == 0 for second in steady),
        "longest_build_delay": max(delays.values(), default=0),
        "steady_build_delay": max((delay for at, delay in delays.items() if at >= steady.start), default=0),
    }


def failures(figures, segment, max_delay, max_memory, max_stop):
    yield from (f"{name} is {figures[name]}" for name in _MUST_BE_ZERO if figures.get(name))
    # Each half needs a rotation, at which memory peaks.
    growing = figures["steady_seconds"] >= 2 * segment and figures["recorder_growth"] > MAX_GROWTH
    for broken, problem in (
        (figures["steady_rate"] < 0.9 * figures["rate"], "less than 90% of the messages had a subscriber"),
        (not figures["steady_rotations"], "no segment ended at the full rate; use a longer --duration"),
        (figures["steady_build_delay"] > segment, "a build was not done when the next segment ended"),
        (
            figures["timely_share"] < MIN_TIMELY,
            f"under {MIN_TIMELY:.1%} of stamps were within {TIMELY_MS} ms",
        ),
        (figures["worst_delay_ms"] > max_delay, f"a stamp was more than {max_delay} ms late"),
        (figures["peak_megabytes"] > max_memory, f"the processes together took more than {max_memory} MB"),
        (figures["stop_seconds"] > max_stop, f"stopping took more than {max_stop} s"),
        (growing, "the recorder's memory was still growing"),
    ):
        if broken:
            yield problem


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--markets", type=click.IntRange(1), default=5000)
@click.option("--depth", type=click.Choice(DEPTHS), default=1000, help="Levels a side.")
@click.option("--rate", type=click.IntRange(10), default=10_000, help="Messages a second, over all markets.")
@click.option("--duration", type=click.IntRange(10), default=1200, help="Seconds.")
@click.option("--kills", type=click.IntRange(0), default=3)
@click.option(
    "--segment", type=click.Choice([5, 10, 20, 30, 60, 120, 300, 900]), default=300, help="Seconds."
)
@click.option("--max-queue", help="The recorder's max_queue, such as 4MB.")
@click.option("--max-delay", default=250, help="Fail if any stamp is more milliseconds late.")
@click.option("--max-memory", default=2000, help="Fail if booktape's processes together take more MB.")
@click.option("--max-stop", default=90, help="Fail if stopping, with the last build, takes more seconds.")
@click.option("--check-beside/--check-after", default=True, help="When to derive segments from the journal.")
@click.option("--seed", default=1)
@click.option(
    "--folder", type=click.Path(path_type=Path), help="Keep the data and the log in this new folder."
)
def main(folder, max_delay, max_memory, max_stop, **options):
    with nullcontext(folder) if folder else TemporaryDirectory(prefix="booktape-soak-") as place:
        Path(place).mkdir(parents=True, exist_ok=True)
        if any(Path(place).iterdir()):
            raise click.UsageError(f"{place} is not empty. Name a new folder.")
        figures = run(Path(place), **options)
        figures["failures"] = list(failures(figures, options["segment"], max_delay, max_memory, max_stop))
        rounded = {
            name: round(value, 5) if type(value) is float else value for name, value in figures.items()
        }
        click.echo(json.dumps(rounded, indent=2))
    sys.exit(1 if figures["failures"] else 0)


if __name__ == "__main__":
    main()
