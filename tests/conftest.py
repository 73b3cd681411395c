import gc
import inspect
import os
from pathlib import Path

import pytest
import structlog
import uvloop

from support.guard import loopback_only

pytest_plugins = ["support.fixtures", "support.no_skips_in_ci", "support.plug_in", "support.speed"]

MEMORY_FOLDER = "/dev/shm"

# As in a running recorder. The naive readers make millions of objects, and no cycles.
gc.set_threshold(50_000)
loopback_only.install()
# Processes that tests start get the same guard, through sitecustomize.
os.environ["PYTHONPATH"] = str(Path(loopback_only.__file__).parent)
for name in ("BOOKTAPE_DATA", "DISPLAY", "WAYLAND_DISPLAY"):  # With a display, the demo opens a browser.
    os.environ.pop(name, None)
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
for name in [name for name in os.environ if name.lower().endswith("_proxy") or name == "NOTIFY_SOCKET"]:
    del os.environ[name]


def has_room_in_memory():
    """Tests also run the scripts that they write, which a `noexec` mount forbids."""
    if not os.access(MEMORY_FOLDER, os.W_OK):
        return False
    stats = os.statvfs(MEMORY_FOLDER)
    return stats.f_bavail * stats.f_frsize > 8 * 10**9 and not stats.f_flag & os.ST_NOEXEC


# A run syncs tens of thousands of small files, and on a disk even deleting them takes half a minute.
if "TMPDIR" not in os.environ and has_room_in_memory():
    os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", MEMORY_FOLDER)


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """An `async def` test gets an event loop of its own."""
    if not inspect.iscoroutinefunction(test := pyfuncitem.obj):
        return None
    uvloop.run(test(**{name: pyfuncitem.funcargs[name] for name in inspect.signature(test).parameters}))
    return True


@pytest.fixture
def logged():
    """What this process logs during the test, as dicts."""
    structlog.reset_defaults()
    with structlog.testing.capture_logs() as lines:
        yield lines


@pytest.fixture
def root(tmp_path):
    """A data folder that does not exist yet."""
    return tmp_path / "data"
