"""Reading what is still whole in a damaged file, which is never changed."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np

from ..study.archive import Archive
from ..study.header import STUDY, Record
from ..study.records import Origins, Passages, Stretch, Task
from .faults import DamagedFileError
from .netcdf_store import NetcdfStore, open_dataset
from .reading import is_netcdf, journal_of
from .sqlite_store import SqliteStore


class _WholeRecords:
    """This store holds those records of another that can be read, with all their arrays."""

    def __init__(self, store: NetcdfStore | SqliteStore) -> None:
        self._store = store
        self._records: dict[str, Record] = {}
        for key in store.readable_keys():
            with suppress(DamagedFileError):
                self._records[key] = store.entry(key).record

    def records(self) -> dict[str, Record]:
        return self._records

    def array(self, key: str, name: str) -> np.ndarray:
        return self._store.array(key, name)


def _needs(task: Task) -> list[str | None]:
    """Return the keys of the records without which a batch would be misread."""
    needed = [task.resumes]  # Across a gap, two versions of one batch would both count.
    if isinstance(task, Stretch) and not task.fresh:
        needed.append(task.source)  # A trajectory would be joined across its missing piece.
    if isinstance(task, Passages | Origins):
        needed.append(task.plan)  # Only the plan tells whether it belongs to the burn-in.
    return needed


def _drop_dependants(archive: Archive) -> None:
    """Forget the batches that need a lost record. In the order of keys, each follows its needs."""
    for task in archive.of_kind(Task):
        if any(key and key not in archive.records for key in _needs(task)):
            del archive.records[task.key]


def _open_sqlite(path: Path, stack: ExitStack) -> SqliteStore:
    store = SqliteStore(path, writes=False)
    stack.callback(store.close)
    return store


def _open_stores(path: Path, stack: ExitStack) -> list[NetcdfStore | SqliteStore]:
    """Open the file and any journal, leaving out one that cannot be opened at all."""
    if not is_netcdf(path):
        return [_open_sqlite(path, stack)]
    stores: list[NetcdfStore | SqliteStore] = []
    with suppress(DamagedFileError):
        dataset = stack.enter_context(open_dataset(path, despite_damage=True))
        stores.append(NetcdfStore(dataset, str(path), despite_damage=True))
    if journal_of(path).exists():
        stores.append(_open_sqlite(journal_of(path), stack))
    return stores


class Salvage:
    """This source of a study holds the whole records of a file in which ``damage`` was found."""

    def __init__(self, path: Path, damage: DamagedFileError) -> None:
        self._path = path
        self._damage = damage
        # This is known once the archive has been opened.
        self.whole_batches = 0

    @contextmanager
    def open_archive(self) -> Iterator[Archive]:
        """Open the whole records. Without the study's header none can be understood."""
        with ExitStack() as stack:
            stores = _open_stores(self._path, stack)
            archive = Archive(str(self._path), list(map(_WholeRecords, stores)))
            if STUDY not in archive.records:
                raise self._damage
            _drop_dependants(archive)
            self.whole_batches = len(archive.of_kind(Task))
            yield archive
