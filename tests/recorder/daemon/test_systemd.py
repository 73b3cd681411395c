"""What systemd hears on its notify socket."""

import os
import signal
import socket
import threading
import uuid

import pytest

from booktape.daemon.systemd import Systemd
from booktape_storage.files import durable
from support.commands import Daemon, booktape, wait_until
from support.monitored import free_port, monitored, simulated
from support.recording import feed, write_config
from support.serving import in_background


class Manager:
    """The listening end."""

    def __init__(self, listener, address):
        self.environment = {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "400000"}
        self._listener = listener

    def expect(self, line):
        """The lines up to the end of the message that has this one."""
        self._listener.settimeout(60)
        lines = []
        while line not in lines:
            lines += self._listener.recv(4096).decode().split("\n")
        return lines

    def drain(self):
        self._listener.setblocking(False)
        lines = []
        try:
            while True:
                lines += self._listener.recv(4096).decode().split("\n")
        except BlockingIOError:
            return lines


@pytest.fixture
def manager():
    name = f"booktape-test-{uuid.uuid4()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(f"\0{name}")
        yield Manager(listener, f"@{name}")


@pytest.fixture
def managed(manager, monkeypatch):
    """For a recorder in this process."""
    for name, value in manager.environment.items():
        monkeypatch.setenv(name, value)
    return manager


def test_ready_reload_and_stop_are_announced_in_order(root, manager):
    exchange = simulated("AAA", "BBB", interval=0.1)
    with in_background(exchange.running()):
        config = write_config(root, feed(exchange, "AAA"))
        with Daemon(root.parent, "record", "--config", config, env=manager.environment) as daemon:
            manager.expect("READY=1")
            manager.expect("WATCHDOG=1")
            write_config(root, feed(exchange, "AAA", "BBB"))
            daemon.process.send_signal(signal.SIGHUP)
            assert any(line.startswith("MONOTONIC_USEC=") for line in manager.expect("RELOADING=1"))
            manager.expect("READY=1")
            manager.expect("STATUS=2 of 2 books in sync")

            config.write_text("not TOML")
            daemon.process.send_signal(signal.SIGHUP)
            manager.expect("RELOADING=1")
            assert "STATUS=2 of 2 books in sync" in manager.expect("READY=1")

            daemon.process.terminate()
            manager.expect("STOPPING=1")
            assert daemon.process.wait(90) == 0
    assert len(list(root.glob("book/*/*"))) == 2


def test_a_killed_recorder_that_never_reached_its_venue_was_ready_and_is_known_to_be_dead(root, manager):
    dead = f"127.0.0.1:{free_port()}"
    urls = ("--ws-url", f"ws://{dead}", "--rest-url", f"http://{dead}")
    with Daemon(root.parent, "record", "oxfun:AAA", "--data", root, *urls, env=manager.environment):
        manager.expect("READY=1")
        wait_until(lambda: "not connected" in booktape("status", "--data", root, code=1).stdout)
    assert "did not stop cleanly" in booktape("status", "--data", root, code=1).stdout


def test_a_venues_outage_does_not_stop_the_watchdog(root, managed):
    with monitored(root, simulated("AAA"), {"ws_url": f"ws://127.0.0.1:{free_port()}"}) as rig:
        rig.until_problem("cannot connect")
        managed.drain()
        for _ in range(4):
            assert "STOPPING=1" not in managed.expect("WATCHDOG=1")
        assert rig.get("/healthz").status_code == 503


def test_a_hung_event_loop_stops_the_watchdog(root, managed):
    def hang():
        managed.drain()
        threading.Event().wait(0.8)  # Twice the watchdog's time.
        return managed.drain()

    with monitored(root, simulated("AAA")) as rig:
        managed.expect("WATCHDOG=1")
        assert "WATCHDOG=1" not in rig.call(hang)
        managed.expect("WATCHDOG=1")


def test_a_hung_writer_stops_the_watchdog(root, managed, monkeypatch):
    monkeypatch.setattr("booktape.live.recorder._WRITER_HUNG_AFTER", 0.3)
    release, write_at = threading.Event(), durable.write_at
    with monitored(root, simulated("AAA", interval=0.1)) as rig:
        managed.expect("WATCHDOG=1")
        monkeypatch.setattr(durable, "write_at", lambda *args: release.wait(60) and write_at(*args))
        try:
            wait_until(lambda: rig.recorder.writer.blocked_for > 0.3)
            rig.call(managed.drain)
            since = rig.recorder.writer.blocked_for
            wait_until(lambda: rig.recorder.writer.blocked_for > since + 0.8)
            assert "WATCHDOG=1" not in rig.call(managed.drain)
        finally:
            release.set()
        managed.expect("WATCHDOG=1")


def test_a_venues_text_cannot_give_commands_and_workers_cannot_speak(managed):
    Systemd().status("closed:\nSTOPPING=1")
    assert managed.drain() == ["STATUS=closed: STOPPING=1"]
    assert "NOTIFY_SOCKET" not in os.environ


def test_a_socket_in_the_file_system_works_too(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # A socket's path must be short.
    monkeypatch.setenv("NOTIFY_SOCKET", "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind("notify")
        Systemd().stopping()
        assert Manager(listener, "notify").drain() == ["STOPPING=1"]
