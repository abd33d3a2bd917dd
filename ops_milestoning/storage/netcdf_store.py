"""Storage of records in their own group of a netCDF file. Reading them runs no stored code."""

import gc
import json
import mmap
import uuid
from collections.abc import Iterable
from contextlib import AbstractContextManager, suppress
from pathlib import Path

import netCDF4
import numpy as np

from ..hints import Json
from ..study.archive import Entry
from ..study.codec import check_version, record_from, to_json
from ..study.header import FORMAT_VERSION, Record
from .faults import as_damage, damaged
from .heaps import broken_heaps, hide_heaps, strings_beginning

GROUP = "ops_milestoning"
# HDF5 compresses and reads a variable in chunks. These are their sizes, for arrays and the index.
_NUMBERS_PER_CHUNK = 16384
_RECORDS_PER_CHUNK = 256
_CHUNK_CACHE_BYTES = 1 << 23
# An array with fewer columns is taken for a table; a wider one holds a state in each row.
_MIN_STATE_COLUMNS = 16
# Each item of the index begins with this text.
_ITEM_PREFIX = b'{"key": "'
# netCDF4 and the JSON in its strings show damage by any of these.
_READ_ERRORS = (OSError, RuntimeError, ValueError, LookupError, AttributeError, TypeError)


def is_open_here(path: Path) -> bool:
    """Return whether this process has the file open as a netCDF dataset already.

    HDF5 shares a file that one process opens twice, and crashes once either user has closed it.
    """
    datasets = (thing for thing in gc.get_objects() if issubclass(type(thing), netCDF4.Dataset))
    for dataset in datasets:
        with suppress(OSError, ValueError, RuntimeError):
            if dataset.isopen() and path.samefile(dataset.filepath()):
                return True
    return False


def open_dataset(path: Path, despite_damage: bool = False) -> netCDF4.Dataset:
    """Open a netCDF file for reading, even if this or another process has it open already.

    Such a file is mapped into memory and read under a new name, so that HDF5 takes it for another.
    A file with broken heaps is refused, or ``despite_damage`` is read in that way without them.
    """
    try:
        broken = broken_heaps(path)
        if broken and not despite_damage:
            raise ValueError(f"its strings from byte {broken[0]} on are broken")
        with suppress(OSError):
            if not broken and not is_open_here(path):
                return netCDF4.Dataset(path)
        with path.open("rb") as file:
            # Changes to a copied mapping never reach the file.
            access = mmap.ACCESS_COPY if broken else mmap.ACCESS_READ
            image = mmap.mmap(file.fileno(), 0, access=access)
        hide_heaps(image, broken)
        return netCDF4.Dataset(f"image-{uuid.uuid4().hex}", memory=image)
    except _READ_ERRORS as error:
        raise damaged(str(path), error) from error


def _create_variable(group: netCDF4.Group, name: str, dtype: np.dtype, width: int) -> None:
    """Create a compressed, checksummed variable with ``width`` columns and any number of rows."""
    row_dimension = f"{name}_row"
    column_dimension = f"{name}_column"
    group.createDimension(row_dimension, None)
    group.createDimension(column_dimension, width)
    if width < _MIN_STATE_COLUMNS:
        chunk_shape = (_NUMBERS_PER_CHUNK, 1)  # a table compresses well column by column
    else:
        chunk_shape = (_NUMBERS_PER_CHUNK // width + 1, width)  # states are read row by row
    variable = group.createVariable(
        name,
        dtype,
        (row_dimension, column_dimension),
        zlib=True,
        complevel=1,
        fletcher32=True,
        chunksizes=chunk_shape,
    )
    variable.set_var_chunk_cache(size=_CHUNK_CACHE_BYTES)


def _readable_items(path: Path) -> dict[str, Json]:
    """Return the whole items of a damaged index, by key. HDF5 would give up on all of them."""
    items = {}
    for text in strings_beginning(path, _ITEM_PREFIX):
        with suppress(ValueError):
            item = json.loads(text)
            items[item["key"]] = item
    return items


class NetcdfStore:
    """This store keeps records and their two-dimensional arrays in an open netCDF dataset.

    All arrays of one name are stacked in one variable. The variable ``records`` is the index: for
    each record it holds JSON with the key, the description (``meta``) and the range of its ``rows``
    in each variable. ``name`` is the file's. An index that is partly unreadable is refused,
    unless the store is opened ``despite_damage``.
    """

    def __init__(self, dataset: netCDF4.Dataset, name: str, despite_damage: bool = False) -> None:
        self.dataset = dataset
        self.name = name
        self._index: dict[str, Json] = {}
        if GROUP not in dataset.groups:
            return
        group = dataset.groups[GROUP]
        with self._reading():
            check_version(group.format_version, name)
            if despite_damage:
                self._index = _readable_items(Path(name))
            else:
                self._index = {item["key"]: item for item in map(json.loads, group["records"][:])}

    def _reading(self) -> AbstractContextManager[None]:
        return as_damage(self.name, _READ_ERRORS)

    def readable_keys(self) -> list[str]:
        """Return the keys of the records that the index still names."""
        return list(self._index)

    def records(self) -> dict[str, Record]:
        """Return all records by key, without reading their arrays."""
        with self._reading():
            return {key: record_from(key, item["meta"]) for key, item in self._index.items()}

    def array(self, key: str, name: str) -> np.ndarray:
        """Read one array of the record with this key."""
        start, stop, *other_variable = self._index[key]["rows"][name]
        with self._reading():
            variable = self.dataset.groups[GROUP][other_variable[0] if other_variable else name]
            variable.set_auto_mask(False)
            if stop == start:
                return np.empty((0, variable.shape[1]), variable.dtype)
            array = variable[start:stop]
            # HDF5 has no checksum on its list of chunks, and fills in one that it cannot find.
            if (array == netCDF4.default_fillvals[array.dtype.str[1:]]).any():
                raise ValueError(f"part of the array {name} is missing")
            return array

    def entry(self, key: str) -> Entry:
        """Read the record with this key, and all its arrays."""
        with self._reading():
            arrays = {name: self.array(key, name) for name in self._index[key]["rows"]}
            return Entry(record_from(key, self._index[key]["meta"]), arrays)

    def _group(self) -> netCDF4.Group:
        """Return the group that holds the records, creating it on the first write."""
        if GROUP not in self.dataset.groups:
            group = self.dataset.createGroup(GROUP)
            group.createDimension("record", None)
            group.createVariable("records", str, ("record",), chunksizes=(_RECORDS_PER_CHUNK,))
        return self.dataset.groups[GROUP]

    def _append(self, name: str, array: np.ndarray) -> list[int | str]:
        """Append an array to the variable of its name, and return the bounds of its rows.

        An array of another width goes into a variable of its own, whose name is then returned too.
        """
        group = self._group()
        if name in group.variables and len(array) and group[name].shape[1] != array.shape[1]:
            variable = f"{name}_{array.shape[1]}"
            return [*self._append(variable, array), variable]
        if name not in group.variables:
            _create_variable(group, name, array.dtype, width=array.shape[1])
        start = group[name].shape[0]
        if len(array):
            group[name][start : start + len(array)] = array
        return [start, start + len(array)]

    def extend(self, new: Iterable[Entry]) -> None:
        """Append records. Their arrays reach the disk before the index that points to them."""
        index_items: list[Json] = []
        for record, arrays in new:
            rows = {name: self._append(name, array) for name, array in arrays.items()}
            index_items.append({"key": record.key, "meta": to_json(record), "rows": rows})
        if not index_items:
            return
        group = self._group()
        group.format_version = FORMAT_VERSION  # an older file now holds newer records
        index = group["records"]
        self.dataset.sync()
        start = index.shape[0]
        texts = np.array([json.dumps(item) for item in index_items], object)
        index[start : start + len(texts)] = texts
        self.dataset.sync()
        self._index.update({item["key"]: item for item in index_items})
