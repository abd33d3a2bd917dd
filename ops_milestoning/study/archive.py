"""The records of one run, wherever they are kept."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ..errors import MilestoningError
from .header import STUDY, Header, Record
from .records import Fault, Plan, Summary, Task

Arrays = dict[str, np.ndarray]
R = TypeVar("R", bound=Record)
T = TypeVar("T", bound=Task)
# Up to this many bytes of arrays stay in memory, since every stage of a run is planned from all
# the arrays so far.
_CACHED_BYTES = 100_000_000


class Entry(NamedTuple):
    """The unit of storage: a record and its two-dimensional arrays."""

    record: Record
    arrays: Arrays


class Store(Protocol):
    """A place that holds records and their arrays, such as an OPS file or its journal."""

    def records(self) -> dict[str, Record]:
        """Return all the records, by key."""

    def array(self, key: str, name: str) -> np.ndarray:
        """Read the array ``name`` of the record ``key``."""


class Archive:
    """The records of one run, read from one store or from a file and its journal.

    If two stores hold the same key, the first one counts. ``name`` is the file's, for messages.
    """

    def __init__(self, name: str, stores: Sequence[Store]) -> None:
        self.name = name
        self.records: dict[str, Record] = {}
        self._store_of: dict[str, Store] = {}
        self._cache: dict[tuple[str, str], np.ndarray] = {}
        self._free_bytes = _CACHED_BYTES
        self._header_key = STUDY
        for store in stores:
            for key, record in store.records().items():
                if key not in self.records:
                    self.note(record, store)
                elif (
                    isinstance(record, Header) and record.identity != self.get(Header, key).identity
                ):
                    raise MilestoningError(
                        f"{name}.journal belongs to a different study than {name}, so their "
                        "samples cannot be joined: move the journal away"
                    )

    def get(self, kind: type[R], key: str) -> R:
        """Return the record ``key``, which the caller knows to be of this kind."""
        record = self.records[key]
        assert isinstance(record, kind)
        return record

    @property
    def header(self) -> Header:
        """The record that describes the study and the run; the latest, if there are several."""
        return self.get(Header, self._header_key)

    def note(self, record: Record, store: Store) -> None:
        """Learn of a record that was just added to a store."""
        self.records[record.key] = record
        self._store_of[record.key] = store
        if isinstance(record, Header):
            self._header_key = max(self._header_key, record.key)

    def array(self, key: str, name: str) -> np.ndarray:
        """Return a record's array. It is shared with other callers, and must not be changed."""
        if (key, name) in self._cache:
            return self._cache[key, name]
        array = self._store_of[key].array(key, name)
        if array.nbytes < self._free_bytes:
            self._cache[key, name] = array
            self._free_bytes -= array.nbytes
        return array

    def of_kind(self, kind: type[R]) -> list[R]:
        """Return the records of one kind, sorted by key so that workers' timing has no effect."""
        found = [record for record in self.records.values() if isinstance(record, kind)]
        return sorted(found, key=lambda record: record.key)

    def latest(self, kind: type[T]) -> list[T]:
        """Return the batches of one kind, without paused ones that have since been resumed."""
        batches = self.of_kind(kind)
        replaced = {batch.resumes for batch in batches}
        return [batch for batch in batches if batch.key not in replaced]

    def with_data(self, kind: type[T]) -> list[T]:
        """Return the batches of one kind that can be analysed, each in its latest version."""
        return [batch for batch in self.latest(kind) if batch.has_data]

    @property
    def unfinished_tasks(self) -> list[Task]:
        """The tasks that were planned and have no result yet, each as it is to be tried next."""
        planned = [task for plan in self.of_kind(Plan) for task in plan.tasks]
        retries = {fault.retry.key: fault.retry for fault in self.of_kind(Fault)}
        return [retries.get(task.key, task) for task in planned if task.key not in self.records]

    @property
    def summaries(self) -> list[Summary]:
        """The estimates of an iterated run: one for the first pass, and one for each iteration."""
        return [plan.summary for plan in self.of_kind(Plan) if plan.summary]

    @property
    def force_evaluations(self) -> int:
        """The cost of all finished batches, whether they are analysed or not, and of faults."""
        return sum(work.cost for work in self.records.values() if isinstance(work, Task | Fault))
