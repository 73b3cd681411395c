import os
import re
import shutil
import subprocess
import sys
from datetime import UTC, date, datetime, timedelta

import click
import pyarrow.parquet as pq
import pytest

from booktape.cli import main
from support.commands import BOOKTAPE, PROJECT, wait_until
from support.confined import confined
from support.monitored import free_port, simulated
from support.recording import feed, write_config
from support.serving import in_background
from support.units import arguments_of

DEPLOY = PROJECT / "deploy"
SERVICES, TIMERS = sorted(DEPLOY.glob("*.service")), sorted(DEPLOY.glob("*.timer"))
RECORDER = DEPLOY / "booktape@.service"
each_service = pytest.mark.parametrize("unit", SERVICES, ids=lambda unit: unit.name)


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def run(*command, code=0, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=150, **options)
    assert result.returncode == code, result.stdout + result.stderr
    return result.stdout + result.stderr


@needs("systemd-analyze")
def test_systemd_accepts_every_unit():
    assert len(SERVICES) == len(TIMERS) + 1 == 3
    # A key that it does not know is only a warning.
    assert "booktape" not in run("systemd-analyze", "verify", *SERVICES, *TIMERS)


@needs("systemd-analyze")
@each_service
def test_exposure_is_at_most_two(unit):
    report = run("systemd-analyze", "security", "--offline=true", unit)
    assert float(re.search(r"Overall exposure level for \S+ (\d+\.\d)", report)[1]) <= 2.0


@each_service
def test_the_command_line_is_one_that_booktape_takes(unit, tmp_path):
    name, *arguments = arguments_of(unit, tmp_path, BOOKTAPE_ARCHIVE="s3://bucket/prefix")
    command = main.get_command(None, name)
    values, rest, _ = command.make_parser(click.Context(command)).parse_args(arguments)
    assert not rest
    assert "/var/lib/booktape/main" in str(values)


def test_the_quality_check_covers_one_whole_day_that_has_ended(tmp_path):
    arguments = arguments_of(DEPLOY / "booktape-quality@.service", tmp_path)
    start, end = (date.fromisoformat(arguments[arguments.index(flag) + 1]) for flag in ("--start", "--end"))
    assert start + timedelta(days=1) == end <= datetime.now(UTC).date()
    assert arguments[-2:] == ["--min-coverage", "99"]


@needs("systemd-analyze")
def test_the_recorder_its_build_worker_and_arrow_run_under_the_units_filters(root):
    forbidden = "import socket; socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM)"
    assert "not supported" in run(*confined(RECORDER), sys.executable, "-S", "-c", forbidden, code=1)

    exchange = simulated("AAA", interval=0.1)
    with in_background(exchange.running()):
        by_name = exchange.ws_url.replace("127.0.0.1", "localhost")
        config = write_config(root, feed(exchange, "AAA", ws_url=by_name), segment="2s")
        command = [*confined(RECORDER), *BOOKTAPE, "record", "--config", config, "--health", str(free_port())]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as recorder:
            try:
                # Until the recorder stops, only its worker builds.
                wait_until(lambda: any(root.glob("book/*/*/*/*.parquet")) or recorder.poll() is not None)
            finally:
                recorder.terminate()
            log = recorder.communicate(timeout=90)[1].decode()
    assert recorder.returncode == 0, log
    assert '"error"' not in log
    assert "snapshot" in pq.read_table(root / "book")["kind"].to_pylist()


def test_installing_again_keeps_the_config(tmp_path):
    def install(*arguments, code=0):
        return run(DEPLOY / "install.sh", *arguments, code=code, env=os.environ | {"DESTDIR": str(tmp_path)})

    install("tokyo")
    units, settings = tmp_path / "etc/systemd/system", tmp_path / "etc/booktape"
    assert {path.name for path in units.iterdir()} == {unit.name for unit in SERVICES + TIMERS}
    modes = {path.name: path.stat().st_mode & 0o777 for path in settings.iterdir()}
    assert modes == {"tokyo.toml": 0o640, "tokyo.env": 0o600, "tokyo.credentials": 0o700}
    (settings / "tokyo.toml").write_text("mine")
    install("tokyo")
    assert (settings / "tokyo.toml").read_text() == "mine"
    assert "cannot be a name" in install("../etc", code=2)


@needs("shellcheck")
def test_the_scripts_are_sound():
    run("shellcheck", DEPLOY / "install.sh", PROJECT / ".ci/test-systemd")


@needs("promtool")
def test_alerts_fire_when_they_should_and_not_otherwise():
    run("promtool", "test", "rules", PROJECT / "tests/deploy/alerts_test.yml")


def test_alerts_and_docs_name_the_metrics_that_are_exported(rig):
    rig.exchange.spoil("AAA", "truncate")
    rig.advance("AAA")
    rig.call(rig.exchange.publish, "trade:BBB", "not JSON")
    wait_until(lambda: any(key[0] == "booktape_stray_frames_total" for key in rig.metrics()))
    # Declared even where the file system has no number to give.
    exported = {key[0] for key in rig.metrics() if key[0].startswith("booktape_")}
    exported |= set(re.findall(r"TYPE (booktape_disk_free_inodes)", rig.get("/metrics").text))

    def named(path):
        return set(re.findall(r"booktape_[a-z_]+", path.read_text()))

    assert set() < named(DEPLOY / "alerts.yml") <= exported
    assert named(PROJECT / "docs/reference/metrics.md") == exported
    if shutil.which("promtool"):
        run("promtool", "check", "metrics", input=rig.get("/metrics").text)
