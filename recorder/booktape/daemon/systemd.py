"""The sd_notify protocol: one datagram per message."""

import os
import socket
import time
from contextlib import suppress

from booktape.live.recorder import Supervisor


class Systemd(Supervisor):
    """Does nothing outside systemd."""

    def __init__(self) -> None:
        # Taken out of the environment, so that worker processes cannot speak for us.
        address = os.environ.pop("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        timeout = os.environ.get("WATCHDOG_USEC", "")
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self.watchdog_timeout = int(timeout) / 1e6 if timeout.isdecimal() and ours else None
        self._last_alive = -float("inf")

    def ready(self, status: str) -> None:
        # Said only once, so it is worth waiting for room in systemd's queue.
        self._send(f"READY=1\n{_status_line(status)}", timeout=2)

    def status(self, status: str) -> None:
        self._send(_status_line(status))

    def reloading(self) -> None:
        self._send(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def alive(self) -> None:
        if self.watchdog_timeout and time.monotonic() - self._last_alive >= self.watchdog_timeout / 4:
            self._last_alive = time.monotonic()
            self._send("WATCHDOG=1")

    def _send(self, message: str, timeout: float = 0) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.settimeout(timeout)
                sender.connect(self._address)
                sender.send(message.encode(errors="replace"))


def _status_line(status: str) -> str:
    """A new line in a venue's error text would start another command."""
    return f"STATUS={' '.join(status.split())[:500]}"
