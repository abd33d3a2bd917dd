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
from ..study.header import STUDY, Header
from .faults import cannot_write
from .locking import exclusive
from .netcdf_store import NetcdfStore
from .reading import SUFFIXES, is_netcdf, is_open_storage, journal_of, open_main, path_of
from .simstore import open_simstore
from .sqlite_store import PackedEntry, SqliteStore

# OPS may quote a whole object in an error. Of a long message, only the two ends are shown.
_MAX_CAUSE_LENGTH = 400
_CAUSE_HEAD_LENGTH = 100
_CAUSE_TAIL_LENGTH = 250


class Writer:
    """A writer stores new batches, and keeps its ``archive`` up to date for the planner."""

    def __init__(self, archive: Archive, store: SqliteStore) -> None:
        self.archive = archive
        self._store = store

    def add(self, *entries: Entry | PackedEntry) -> None:
        """Store the entries in one transaction, and then make them visible in the archive."""
        self._store.add(*entries)
        for entry in entries:
            self.archive.note(entry.record, self._store)


def check_target(target: Any) -> None:
    """Refuse an output file or storage that cannot be written, before any work is spent."""
    path = path_of(target)
    if is_open_storage(target):
        if target.mode == "r" or (isinstance(target, netCDF4.Dataset) and not target.isopen()):
            raise MilestoningError(f"the storage {path} must be open for writing")
    elif path.suffix.lower() not in SUFFIXES:
        raise MilestoningError(f"the output {path} must end in .nc or .db")
    elif not path.parent.is_dir():
        raise MilestoningError(f"the folder {path.parent} for the output does not exist")


def check_same_study(archive: Archive, header: Header) -> None:
    """Refuse to add to a file unless it holds the study that ``header`` describes."""
    if STUDY not in archive.records:
        raise MilestoningError(
            f"{archive.name} exists and holds no milestoning run: choose another output file"
        )
    for stored, wanted in zip(archive.get(Header, STUDY).identity, header.identity, strict=True):
        changed = differences(stored, wanted)
        if changed:
            raise MilestoningError(
                f"{archive.name} holds a different study; they differ in: {changed}. "
                "Choose another output file"
            )


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path to write, which replaces ``path`` in one step once it is whole."""
    scratch = path.with_name(path.name + ".partial")
    # A killed run may have left a scratch file, and SQLite's rollback journal for it.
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
    """Save objects through OPS, and turn its refusal of one into a readable message."""
    try:
        for thing in objects:
            storage.save(thing)
    except (RuntimeWarning, RuntimeError, ValueError, TypeError) as error:
        if str(error).startswith("NetCDF"):  # the disk's fault, and not the object's
            raise
        cause = " ".join(str(error).split())
        if len(cause) >= _MAX_CAUSE_LENGTH:
            cause = f"{cause[:_CAUSE_HEAD_LENGTH]} ... {cause[-_CAUSE_TAIL_LENGTH:]}"
        raise MilestoningError(f"OPS cannot store this study: {cause}") from error
    storage.sync_all()


def _create(path: Path, objects: Sequence[object], first: Sequence[Entry]) -> None:
    """Create an OPS file with these objects and first entries, whole or not at all."""
    import openpathsampling as paths

    with _replacing(path) as scratch:
        if is_netcdf(path):
            storage = paths.Storage(str(scratch), "w")
        else:
            storage = open_simstore(scratch, "w")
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


def _move_journal_into_file(target: Any, journal: SqliteStore, main: NetcdfStore) -> None:
    """Add the journal's new records to the netCDF file, and then delete the journal."""
    path = path_of(target)
    known_keys = main.records().keys()
    new_keys = sorted(journal.records().keys() - known_keys)
    new_entries = map(journal.entry, new_keys)  # lazily, so that one at a time is in memory
    if new_keys and is_open_storage(target):
        NetcdfStore(target, str(path)).extend(new_entries)
    elif new_keys:
        with _replacing(path.resolve()) as scratch:
            shutil.copy(path, scratch)
            with netCDF4.Dataset(scratch, "a") as dataset:
                NetcdfStore(dataset, str(path)).extend(new_entries)
    journal.close()
    journal_of(path).unlink()


def _open_leftover_journal(target: Storage, header: Header, stack: ExitStack) -> SqliteStore | None:
    """Open the journal that an interrupted run of this study has left, if there is one."""
    journal_path = journal_of(path_of(target))
    if not is_netcdf(target) or not journal_path.exists():
        return None
    journal = SqliteStore(journal_path)
    stack.callback(journal.close)
    if journal.records():
        check_same_study(Archive(journal.name, [journal]), header)
    return journal


def _open_or_start(
    target: Storage, objects: Sequence[object], first: Callable[[], list[Entry]], stack: ExitStack
) -> NetcdfStore | SqliteStore:
    """Open the file's own store, and start the study there if the file or storage is new."""
    path = path_of(target)
    if not is_open_storage(target) and not path.exists():
        _create(path, objects, first())
    main = open_main(target, stack, writes=True)
    if is_open_storage(target) and not main.records():
        _save_objects(target, objects)
        if isinstance(main, NetcdfStore):
            main.extend(first())
        else:
            main.add(*first())
    return main


@contextmanager
def open_writer(
    target: Storage, header: Header, objects: Sequence[object], first: Callable[[], list[Entry]]
) -> Iterator[Writer]:
    """Lock a file and yield a writer that continues its study, or starts the study in it.

    Parameters
    ----------
    target
        A file name, or an OPS storage that is open for writing.
    header
        The study to write. A file that holds another is refused.
    objects
        The OPS objects to save in a new file, beginning with the initial snapshot.
    first
        A function that gives the first entries of a new file. It is called only if they are needed.
    """
    path = path_of(target)
    with exclusive(path.resolve()), ExitStack() as stack:
        journal = _open_leftover_journal(target, header, stack)
        main = _open_or_start(target, objects, first, stack)
        check_same_study(Archive(str(path), [main]), header)
        if isinstance(main, SqliteStore):
            yield Writer(Archive(str(path), [main]), main)
            return
        if journal is None:
            journal = SqliteStore(journal_of(path), create=True)
            stack.callback(journal.close)
        if not journal.records():  # the header tells a later run whose journal this is
            journal.add(main.entry(STUDY))
        try:
            yield Writer(Archive(str(path), [main, journal]), journal)
        except BaseException:
            # The first error is the one to report; the journal keeps the batches either way.
            with suppress(MilestoningError):
                _move_journal_into_file(target, journal, main)
            raise
        _move_journal_into_file(target, journal, main)
