"""Storage of records in two SQLite tables, inside a SimStore file or a netCDF file's journal."""

import io
import itertools
import json
import os
import sqlite3
import threading
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import MilestoningError
from ..study.archive import Entry
from ..study.codec import check_version, record_from, to_json
from ..study.header import FORMAT_VERSION, STUDY, Record
from .faults import DamagedFileError, as_damage, cannot_write, damaged
from .locking import lacks_locks

_RECORDS = "ops_milestoning_records"
_ARRAYS = "ops_milestoning_arrays"
# How long to wait while another process holds the database's lock.
_LOCK_TIMEOUT_SECONDS = 120
# An array is taken for coordinates if nearly all numbers in its first rows are fractional.
_ROWS_TO_RECOGNISE_COORDINATES = 64
_MIN_FRACTIONAL_SHARE = 0.9
# SQLite takes no value of over 1e9 bytes, so a larger array is stored in pieces. Each piece after
# the first has this mark and its number after the array's name.
_PIECE_BYTES = 500_000_000
_PIECE_MARK = "#"
# Damaged JSON or a damaged array shows by any of these.
_DECODING_ERRORS = (ValueError, LookupError, TypeError, AttributeError, EOFError, zlib.error)
# A damaged table is read no further after this many unreadable rows in a row.
_MOST_BAD_ROWS = 10_000


def _pack(array: np.ndarray) -> bytes:
    """Serialise an array as a zlib stream of ``.npy``, column by column to compress better."""
    buffer = io.BytesIO()
    np.save(buffer, np.asfortranarray(array), allow_pickle=False)
    first_rows = array[:_ROWS_TO_RECOGNISE_COORDINATES]
    are_coordinates = np.count_nonzero(first_rows % 1) > _MIN_FRACTIONAL_SHARE * first_rows.size
    # Coordinates are noise to a compressor; only the checksum is worth its time.
    level = zlib.Z_NO_COMPRESSION if are_coordinates else zlib.Z_BEST_SPEED
    return zlib.compress(buffer.getbuffer(), level)


class PackedEntry(NamedTuple):
    """A packed entry is a record whose arrays are already the bytes that will be stored."""

    record: Record
    arrays: dict[str, bytes]


def pack_entry(entry: Entry | PackedEntry) -> PackedEntry:
    """Serialise an entry's arrays. Workers do this, to spare the one process that writes."""
    if isinstance(entry, PackedEntry):
        return entry
    return PackedEntry(entry.record, {name: _pack(array) for name, array in entry.arrays.items()})


def _pieces(name: str, data: bytes) -> Iterator[tuple[str, memoryview]]:
    """Yield the name and the bytes of each row that holds this packed array."""
    for number, start in enumerate(range(0, len(data), _PIECE_BYTES)):
        piece_name = f"{name}{_PIECE_MARK}{number:04}" if number else name
        yield piece_name, memoryview(data)[start : start + _PIECE_BYTES]


def _connect(path: Path | None, mode: str) -> sqlite3.Connection:
    uri = "file::memory:" if path is None else path.absolute().as_uri()
    # A study in memory keeps its connection, and may be read in another thread than it ran in.
    return sqlite3.connect(
        f"{uri}?mode={mode}", uri=True, timeout=_LOCK_TIMEOUT_SECONDS, check_same_thread=False
    )


def _connect_for_reading(path: Path) -> sqlite3.Connection:
    """Connect read-only, and without locks on a file system that has none.

    A write that was killed leaves a rollback journal. SQLite must undo that write before it can
    read, so only in that case is the connection writable.
    """
    connection = _connect(path, "ro&nolock=1" if lacks_locks(path) else "ro")
    try:
        connection.execute("SELECT count(*) FROM sqlite_master")
    except sqlite3.DatabaseError:
        if Path(f"{path}-journal").exists():
            connection.close()
            if not (os.access(path, os.W_OK) and os.access(path.parent, os.W_OK)):
                raise sqlite3.OperationalError(
                    "a run was killed while it wrote, and undoing that needs write access. Copy "
                    f"it with {path.name}-journal to a folder of your own"
                ) from None
            return _connect(path, "rw")
    return connection


class SqliteStore:
    """This store keeps records and their arrays in an SQLite database.

    Each `add` is one transaction, so a kill or a full disk leaves whole records only.

    Parameters
    ----------
    path
        The database file, or None for a database in memory.
    create
        Whether to create the file if it does not exist.
    writes
        Whether to open the file for writing.
    """

    def __init__(self, path: Path | None, create: bool = False, writes: bool = True) -> None:
        self.name = str(path or "memory")
        self._has_current_version = False
        # Another thread must not see half a transaction.
        self._one_thread = threading.RLock()
        try:
            if writes or path is None:
                self._connection = _connect(path, "rwc" if create else "rw")
            else:
                self._connection = _connect_for_reading(path)
        except sqlite3.Error as error:
            raise MilestoningError(f"cannot open {self.name}: {error}") from error

    def query(self, statement: str, *arguments: str | int) -> list[Any]:
        """Return all rows of an SQL query, and report a failure as a damaged file."""
        with self._one_thread, as_damage(self.name, (sqlite3.Error, UnicodeError)):
            return self._connection.execute(statement, arguments).fetchall()

    def has_table(self, name: str) -> bool:
        """Return whether the database has a table of this name."""
        return bool(self.query("SELECT 1 FROM sqlite_master WHERE name = ?", name))

    def records(self) -> dict[str, Record]:
        """Return all records by key, without reading their arrays."""
        if not self.has_table(_RECORDS):
            return {}
        rows = self.query(f"SELECT key, meta FROM {_RECORDS}")
        # The header comes first, since its version says whether the others can be understood.
        rows.sort(key=lambda row: row[0] != STUDY)
        return {key: self._decode(key, text) for key, text in rows}

    def readable_keys(self) -> list[str]:
        """Return the keys of the records that a damaged file still names, row by row."""
        with suppress(DamagedFileError):  # Otherwise SQLite reads nothing of a truncated file.
            self.query("PRAGMA writable_schema = ON")
        keys = []
        last_good_row = 0
        # No record is ever deleted, so the rows have no gaps.
        for row in itertools.count(1):
            if row > last_good_row + _MOST_BAD_ROWS:
                break
            with suppress(DamagedFileError):
                found = self.query(f"SELECT key FROM {_RECORDS} WHERE rowid = ?", row)
                if not found:
                    break
                keys.append(found[0][0])
                last_good_row = row
        return keys

    def _decode(self, key: str, text: str) -> Record:
        with as_damage(self.name, _DECODING_ERRORS):
            meta = json.loads(text)
            if key == STUDY:
                check_version(meta.get("format_version", FORMAT_VERSION), self.name)
            return record_from(key, meta)

    def _unpack(self, pieces: list[bytes]) -> np.ndarray:
        with as_damage(self.name, _DECODING_ERRORS):
            data = zlib.decompress(b"".join(pieces))
            return np.ascontiguousarray(np.load(io.BytesIO(data), allow_pickle=False))

    def array(self, key: str, name: str) -> np.ndarray:
        """Read one array of the record with this key."""
        last_piece = f"{name}{_PIECE_MARK}9999"
        statement = (
            f"SELECT data FROM {_ARRAYS} WHERE key = ? AND name BETWEEN ? AND ? ORDER BY name"
        )
        return self._unpack([data for (data,) in self.query(statement, key, name, last_piece)])

    def entry(self, key: str) -> Entry:
        """Read the record with this key, and all its arrays."""
        with as_damage(self.name, _DECODING_ERRORS):
            ((meta,),) = self.query(f"SELECT meta FROM {_RECORDS} WHERE key = ?", key)
            rows = self.query(f"SELECT name FROM {_ARRAYS} WHERE key = ? ORDER BY name", key)
            names = [name for (name,) in rows if _PIECE_MARK not in name]
        return Entry(self._decode(key, meta), {name: self.array(key, name) for name in names})

    def _update_format_version(self) -> None:
        """Mark the file with the current format version, since it now holds records of that."""
        for (text,) in self.query(f"SELECT meta FROM {_RECORDS} WHERE key = ?", STUDY):
            meta = json.dumps(json.loads(text) | {"format_version": FORMAT_VERSION})
            self._connection.execute(f"UPDATE {_RECORDS} SET meta = ? WHERE key = ?", (meta, STUDY))
        self._has_current_version = True

    def _insert_array(self, key: str, name: str, data: bytes) -> None:
        for piece in _pieces(name, data):
            self._connection.execute(f"INSERT INTO {_ARRAYS} VALUES (?, ?, ?)", (key, *piece))

    def add(self, *entries: Entry | PackedEntry) -> None:
        """Store the entries in one transaction: either all of them are kept, or none."""
        execute = self._connection.execute
        try:
            with self._one_thread, self._connection:
                execute("BEGIN IMMEDIATE")
                execute(f"CREATE TABLE IF NOT EXISTS {_RECORDS} (key TEXT PRIMARY KEY, meta TEXT)")
                execute(
                    f"CREATE TABLE IF NOT EXISTS {_ARRAYS} "
                    "(key TEXT, name TEXT, data BLOB, PRIMARY KEY (key, name))"
                )
                for record, arrays in map(pack_entry, entries):
                    meta = json.dumps(to_json(record))
                    execute(f"INSERT INTO {_RECORDS} VALUES (?, ?)", (record.key, meta))
                    for name, data in arrays.items():
                        self._insert_array(record.key, name, data)
                if entries and not self._has_current_version:
                    self._update_format_version()
        except sqlite3.OperationalError as error:
            raise cannot_write(self.name, error) from error
        except sqlite3.DatabaseError as error:
            raise damaged(self.name, error) from error

    def close(self) -> None:
        """Close the connection. Everything that was added is on the disk already."""
        self._connection.close()
