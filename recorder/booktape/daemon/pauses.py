"""Keeps the interpreter itself from holding up the event loop: its cycle collector, and its other threads."""

import asyncio
import gc
import sys
import time

from booktape.live.pacing import SLICE

_SWITCH_INTERVAL = 0.0002
"""Seconds. The loop waits this long for a busy thread after every system call, and so for every socket."""
_COLLECT_EVERY, _COLLECT_ALL_EVERY = 0.25, 86_400


async def keep_pauses_short() -> None:
    """Runs until it is cancelled.

    A collection takes time for every object, and cannot be cut into slices. So once one takes too long, its
    survivors are frozen. The few of those that later die in a cycle are collected once a day.
    """
    interval = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_INTERVAL)
    gc.disable()
    gc.freeze()
    try:
        while True:
            thaw_at = time.monotonic() + _COLLECT_ALL_EVERY
            while time.monotonic() < thaw_at:
                await asyncio.sleep(_COLLECT_EVERY)
                began = time.thread_time()
                gc.collect()
                if time.thread_time() - began > SLICE:
                    gc.freeze()
            gc.unfreeze()
    finally:
        sys.setswitchinterval(interval)
        gc.enable()
