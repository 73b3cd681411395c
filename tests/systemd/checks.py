"""An operator follows docs/how-to/run-as-a-service.md. Each check carries on from the one before.

They change the machine, so only `make test-systemd` runs them, in its container.
"""

import json
import os
import signal
import subprocess
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

if not Path("/etc/systemd/system/checks.service").exists():
    pytest.exit("Run these checks with `make test-systemd`.")

RECORDER = "booktape@main.service"
CONFIG, DATA = Path("/etc/booktape/main.toml"), Path("/var/lib/booktape/main")
URLS, WHEELS = Path("/run/stand-in.toml"), Path("/src/wheels")
STAND_IN = ["/opt/booktape/bin/python", Path(__file__).with_name("stand_in.py")]

# A second instance holds the past days that the timers work on.
PAST_ENV, PAST_DATA = Path("/etc/booktape/past.env"), Path("/var/lib/booktape/past")


def run(*command, codes=(0,), **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=400, **options)
    assert result.returncode in codes, result.stdout + result.stderr
    return result.stdout


def show(unit, name):
    return run("systemctl", "show", "--value", "--property", name, unit).strip()


def wait_until(condition, timeout=120):
    deadline = time.monotonic() + timeout
    while not (found := condition()):
        assert time.monotonic() < deadline, f"Waited {timeout} s in vain."
        time.sleep(0.5)
    return found


def drop_in(unit, text):
    """What `systemctl edit` does."""
    folder = Path(f"/etc/systemd/system/{unit}.d")
    folder.mkdir(exist_ok=True)
    (folder / "override.conf").write_text(text)
    run("systemctl", "daemon-reload")


def install(*arguments):
    (wheel,) = WHEELS.glob("booktape-*.whl")
    offline = {"WHEEL": str(wheel), "PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(WHEELS)}
    run("deploy/install.sh", *arguments, env=os.environ | offline)


def configure(*symbols):
    """Keeps the installed config, but for its feeds and the free space that it asks for."""
    settings = CONFIG.read_text().split("\n[[feed]]")[0].replace('"20GB"', '"1MB"')
    feed = f'venue = "oxfun"\nsymbols = {json.dumps(symbols)}\nchannels = ["book", "trades"]\n'
    login = "".join(f'{name}_file = "$CREDENTIALS_DIRECTORY/{name}"\n' for name in ("api_key", "api_secret"))
    CONFIG.write_text(f"{settings}\n[[feed]]\n{feed}{login}{URLS.read_text()}")


def status():
    """As any user may ask for it. It is empty while no recorder runs."""
    report = run("booktape", "status", "--data", DATA, "--json", codes=(0, 1), user="nobody")
    return next(iter(json.loads(report)["recorders"]), {}) if report else {}


def until_recording(*symbols):
    """Returns the status of the unit's present process."""

    def recording():
        now = status()
        ours = str(now.get("pid")) == show(RECORDER, "MainPID")
        in_sync = {market["market"] for market in now.get("markets", []) if market["in_sync"]}
        return ours and now["healthy"] and in_sync == {f"oxfun:{symbol}" for symbol in symbols} and now

    return wait_until(recording)


def restart_after(signal_number):
    """Returns how systemd says that the process ended."""
    pid, restarts = show(RECORDER, "MainPID"), int(show(RECORDER, "NRestarts"))
    assert pid != "0"
    os.kill(int(pid), signal_number)
    wait_until(lambda: int(show(RECORDER, "NRestarts")) == restarts + 1)
    assert str(until_recording("AAA", "BBB")["pid"]) != pid
    return run("journalctl", "--output=cat", "--output-fields=UNIT_RESULT", f"UNIT={RECORDER}").split()[-1]


def fire(job, due):
    """Checks when the job's timer is due, brings it forward, and returns its service's result."""
    timer, service = f"booktape-{job}@past.timer", f"booktape-{job}@past.service"
    run("systemctl", "enable", timer)
    assert f"OnCalendar=*-*-* {due}:00 UTC" in show(timer, "TimersCalendar")
    assert timer in show("timers.target", "Wants").split()

    drop_in(timer, "[Timer]\nOnActiveSec=0\nRandomizedDelaySec=0\nAccuracySec=1ms\n")
    last_ended = int(show(service, "InactiveEnterTimestampMonotonic"))
    run("systemctl", "start", timer)
    wait_until(lambda: int(show(service, "InactiveEnterTimestampMonotonic")) > last_ended)
    return show(service, "Result")


def days_in(folder):
    return sorted({file.parent.name.removeprefix("date=") for file in folder.glob("book/*/*/*/*.parquet")})


@pytest.fixture(autouse=True)
def print_log():
    """pytest shows it if the check fails."""
    yield
    print(run("journalctl", "--unit=booktape*", "--unit=stand-in", "--lines=40"))


def test_install_and_doctor():
    install("main")
    assert show(RECORDER, "LoadState") == "loaded"
    assert show(RECORDER, "ActiveState") == "inactive"

    run("systemd-run", "--unit=stand-in", *STAND_IN, "serve", URLS)
    wait_until(lambda: URLS.exists() and URLS.read_text())
    configure("AAA")
    credentials = Path("/etc/booktape/main.credentials")
    for name in ("api_key", "api_secret"):
        (credentials / name).write_text("stand-in\n")
    environment = os.environ | {"CREDENTIALS_DIRECTORY": str(credentials)}
    run("booktape", "doctor", "--config", CONFIG, "--data", DATA, "--duration", "2", env=environment)


def test_start_returns_when_the_recorder_is_ready():
    run("systemctl", "enable", "--now", RECORDER, "booktape-quality@main.timer")

    assert "books in sync" in show(RECORDER, "StatusText")
    assert RECORDER in show("multi-user.target", "Wants").split()
    pid = until_recording("AAA")["pid"]
    assert Path(f"/proc/{pid}").owner() == DATA.owner() == "booktape"
    process = Path(f"/proc/{pid}/status").read_text()
    assert "CapBnd:\t0000000000000000" in process
    assert "NoNewPrivs:\t1" in process
    # systemd leaves out a sandbox that it cannot set up in a container, and the checks would prove less.
    assert run("findmnt", "--task", str(pid), "--noheadings", "--output=VFS-OPTIONS", "/").startswith("ro,")


def test_reload_adds_a_market_and_refuses_a_broken_config():
    pid = until_recording("AAA")["pid"]
    configure("AAA", "BBB")
    run("systemctl", "reload", RECORDER)
    assert until_recording("AAA", "BBB")["pid"] == pid

    good = CONFIG.read_text()
    CONFIG.write_text("not TOML")
    run("systemctl", "reload", RECORDER)
    wait_until(lambda: status().get("reload_refused"))
    CONFIG.write_text(good)
    run("systemctl", "reload", RECORDER)
    wait_until(lambda: not status()["reload_refused"])
    assert until_recording("AAA", "BBB")["pid"] == pid


def test_the_watchdog_hears_a_live_recorder_and_restarts_a_frozen_one():
    pid, last_heard = show(RECORDER, "MainPID"), show(RECORDER, "WatchdogTimestampMonotonic")
    assert show(RECORDER, "WatchdogUSec") == "1min"
    wait_until(lambda: show(RECORDER, "WatchdogTimestampMonotonic") != last_heard)
    assert show(RECORDER, "MainPID") == pid

    assert restart_after(signal.SIGSTOP) == "watchdog"


def test_a_killed_recorder_comes_back_and_its_data_verifies():
    until_recording("AAA", "BBB")
    before = datetime.now(UTC)
    # Nothing before this moment may be lost, and the journal is synced within a second.
    wait_until(lambda: status()["time"] > before.timestamp() + 4)

    assert restart_after(signal.SIGKILL) == "signal"
    run("systemctl", "stop", RECORDER)

    assert show(RECORDER, "Result") == "success"
    run("booktape", "verify", "--data", DATA)
    run("booktape", "book", "oxfun:AAA", "--at", before.isoformat(), "--data", DATA)


def test_an_upgrade_replaces_the_program_and_keeps_the_config():
    (module,) = Path("/opt/booktape").glob("lib/*/site-packages/booktape/__init__.py")
    module.write_text("raise SystemExit('the old version')")
    config = CONFIG.read_text()

    install("main")
    run("systemctl", "restart", RECORDER)

    assert CONFIG.read_text() == config
    until_recording("AAA", "BBB")
    run("systemctl", "stop", RECORDER)


@pytest.fixture(scope="module")
def past_days():
    """The dates of the day before yesterday, which is whole, and of yesterday, which lacks an hour."""
    # The date must not change under the timers' checks.
    wait_until(lambda: f"{datetime.now(UTC):%H:%M}" < "23:55", timeout=360)
    days = [str(datetime.now(UTC).date() - timedelta(days=ago)) for ago in (2, 1)]
    install("--no-package", "past")
    run(*STAND_IN, "capture", "/tmp/past.jsonl", days[0], "47")
    run("install", "-d", "--owner=booktape", "--group=booktape", PAST_DATA)
    options = ["--venue", "oxfun", "--segment", "6h", "--data", PAST_DATA]
    run("booktape", "import", "/tmp/past.jsonl", *options, user="booktape", group="booktape")
    return days


def test_the_quality_timer_holds_yesterday_to_the_minimum(past_days):
    service = "booktape-quality@past.service"
    assert fire("quality", "00:45") == "exit-code"
    wait_until(lambda: f"oxfun:AAA on {past_days[1]}, with 95.8" in run("journalctl", "--unit", service))

    PAST_ENV.write_text("BOOKTAPE_MIN_COVERAGE=95\n")
    run("systemctl", "start", service)


def test_the_archive_timer_moves_old_days_to_a_folder(past_days):
    archive = Path("/srv/archive")
    run("install", "-d", "--owner=booktape", archive)
    PAST_ENV.write_text(f"BOOKTAPE_ARCHIVE={archive}\nBOOKTAPE_KEEP_DAYS=1\n")
    service = "booktape-archive@past.service"
    # Its sandbox keeps it out of the folder until that is named.
    run("systemctl", "start", service, codes=(1,))
    assert (days_in(archive), days_in(PAST_DATA)) == ([], past_days)

    drop_in(service, f"[Service]\nReadWritePaths={archive}\n")
    assert fire("archive", "01:30") == "success"

    assert (days_in(archive), days_in(PAST_DATA)) == (past_days, past_days[1:])
    assert len(list(archive.rglob("*.journal"))) > len(list(PAST_DATA.rglob("*.journal"))) > 0
    run("booktape", "verify", "--data", archive)
