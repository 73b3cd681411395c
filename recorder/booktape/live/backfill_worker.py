"""The worker process that a recorder starts to fill its recent holes. It is instructed on standard input."""

import asyncio
import os
import pickle
import signal
import sys
import threading
import time
from pathlib import Path

from booktape.config.settings import Endpoint, Tuning
from booktape.runtime.startup import load_arrow_without_pandas
from booktape_book.ranges import TimeRange
from booktape_book.times import DAY, END_OF_TIME, format_time

REACH = DAY
"""Older holes are left to `booktape backfill`, since they can take days to fetch."""


async def fill_holes(root: Path, tuning: Tuning, work: dict[Endpoint, list[str]]) -> bool:
    """Returns whether all went well."""
    import structlog

    from booktape.live.backfiller import backfill
    from booktape.tape.history.lacking import BackfillScope

    log = structlog.get_logger()
    scope = BackfillScope(TimeRange(time.time_ns() - REACH, END_OF_TIME), only_holes=True)
    results = await backfill(root, work, scope, tuning, unattended=True)
    for result in results:
        if result.rows:
            log.info("backfilled", market=result.market, **result.rows)
        for batch in result.unavailable:
            times = {"start": format_time(batch.start), "end": format_time(batch.end)}
            log.warning(
                "cannot be backfilled",
                market=result.market,
                table=batch.table,
                why=batch.unavailable,
                **times,
            )
        for problem in result.problems:
            log.warning("cannot backfill now", market=result.market, problem=problem)
    return not any(result.problems for result in results)


def end_with(recorder: int) -> None:
    """A recorder that is killed cannot stop us, and we would hold up the next one's worker."""
    while os.getppid() == recorder:
        time.sleep(0.5)
    os._exit(1)


def main() -> None:
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # It logs to the terminal from the background.
    os.nice(5)
    recorder, root, tuning, work, level, secrets = pickle.load(sys.stdin.buffer)
    threading.Thread(target=end_with, args=[recorder], daemon=True).start()
    load_arrow_without_pandas()

    from booktape.runtime import logs

    logs.keep_secret(secrets)
    logs.configure(level)
    sys.exit(0 if asyncio.run(fill_holes(root, tuning, work)) else 1)


if __name__ == "__main__":
    main()
