"""Settings that make a run quicker, and change no result."""

import gc
import os
import sys
from collections import Counter
from functools import cache
from importlib.metadata import entry_points

import pytest
from xdist.scheduler import LoadFileScheduling

# A process takes seconds to compile hftbacktest, so these go to one worker.
WITH_HFTBACKTEST = (
    "test_docs.py",
    "recorder/exports/test_hftbacktest.py",
    "recorder/exports/test_fusion.py",
    "recorder/tape/test_single_orders.py",
)
# Files that mostly wait alternate with files that compute, so that the cores stay busy.
LONGEST_FILES = [
    *WITH_HFTBACKTEST,
    "recorder/live/test_faults.py",
    "recorder/web/test_explorer_page.py",
    "recorder/pipeline/test_real_captures.py",
    "storage/files/test_s3.py",
    "recorder/tape/test_against_naive.py",
    "recorder/live/test_backfill.py",
    "recorder/segments/test_durability.py",
    "recorder/tape/test_stream.py",
    "recorder/live/test_growth.py",
    "recorder/live/test_process.py",
    "recorder/live/test_delays.py",
    "recorder/runtime/test_workers.py",
    "recorder/daemon/test_doctor.py",
    "recorder/pipeline/test_simulation.py",
    "recorder/live/test_rest_limits.py",
    "recorder/live/test_disk.py",
    "deploy/test_several_days.py",
]


def pytest_configure(config):
    # Or every worker of every run would rewrite the asserts anew.
    sys.dont_write_bytecode = False
    # Or NumPy would start spinning threads in every process.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    # xdist would start the files by their number of tests, and so leave some long ones for last.
    config.option.loadscopereorder = False


class ByFile(LoadFileScheduling):
    def _split_scope(self, nodeid):
        file = super()._split_scope(nodeid)
        return "hftbacktest" if file.removeprefix("tests/") in WITH_HFTBACKTEST else file


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    return ByFile(config, log) if config.option.dist == "loadfile" else None


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if hasattr(config, "workerinput"):
        ranks = {config.rootpath / "tests" / name: rank for rank, name in enumerate(LONGEST_FILES)}
        counts = Counter(item.path for item in items)
        items.sort(key=lambda item: (ranks.get(item.path, len(ranks)), -counts[item.path]))


def pytest_collection_finish():
    """The modules and tests stay to the end, so the collector need not look at them again."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _plug_ins_are_looked_up_once_per_path():
    """A look-up reads every installed package's metadata. A test that installs a plug-in changes the path."""
    look_up = cache(lambda path, **selection: entry_points(**selection))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "booktape.venues.entry_points", lambda **selection: look_up(tuple(sys.path), **selection)
        )
        yield
