"""A record is the unit of storage: a key, a little JSON and some two-dimensional arrays.

docs/files.md lists the records. A change that an older reader would misread needs a new
`FORMAT_VERSION`.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..errors import MilestoningError

FORMAT_VERSION = 1
STUDY = "study"
# The field of a move's details that holds its raw results.
STEP_FIELD = "milestoning"

Meta = dict[str, Any]


class Record(NamedTuple):
    key: str
    meta: Meta
    arrays: dict[str, np.ndarray]


class Store(Protocol):
    def metas(self) -> dict[str, Meta]: ...

    def array(self, key: str, name: str) -> np.ndarray: ...

    def record(self, key: str) -> Record: ...


def check_version(version: Any, name: str) -> None:
    if int(version) > FORMAT_VERSION:
        raise MilestoningError(
            f"{name} has format version {version}, but this ops_milestoning reads up to "
            f"{FORMAT_VERSION}: upgrade it"
        )


def damaged(name: str, error: BaseException) -> MilestoningError:
    cause = getattr(error, "strerror", None) or error
    return MilestoningError(f"{name} is truncated, damaged or not an OPS storage file ({cause})")


class Archive:
    """The records of one study, read from one store or from a file and its journal."""

    def __init__(self, name: str, stores: Sequence[Store]) -> None:
        self.name = name
        self.metas: dict[str, Meta] = {}
        self._store_of: dict[str, Store] = {}
        for store in stores:
            for key, meta in store.metas().items():
                if key == STUDY and STUDY in self.metas and not _same_run(meta, self.header):
                    raise MilestoningError(
                        f"{name}.journal belongs to a different study than {name}: move it away"
                    )
                self.metas.setdefault(key, meta)
                self._store_of.setdefault(key, store)

    @property
    def header(self) -> Meta:
        return self.metas[STUDY]

    def note(self, key: str, meta: Meta, store: Store) -> None:
        """Learn of a record that was just added to a store."""
        self.metas[key], self._store_of[key] = meta, store

    def array(self, key: str, name: str) -> np.ndarray:
        return self._store_of[key].array(key, name)

    def of_kind(self, kind: str) -> Iterator[tuple[str, Meta]]:
        """In key order, so that no result depends on which worker finished first."""
        found = [(key, meta) for key, meta in self.metas.items() if meta["kind"] == kind]
        return iter(sorted(found, key=lambda item: item[0]))

    @property
    def unfinished_tasks(self) -> list[Meta]:
        plans = self.of_kind("plan")
        return [
            task for _, plan in plans for task in plan["tasks"] if task["key"] not in self.metas
        ]

    @property
    def force_evaluations(self) -> int:
        return sum(meta.get("cost", 0) for meta in self.metas.values())


def _same_run(first: Meta, second: Meta) -> bool:
    return all(first[part] == second[part] for part in ("study", "run"))


def differences(first: Meta, second: Meta) -> str:
    """The parts in which two descriptions differ, for a message; empty if they agree."""
    parts = [part for part in {**first, **second} if first.get(part) != second.get(part)]
    shown = [(part, f"{first.get(part)} and {second.get(part)}") for part in parts]
    return ", ".join(
        f"{part} ({values})" if len(values) < 50 and part != "dynamics" else part
        for part, values in shown
    )
