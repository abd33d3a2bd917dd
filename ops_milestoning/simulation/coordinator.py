"""Running the tasks of stored plans, each as soon as what it starts from is stored."""

import functools
import logging
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from typing import Any

import numpy as np

from ..errors import MilestoningError
from ..storage.sqlite_store import PackedEntry
from ..storage.writing import Writer
from ..study.archive import Archive, Arrays
from ..study.records import Plan, Restart, Task
from .workers import Bundle, Pool

logger = logging.getLogger(__name__)
_TRIES, _CACHED_ARRAYS = 4, 64


class _InputReader:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        # The tasks of one plan share its table, and the batches that it names.
        self._array = functools.lru_cache(_CACHED_ARRAYS)(archive.array)

    def _listed_states(self, task: Task, rows: slice, table: str, name: str) -> Arrays:
        """States that the task's plan lists by batch and row, and the rest of those rows."""
        listed = self._array(task.plan, table)[rows]
        keys, order = (
            self._archive.get(Plan, task.plan).batches,
            np.argsort(listed[:, 0], kind="stable"),
        )
        runs = np.split(listed[order], np.flatnonzero(np.diff(listed[order, 0])) + 1)
        states = np.concatenate([self._array(keys[run[0, 0]], name)[run[:, 1]] for run in runs])
        return {name: states[np.argsort(order)], "parents": listed[:, 2:]}

    def read(self, task: Task) -> Arrays:
        rows = slice(*task.rows) if task.rows else slice(None)
        if task.source is not None:
            return {name: self._archive.array(task.source, name)[rows] for name in task.arrays}
        names = ("picks", "hits") if isinstance(task, Restart) else ("choices", "frames")
        return self._listed_states(task, rows, *names)


def _submit(pool: Pool, work: Bundle) -> Future[Any]:
    try:
        return pool.submit(work)
    except BrokenExecutor as error:  # a worker died just now
        lost: Future[Any] = Future()
        lost.set_exception(error)
        return lost


def _was_lost(error: BaseException) -> bool:
    """Dask's kinds are known by name, since Dask is optional."""
    names = {kind.__name__ for kind in type(error).__mro__}
    return bool(names & {"BrokenExecutor", "KilledWorker", "CancelledError"})


def _count_loss(losses: Counter[str], bundle: list[Task], error: BaseException) -> None:
    for task in bundle:
        losses[task.key] += 1
        if losses[task.key] == _TRIES:
            raise MilestoningError(
                f"workers died or were cancelled {_TRIES} times on batch {task.key}; check their "
                "memory and time limit. Finished batches are kept: run the same command again"
            ) from error
        logger.warning("A worker died or was cancelled; batch %s is run again.", task.key)


def run_tasks(writer: Writer, pool: Pool, tasks: list[Task], done: Callable[[Task], None]) -> None:
    """A task that is lost with its worker is run again as it was, with the same random stream."""
    archive, ready, blocked = writer.archive, deque[Task](), defaultdict[str, list[Task]](list)
    for task in tasks:
        source = task.source
        (ready if source is None or source in archive.records else blocked[source]).append(task)
    flying: dict[Future[Any], list[Task]] = {}
    losses, inputs = Counter[str](), _InputReader(archive)
    slots, asked, fitting = 0, -np.inf, 4 if pool.bundle_seconds else 1
    try:
        while ready or flying:
            if time.monotonic() > asked + 2:
                slots, asked = pool.slots(), time.monotonic()
            while ready and len(flying) < slots:
                # Bundles shrink as the work runs out, so that no worker is left idle.
                size = max(min(fitting, len(ready) // slots), 1)
                bundle = [ready.popleft() for _ in range(size)]
                flying[_submit(pool, [(task, inputs.read(task)) for task in bundle])] = bundle
            wait(flying, timeout=2, return_when=FIRST_COMPLETED)
            # `wait` overlooks a cancelled future until its executor has had a look at it.
            for future in [future for future in flying if future.done()]:
                bundle = flying.pop(future)
                error = CancelledError() if future.cancelled() else future.exception()
                entries: list[PackedEntry] = []
                if error is not None and _was_lost(error):
                    _count_loss(losses, bundle, error)
                    fitting = 1
                else:
                    entries, seconds = pool.collect(future.result())
                    fitting = int(len(entries) * pool.bundle_seconds / max(seconds, 1e-3))
                ready.extendleft(reversed(bundle[len(entries) :]))
                writer.add(*entries)
                for record, _ in entries:
                    ready.extend(blocked.pop(record.key, ()))
                    done(archive.get(Task, record.key))
    finally:
        for future in flying:
            future.cancel()
