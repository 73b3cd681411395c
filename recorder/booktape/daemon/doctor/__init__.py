"""A preflight check: records for a moment into a temporary folder, and says what it found."""

from pathlib import Path
from tempfile import TemporaryDirectory

import uvloop
from msgspec import Struct

from booktape.config.settings import Config
from booktape.daemon.doctor import checks
from booktape.daemon.doctor.estimate import DailyUse, estimate
from booktape.daemon.doctor.trial import run_trial


class DoctorReport(Struct):
    ok: bool
    checks: list[checks.Check]
    channels: dict[str, dict[str, bool]]
    """By market: whether each channel delivered."""
    per_day: DailyUse | None


def examine(config: Config, duration: float) -> DoctorReport:
    with TemporaryDirectory(prefix="booktape-doctor-") as folder:
        trial = uvloop.run(run_trial(config, Path(folder), duration))
        use = estimate(trial, config.segment_length) if trial.heard else None
    found = [
        checks.configuration(config, trial),
        checks.kernel(),
        *checks.globs(trial),
        checks.disk(config, use),
        *checks.venues(trial),
        *checks.starts(trial, config.tuning.refresh_every),
        *checks.channels(trial),
        *checks.clocks(trial),
        *([checks.disk_use(use)] if use else []),
    ]
    return DoctorReport(all(check.result != "failed" for check in found), found, trial.deliveries(), use)
