"""Records in a group of their own inside a netCDF file. Reading them runs no stored code."""

import gc
import json
import mmap
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import netCDF4
import numpy as np

from ..hints import Json
from ..study.archive import Entry
from ..study.codec import check_version, record_from, to_json
from ..study.records import FORMAT_VERSION, Record
from .faults import damaged

GROUP = "ops_milestoning"
_CHUNK_NUMBERS = 16384
_NARROW = 16


def is_open_here(path: Path) -> bool:
    """HDF5 shares a file that one process opens twice, and crashes once either has closed it."""
    datasets = (thing for thing in gc.get_objects() if issubclass(type(thing), netCDF4.Dataset))
    for dataset in datasets:
        with suppress(OSError, ValueError, RuntimeError):
            if dataset.isopen() and path.samefile(dataset.filepath()):
                return True
    return False


def open_dataset(path: Path) -> netCDF4.Dataset:
    """Read-only. A file that is open already, here or elsewhere, is read through memory."""
    try:
        with suppress(OSError):
            if not is_open_here(path):
                return netCDF4.Dataset(path)
        with path.open("rb") as file:
            image = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return netCDF4.Dataset(f"image-{uuid.uuid4().hex}", memory=image)
    except (OSError, ValueError, RuntimeError) as error:
        raise damaged(str(path), error) from error


class NetcdfStore:
    """Arrays of one name are stacked in one variable; the index says which rows are whose."""

    def __init__(self, dataset: netCDF4.Dataset, name: str) -> None:
        self.dataset, self.name = dataset, name
        self._index: dict[str, Json] = {}
        if GROUP in dataset.groups:
            group = dataset.groups[GROUP]
            check_version(group.format_version, name)
            try:
                entries = [json.loads(text) for text in group["records"][:]]
            except (RuntimeError, ValueError) as error:
                raise damaged(name, error) from error
            self._index = {entry["key"]: entry for entry in entries}

    def records(self) -> dict[str, Record]:
        return {key: record_from(key, entry["meta"]) for key, entry in self._index.items()}

    def array(self, key: str, name: str) -> np.ndarray:
        start, stop = self._index[key]["rows"][name]
        variable = self.dataset.groups[GROUP][name]
        variable.set_auto_mask(False)
        try:
            return variable[start:stop] if stop > start else np.empty((0, variable.shape[1]))
        except RuntimeError as error:
            raise damaged(self.name, error) from error

    def entry(self, key: str) -> Entry:
        arrays = {name: self.array(key, name) for name in self._index[key]["rows"]}
        return Entry(record_from(key, self._index[key]["meta"]), arrays)

    def _group(self) -> netCDF4.Group:
        if GROUP not in self.dataset.groups:
            group = self.dataset.createGroup(GROUP)
            group.createDimension("record", None)
            group.createVariable("records", str, ("record",), chunksizes=(256,))
        return self.dataset.groups[GROUP]

    def _append(self, name: str, array: np.ndarray) -> list[int]:
        group, width = self._group(), array.shape[1]
        if name not in group.variables:
            sizes = {f"{name}_row": None, f"{name}_column": width}
            for dimension, size in sizes.items():
                group.createDimension(dimension, size)
            # A table compresses well column by column; states are read row by row.
            chunk = (_CHUNK_NUMBERS, 1) if width < _NARROW else (_CHUNK_NUMBERS // width + 1, width)
            group.createVariable(
                name, array.dtype, tuple(sizes), zlib=True, complevel=1, fletcher32=True,
                chunksizes=chunk,
            ).set_var_chunk_cache(size=1 << 23)  # fmt: skip
        start = group[name].shape[0]
        if len(array):
            group[name][start : start + len(array)] = array
        return [start, start + len(array)]

    def extend(self, new: Iterable[Entry]) -> None:
        """Arrays reach the disk before the index that points to them."""
        entries: list[Json] = []
        for record, arrays in new:
            rows = {name: self._append(name, array) for name, array in arrays.items()}
            entries.append({"key": record.key, "meta": to_json(record), "rows": rows})
        if entries:
            self._group().format_version = FORMAT_VERSION  # an older file now holds newer records
            index = self._group()["records"]
            self.dataset.sync()
            start = index.shape[0]
            index[start : start + len(entries)] = np.array(list(map(json.dumps, entries)), object)
            self.dataset.sync()
            self._index.update({entry["key"]: entry for entry in entries})
