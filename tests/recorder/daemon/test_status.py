import json
import time

import msgspec
import pytest

from booktape.config.reader import load_config
from booktape.daemon.status import running_lock_file, status_file
from booktape.daemon.status_reader import from_folder
from booktape_storage.files.locks import exclusive
from support.commands import booktape, wait_until
from support.monitored import free_port, monitored, simulated


@pytest.fixture
def reported(rig):
    wait_until(lambda: from_folder(rig.root).healthy)
    return rig


def test_folder_config_and_port_tell_the_same(reported):
    rig = reported
    for source in (["--data", rig.root], ["--config", rig.config_file], ["--url", f"{rig.url}/healthz"]):
        table = booktape("status", *source).stdout
        assert "rig is healthy" in table
        assert [line.split()[:3] for line in table.splitlines() if "oxfun:" in line] == [
            ["oxfun:AAA", "in", "sync"],
            ["oxfun:BBB", "in", "sync"],
        ]
        (status,) = json.loads(booktape("status", *source, "--json").stdout)["recorders"]
        assert [market["in_sync"] for market in status["markets"]] == [True, True]


def test_watching_repeats_until_interrupted(reported, monkeypatch):
    class ThirdSleepIsInterrupted:
        left = 2

        def sleep(self, seconds):
            if not self.left:
                raise KeyboardInterrupt
            self.left -= 1

    monkeypatch.setattr("booktape.cli.commands.status.time", ThirdSleepIsInterrupted())
    lines = booktape("status", "--data", reported.root, "--watch", "--json").stdout.splitlines()
    assert [json.loads(line)["healthy"] for line in lines] == [True] * 3


def test_dead_and_stale_recorders_are_told_apart(reported, tmp_path):
    (status,) = from_folder(reported.root).recorders
    root = tmp_path / "copy"
    status_file(root, "rig").parent.mkdir(parents=True)
    running_lock_file(root, "rig").touch()

    def told(content):
        status_file(root, "rig").write_bytes(content)
        return booktape("status", "--data", root, code=1).stdout

    assert "rig is not running, and did not stop cleanly" in told(msgspec.json.encode(status))
    assert "rig is not running" in told(b"")
    status.time = time.time() - 60
    with exclusive(running_lock_file(root, "rig")):
        assert "rig is running, but its status is stale" in told(msgspec.json.encode(status))


def test_a_recorder_that_stopped_cleanly_is_just_not_running(root):
    assert "no such folder" in booktape("status", "--data", root, code=1).stdout
    with monitored(root, simulated("AAA")):
        wait_until(status_file(root, "rig").exists)
    assert booktape("status", "--data", root, code=1).stdout.strip() == f"booktape is not running in {root}."


def test_a_ban_from_an_earlier_run_is_shown(root):
    (root / "journal/.bans").mkdir(parents=True)
    (root / "journal/.bans/oxfun").write_text(str(time.time() + 1000))
    with monitored(root, simulated("AAA")) as rig:
        wait_until(lambda: from_folder(root).healthy)
        assert "oxfun has banned our REST requests" in booktape("status", "--data", root).stdout
        assert 800 < rig.metrics()["booktape_ban_seconds", "oxfun"] <= 1000


def test_a_refused_reload_is_shown(rig):
    rig.config_file.write_text("[storge]")
    rig.call(rig.recorder.reload, lambda: load_config(rig.config_file))
    assert "the last reload was refused" in booktape("status", "--url", rig.port).stdout
    assert rig.metrics()["booktape_reload_refused",] == 1


def test_wrong_addresses_are_explained(rig):
    assert "not running at" in booktape("status", "--url", free_port(), code=1).stdout
    assert "not a booktape" in booktape("status", "--url", rig.exchange.rest_url, code=1).stderr
    assert "not an address" in booktape("status", "--url", "ftp://127.0.0.1", code=2).stderr
    assert "alone" in booktape("status", "--url", rig.url, "--data", rig.root, code=2).stderr
