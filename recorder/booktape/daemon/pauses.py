"""Keeps the event loop from being held up: by the cycle collector, other threads, and other programs."""

import asyncio
import ctypes
import gc
import os
import platform
import struct
import sys
import time

from booktape.live.pacing import SLICE

_SWITCH_INTERVAL = 0.0002
"""Seconds. The loop waits this long for a busy thread after every system call, and so for every socket."""
_COLLECT_EVERY, _COLLECT_ALL_EVERY = 0.25, 86_400
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}
_RESET_ON_FORK = 1
_TIME_SLICE = 500_000
"""Nanoseconds."""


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


def ask_for_short_time_slices() -> None:
    """Linux then lets this thread interrupt other programs when a frame wakes it, from version 6.12 on.

    It takes no privilege, and gives no larger share of the CPU. Python has no call for it.
    """
    number = (
        _SCHED_SETATTR.get(platform.machine()) if sys.platform == "linux" and sys.maxsize > 2**32 else None
    )
    if number is not None and os.sched_getscheduler(0) == os.SCHED_OTHER:
        # The size, policy, flags, niceness, priority, time slice, and two fields for another policy.
        fields = 48, os.SCHED_OTHER, _RESET_ON_FORK, os.nice(0), 0, _TIME_SLICE, 0, 0
        ctypes.CDLL(None).syscall(number, 0, struct.pack("IIQiIQQQ", *fields), 0)
