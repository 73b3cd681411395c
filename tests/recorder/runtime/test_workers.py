"""A process pool and a real Dask cluster give what one process gives, though workers die."""

import fcntl
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pytest

from booktape.runtime.workers import Workers
from booktape_storage.errors import BooktapeError
from booktape_storage.schemas import SCHEMAS
from booktape_storage.tasks import Task
from support.captures import MIDNIGHT, SECOND
from support.commands import booktape, wait_until
from support.sites import History, Site, as_json, files_of, recorded


def unbuilt(root):
    for folder in (*SCHEMAS, "manifests"):
        shutil.rmtree(root / folder, ignore_errors=True)
    return root


def test_little_work_starts_no_process():
    with Workers() as workers:
        assert set(workers.run("test", [Task(os.getpid, 0.1)] * 5)) == {os.getpid()}


def test_a_pool_builds_the_same_files(root):
    before = files_of(recorded(root, 40, "1s"), "*")
    assert as_json("build", "--data", unbuilt(root), "--jobs", "2")["segments"] == 5
    assert files_of(root, "*") == before


def test_a_pool_does_a_dead_processs_work_again(tmp_path):
    once = f"mkdir {tmp_path}/died 2>/dev/null && kill -KILL $PPID; echo"
    tasks = [Task(partial(subprocess.getoutput, f"{once} {n}"), 1) for n in range(4)]
    with Workers(2) as workers:
        assert list(workers.run("test", tasks)) == ["0", "1", "2", "3"]
        assert (tmp_path / "died").exists()
        with pytest.raises(ZeroDivisionError):
            list(workers.run("test", [Task(partial(divmod, 1, 0), 1)] * 2))


def test_cluster_options_are_explained(root, monkeypatch):
    recorded(root, 5)
    verify = partial(booktape, "verify", "--data", root, "--scheduler", "tcp://127.0.0.1:1", code=2)
    assert "not both" in verify("--jobs", "2").stderr
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "booktape[dask]" in verify().stderr


@pytest.fixture
def cluster(tmp_path):
    """A scheduler in this process, and two worker processes that have another working directory."""
    distributed = pytest.importorskip("distributed", reason="Dask is not installed; run `make extras`")
    (elsewhere := tmp_path / "workers").mkdir()
    local = distributed.LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        protocol="tcp",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )
    with local, ExitStack() as stack:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address]
        command += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        command += ["--no-nanny", "--nthreads", "1", "--local-directory", str(elsewhere)]
        workers = {}
        for _ in range(2):
            worker = stack.enter_context(subprocess.Popen(command, cwd=elsewhere, stderr=subprocess.DEVNULL))
            stack.callback(worker.kill)
            workers[worker.pid] = worker
        wait_until(lambda: len(local.scheduler.workers) == 2)
        yield local.scheduler_address, workers


def waiting_for_lock(path):
    """The process that is blocked on the file's lock."""
    lines = (line.split() for line in Path("/proc/locks").read_text().splitlines())
    return next((int(w[5]) for w in lines if w[1] == "->" and w[6].endswith(f":{path.stat().st_ino}")), None)


@pytest.mark.skipif(sys.platform != "linux", reason="it finds the busy worker through /proc")
def test_a_cluster_that_loses_a_worker_gives_what_a_local_run_gives(cluster, tmp_path, monkeypatch):
    address, workers = cluster
    monkeypatch.chdir(tmp_path)
    for seed, symbol in enumerate(("AAA-USD", "BBB-USD")):
        history = History(60, symbol=symbol, seed=seed, start=MIDNIGHT - 3 * SECOND)
        Site().hears(history, 0, 20).hears(history, 35, 60).load(tmp_path / "east", "2s")
        Site(SECOND).hears(history, 10, 50).load(tmp_path / "west", "2s")
    built = files_of(tmp_path / "east", "*")
    booktape("build", "--data", unbuilt(Path("east")), "--scheduler", address)
    assert files_of(tmp_path / "east", "*") == built

    # Holding a segment stops one worker in the middle of its task, with some files already published.
    held = sorted(tmp_path.glob("east/journal/*/*.journal"), key=str)[2]
    with ThreadPoolExecutor() as background, held.open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        rebuild = background.submit(
            booktape, "build", "--data", "east", "--out", "there/new", "--scheduler", address
        )
        workers[wait_until(lambda: waiting_for_lock(held))].send_signal(signal.SIGKILL)
    rebuild.result()
    assert [worker.poll() for worker in workers.values()].count(-signal.SIGKILL) == 1
    booktape("build", "--data", "east", "--out", "here/new")

    for place, options in (("here", ()), ("there", ("--scheduler", address))):
        booktape("archive", "east", f"{place}/archive", "--journal", *options)
        booktape("merge", "east", "west", "--out", f"{place}/merged", *options)
        booktape(
            "export", "oxfun:*", "--data", "east", "--format", "tardis", "--out", f"{place}/csv", *options
        )
    assert files_of(tmp_path / "there", "*") == files_of(tmp_path / "here", "*")
    assert as_json("verify", "--data", "east", "--scheduler", address) == as_json("verify", "--data", "east")

    assert "Write it like" in booktape("verify", "--scheduler", "tpc://127.0.0.1:1", code=2).stderr
    monkeypatch.setattr("booktape.runtime.workers.version", lambda name: "0.0.1")
    with Workers(scheduler=address) as runner, pytest.raises(BooktapeError, match=r"Install 0\.0\.1 there"):
        list(runner.run("test", [Task(os.getpid, 1)]))
