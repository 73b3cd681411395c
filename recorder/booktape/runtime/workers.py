"""Runs tasks in this process, on a pool of local ones, or on a Dask cluster."""

import multiprocessing
import os
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, closing, suppress
from importlib.metadata import version
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Self

import structlog

from booktape.runtime import logs
from booktape.runtime.progress import progress
from booktape.runtime.startup import load_arrow_without_pandas
from booktape_storage.errors import BooktapeError, UsageError
from booktape_storage.tasks import R, Task

log = structlog.get_logger()

_WORTH_A_POOL = 4.0
"""Seconds of work. A process takes about one to start."""
_POOL_ATTEMPTS = 3
_CONNECT_TIMEOUT = 10


class Workers:
    """A `Runner`, for use in a `with`. It starts or connects to nothing until there is work."""

    def __init__(
        self,
        jobs: int | None = None,
        scheduler: str | None = None,
        *,
        folders: Iterable[object] = (),
        bar: bool = True,
    ) -> None:
        """`folders` are the places that tasks use. A cluster's workers must see the local ones too."""
        if jobs is not None and scheduler is not None:
            raise UsageError("Give --jobs for local processes or --scheduler for a cluster, not both.")
        self._jobs, self._scheduler, self._bar = jobs, scheduler, bar
        self._folders = [os.path.abspath(str(place)) for place in folders if "://" not in str(place)]  # noqa: PTH100
        self._pool: ProcessPoolExecutor | None = None
        self._client: Any = None
        self._seconds = 0.0
        self._resources = ExitStack()
        if scheduler is not None:
            _vet_address(scheduler)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._release()

    def run(self, what: str, tasks: Sequence[Task[R]]) -> Iterator[R]:
        """Each task's result, in the order of `tasks`. An exception in a task is raised in its turn."""
        total = sum(task.seconds for task in tasks)
        self._seconds += total
        results: Iterator[R]
        if tasks and self._scheduler is not None:
            results = self._on_cluster(tasks)
        elif len(tasks) > 1 and self._size() > 1 and (self._jobs or self._seconds >= _WORTH_A_POOL):
            results = self._on_pool(tasks)
        else:
            results = (task.run() for task in tasks)
        with progress(what, total, bar=self._bar) as advance:
            for result, task in zip(results, tasks, strict=True):
                advance(task.seconds)
                yield result

    def _size(self) -> int:
        usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return self._jobs or usable or 1

    def _release(self) -> None:
        self._resources.close()
        self._pool = self._client = None

    def _on_pool(self, tasks: Sequence[Task[R]]) -> Iterator[R]:
        done = 0
        for _ in range(_POOL_ATTEMPTS):
            pool = self._pool = self._pool or self._start_pool()
            futures = []
            try:
                futures = [pool.submit(task.run) for task in tasks[done:]][::-1]
                while futures:
                    yield futures.pop().result()
                    done += 1
                return
            except BrokenProcessPool:
                log.warning("a worker process died; its work is being done again")
                self._release()
            finally:
                for future in futures:
                    future.cancel()
        raise BooktapeError(
            "Worker processes keep dying, most likely for lack of memory. Try again with fewer --jobs."
        )

    def _start_pool(self) -> ProcessPoolExecutor:
        context = multiprocessing.get_context("spawn")
        far_end, lifeline = context.Pipe(duplex=False)
        # Workers are ended without notice, so their temporary files are ours to remove.
        temporary = tempfile.TemporaryDirectory(prefix="booktape-", ignore_cleanup_errors=True)
        settings = far_end, logs.level(), self._resources.enter_context(temporary)
        pool = ProcessPoolExecutor(self._size(), context, _start_worker, settings)
        for resource in (closing(far_end), pool, closing(lifeline)):
            self._resources.enter_context(resource)
        return pool

    def _on_cluster(self, tasks: Sequence[Task[R]]) -> Iterator[R]:
        distributed = _import_distributed()
        client = self._client = self._client or self._connect()
        futures = client.map(_call, tasks, pure=False, key="booktape")[::-1]
        try:
            while futures:
                yield futures.pop().result()
        except distributed.KilledWorker as error:
            raise BooktapeError(
                f"A task killed several Dask workers, most likely for lack of memory: {error}"
            ) from None
        except (distributed.CancelledError, distributed.comm.CommClosedError) as error:
            raise BooktapeError(
                f"Lost the Dask scheduler at {self._scheduler} ({error}). Run the command again to resume."
            ) from None

    def _connect(self) -> Any:
        try:
            client = _import_distributed().Client(
                self._scheduler, timeout=_CONNECT_TIMEOUT, set_as_default=False
            )
        except OSError as error:
            raise BooktapeError(
                f"Cannot reach a Dask scheduler at {self._scheduler}: {error}. Is `dask scheduler` running?"
            ) from None
        self._resources.enter_context(client)
        ours, folders = version("booktape"), [folder for folder in self._folders if Path(folder).exists()]
        try:
            objections = client.run(_objection, ours, folders)
        except ImportError as error:
            raise BooktapeError(f"Install booktape {ours} on every Dask worker: {error}.") from None
        if not objections:
            log.warning("the Dask cluster has no workers yet; waiting for some")
        for address, objection in objections.items():
            if objection:
                raise BooktapeError(f"The Dask worker at {address} {objection}.")
        return client


def _import_distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise UsageError("--scheduler needs Dask. Install it with: pip install 'booktape[dask]'") from None
    return distributed


def _vet_address(address: str) -> None:
    addressing = _import_distributed().comm.addressing
    try:
        addressing.get_address_host_port(address)
    except ValueError as error:
        raise UsageError(
            f"{address!r} is not a scheduler's address ({error}). Write it like tcp://10.0.0.5:8786."
        ) from None


def _call(task: Task[R]) -> R:
    return task.run()


def _objection(wanted: str, folders: list[str]) -> str | None:
    if (found := version("booktape")) != wanted:
        return f"has booktape {found}. Install {wanted} there, so that all workers write the same files"
    for folder in folders:
        if not Path(folder).exists():
            return f"does not see {folder}. Mount it at the same path on every worker"
    return None


def _start_worker(lifeline: Connection, log_level: str, temporary: str) -> None:
    def end_with_parent() -> None:
        with suppress(EOFError):
            lifeline.recv()
        os._exit(0)

    # The pipe closes when the command is done, interrupted or killed, so no worker outlives it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    tempfile.tempdir = temporary
    logs.configure(log_level)
    load_arrow_without_pandas()
