"""An event loop whose clock skips every wait, so that hours at a venue's real pace take a moment.

Sockets are real. `time.monotonic` follows the loop, and the time of day is left alone.
"""

import asyncio
import selectors
import socket
import time

import pytest

_PATIENCE = 0.05
"""Real seconds to wait for bytes that are on their way. Those sent to a closed socket never arrive."""


class _SkippingSelector(selectors.DefaultSelector):
    def __init__(self):
        super().__init__()
        self.now = time.monotonic()
        self.bytes_under_way = self.busy_threads = 0

    def select(self, timeout=None):
        self.now += 1e-6  # Nothing takes no time at all.
        if timeout is None or (timeout and self.busy_threads):
            return super().select(None)
        events = super().select(_PATIENCE if timeout and self.bytes_under_way > 0 else 0)
        if timeout and not events:
            self.now, self.bytes_under_way = self.now + timeout, 0
        return events


class _SkippingLoop(asyncio.SelectorEventLoop):
    def __init__(self, selector):
        super().__init__(selector)
        self._skipping = selector

    def run_in_executor(self, executor, function, *args):
        def done(_):
            self._skipping.busy_threads -= 1

        self._skipping.busy_threads += 1
        future = super().run_in_executor(executor, function, *args)
        future.add_done_callback(done)
        return future


def run_skipping(coroutine):
    selector, send, recv = _SkippingSelector(), socket.socket.send, socket.socket.recv

    def counted_send(sock, *args):
        selector.bytes_under_way += (count := send(sock, *args))
        return count

    def counted_recv(sock, *args):
        selector.bytes_under_way -= len(data := recv(sock, *args))
        return data

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(time, "monotonic", lambda: selector.now)
        patch.setattr(socket.socket, "send", counted_send)
        patch.setattr(socket.socket, "recv", counted_recv)
        with asyncio.Runner(loop_factory=lambda: _SkippingLoop(selector)) as runner:
            return runner.run(coroutine)
