"""Writing a study so that a kill at any moment loses only the batches in flight.

SQLite commits each batch whole. HDF5 cannot promise that, so the batches of a netCDF file
go to a journal beside it, and at the end into a copy that replaces the file in one step.
"""

import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import netCDF4

from ..errors import MilestoningError
from ..hints import Storage
from ..study.archive import Archive, Entry
from ..study.codec import differences
from ..study.records import STUDY, Header
from .faults import cannot_write
from .locking import exclusive
from .netcdf_store import NetcdfStore
from .reading import SUFFIXES, is_netcdf, is_open_storage, journal_of, open_main, path_of
from .sqlite_store import PackedEntry, SqliteStore


class Writer:
    def __init__(self, archive: Archive, store: SqliteStore) -> None:
        self.archive, self._store = archive, store

    def add(self, *entries: Entry | PackedEntry) -> None:
        self._store.add(*entries)
        for entry in entries:
            self.archive.note(entry.record, self._store)


def check_target(target: Any) -> None:
    path = path_of(target)
    if is_open_storage(target):
        if target.mode == "r" or (isinstance(target, netCDF4.Dataset) and not target.isopen()):
            raise MilestoningError(f"the storage {path} must be open for writing")
    elif path.suffix.lower() not in SUFFIXES:
        raise MilestoningError(f"the output {path} must end in .nc or .db")
    elif not path.parent.is_dir():
        raise MilestoningError(f"the folder {path.parent} for the output does not exist")


def check_same_study(archive: Archive, header: Header) -> None:
    if STUDY not in archive.records:
        raise MilestoningError(
            f"{archive.name} exists and holds no milestoning run: choose another output file"
        )
    for stored, wanted in zip(archive.header.identity, header.identity, strict=True):
        if changed := differences(stored, wanted):
            raise MilestoningError(
                f"{archive.name} holds a different study; they differ in: {changed}. "
                "Choose another output file"
            )


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """A scratch name whose file takes the place of ``path`` only once it is whole."""
    scratch = path.with_name(path.name + ".partial")
    for stale in (scratch, scratch.with_name(scratch.name + "-journal")):
        stale.unlink(missing_ok=True)
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except (OSError, RuntimeError) as error:
        raise cannot_write(str(path), error) from error
    finally:
        scratch.unlink(missing_ok=True)


def _save_objects(storage: Any, objects: Sequence[object]) -> None:
    try:
        for thing in objects:
            storage.save(thing)
    except (RuntimeWarning, RuntimeError, ValueError, TypeError) as error:
        if str(error).startswith("NetCDF"):  # the disk's fault, and not the object's
            raise
        cause = " ".join(str(error).split())
        cause = cause if len(cause) < 400 else f"{cause[:100]} ... {cause[-250:]}"
        raise MilestoningError(f"OPS cannot store this study: {cause}") from error
    storage.sync_all()


def _create(path: Path, objects: Sequence[object], first: Sequence[Entry]) -> None:
    import openpathsampling as paths

    with _replacing(path) as scratch:
        if is_netcdf(path):
            storage = paths.Storage(str(scratch), "w")
        else:
            from openpathsampling.experimental import storage as simstore

            storage = simstore.Storage(str(scratch), "w")
        try:
            _save_objects(storage, objects)
            storage.tags["initial_snapshot"] = objects[0]
            if is_netcdf(path):
                NetcdfStore(storage, str(path)).extend(first)
        finally:
            storage.close()
        if not is_netcdf(path):
            store = SqliteStore(scratch)
            store.add(*first)
            store.close()


def _fold_journal(target: Any, journal: SqliteStore, known: set[str]) -> None:
    path, new = path_of(target), sorted(journal.records().keys() - known)
    if new and is_open_storage(target):
        NetcdfStore(target, str(path)).extend(map(journal.entry, new))
    elif new:
        with _replacing(path.resolve()) as scratch:
            shutil.copy(path, scratch)
            with netCDF4.Dataset(scratch, "a") as dataset:
                NetcdfStore(dataset, str(path)).extend(map(journal.entry, new))
    journal.close()
    journal_of(path).unlink()


@contextmanager
def open_writer(
    target: Storage, header: Header, objects: Sequence[object], first: Callable[[], list[Entry]]
) -> Iterator[Writer]:
    """Continue a study, or start one with ``objects`` (the snapshot first) and ``first()``."""
    path = path_of(target)
    with exclusive(path.resolve()), ExitStack() as stack:
        has_journal = is_netcdf(target) and journal_of(path).exists()
        if has_journal:
            journal = SqliteStore(journal_of(path))
            stack.callback(journal.close)
            if journal.records():
                check_same_study(Archive(journal.name, [journal]), header)
        if not is_open_storage(target) and not path.exists():
            _create(path, objects, first())
        main = open_main(target, stack, writes=True)
        if is_open_storage(target) and not main.records():
            _save_objects(target, objects)
            main.extend(first()) if isinstance(main, NetcdfStore) else main.add(*first())
        check_same_study(Archive(str(path), [main]), header)
        if isinstance(main, SqliteStore):
            yield Writer(Archive(str(path), [main]), main)
            return
        if not has_journal:
            journal = SqliteStore(journal_of(path), create=True)
            stack.callback(journal.close)
        if not journal.records():
            journal.add(main.entry(STUDY))
        try:
            yield Writer(Archive(str(path), [main, journal]), journal)
        except BaseException:
            # The first error is the one to report; the journal keeps the batches either way.
            with suppress(MilestoningError):
                _fold_journal(target, journal, set(main.records()))
            raise
        _fold_journal(target, journal, set(main.records()))
