"""Records in two SQLite tables: inside a SimStore file, or as the journal of a netCDF file."""

import io
import json
import os
import sqlite3
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import MilestoningError
from ..study.archive import Entry
from ..study.codec import check_version, record_from, to_json
from ..study.records import FORMAT_VERSION, STUDY, Record
from .faults import cannot_write, damaged
from .locking import lacks_locks

_RECORDS, _ARRAYS = "ops_milestoning_records", "ops_milestoning_arrays"


def _pack(array: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, np.asfortranarray(array), allow_pickle=False)
    # Coordinates are noise to a compressor; only the checksum is worth its time.
    is_dense = np.count_nonzero(array[:64] % 1) > 0.9 * array[:64].size
    return zlib.compress(buffer.getbuffer(), 0 if is_dense else 1)


class PackedEntry(NamedTuple):
    """An entry whose arrays are already as they will be stored."""

    record: Record
    arrays: dict[str, bytes]


def pack_entry(entry: Entry | PackedEntry) -> PackedEntry:
    if isinstance(entry, PackedEntry):
        return entry
    return PackedEntry(entry.record, {name: _pack(array) for name, array in entry.arrays.items()})


def _connect(path: Path | None, mode: str) -> sqlite3.Connection:
    place = "file::memory:" if path is None else path.absolute().as_uri()
    return sqlite3.connect(f"{place}?mode={mode}", uri=True, timeout=120)


def _reading(path: Path) -> sqlite3.Connection:
    """Read-only; without locks if there are none; and writable only to undo a killed write."""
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
    """Each `add` is one transaction, so a kill or a full disk leaves whole records only."""

    def __init__(self, path: Path | None, create: bool = False, writes: bool = True) -> None:
        self.name = str(path or "memory")
        self._is_current = False
        try:
            if writes or path is None:
                self._connection = _connect(path, "rwc" if create else "rw")
            else:
                self._connection = _reading(path)
        except sqlite3.Error as error:
            raise MilestoningError(f"cannot open {self.name}: {error}") from error

    def query(self, statement: str, *arguments: str) -> list[Any]:
        try:
            return self._connection.execute(statement, arguments).fetchall()
        except sqlite3.Error as error:
            raise damaged(self.name, error) from error

    def has_table(self, name: str) -> bool:
        return bool(self.query("SELECT 1 FROM sqlite_master WHERE name = ?", name))

    def records(self) -> dict[str, Record]:
        if not self.has_table(_RECORDS):
            return {}
        metas = {k: json.loads(text) for k, text in self.query(f"SELECT key, meta FROM {_RECORDS}")}
        if STUDY in metas:
            check_version(metas[STUDY].get("format_version", FORMAT_VERSION), self.name)
        return {key: record_from(key, meta) for key, meta in metas.items()}

    def _unpack(self, data: bytes) -> np.ndarray:
        try:
            array = np.load(io.BytesIO(zlib.decompress(data)), allow_pickle=False)
        except (zlib.error, ValueError) as error:
            raise damaged(self.name, error) from error
        return np.ascontiguousarray(array)

    def array(self, key: str, name: str) -> np.ndarray:
        rows = self.query(f"SELECT data FROM {_ARRAYS} WHERE key = ? AND name = ?", key, name)
        return self._unpack(rows[0][0])

    def entry(self, key: str) -> Entry:
        ((meta,),) = self.query(f"SELECT meta FROM {_RECORDS} WHERE key = ?", key)
        rows = self.query(f"SELECT name, data FROM {_ARRAYS} WHERE key = ?", key)
        return Entry(record_from(key, json.loads(meta)), {n: self._unpack(d) for n, d in rows})

    def _raise_version(self) -> None:
        """An older file is about to hold newer records."""
        for (text,) in self.query(f"SELECT meta FROM {_RECORDS} WHERE key = ?", STUDY):
            meta = json.dumps(json.loads(text) | {"format_version": FORMAT_VERSION})
            self._connection.execute(f"UPDATE {_RECORDS} SET meta = ? WHERE key = ?", (meta, STUDY))
        self._is_current = True

    def add(self, *entries: Entry | PackedEntry) -> None:
        run = self._connection.execute
        try:
            with self._connection:
                run("BEGIN IMMEDIATE")
                run(f"CREATE TABLE IF NOT EXISTS {_RECORDS} (key TEXT PRIMARY KEY, meta TEXT)")
                run(
                    f"CREATE TABLE IF NOT EXISTS {_ARRAYS} "
                    "(key TEXT, name TEXT, data BLOB, PRIMARY KEY (key, name))"
                )
                for record, arrays in map(pack_entry, entries):
                    key, meta = record.key, json.dumps(to_json(record))
                    run(f"INSERT INTO {_RECORDS} VALUES (?, ?)", (key, meta))
                    for name, data in arrays.items():
                        run(f"INSERT INTO {_ARRAYS} VALUES (?, ?, ?)", (key, name, data))
                if entries and not self._is_current:
                    self._raise_version()
        except sqlite3.OperationalError as error:
            raise cannot_write(self.name, error) from error

    def close(self) -> None:
        self._connection.close()
