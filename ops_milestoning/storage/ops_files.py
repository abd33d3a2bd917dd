"""Opening a file through OPS itself. Unlike our own readers, this runs stored function CVs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import openpathsampling as paths

from ..errors import MilestoningError
from .netcdf_store import NetcdfStore
from .reading import is_netcdf, open_archive


@contextmanager
def open_storage(source: Any) -> Iterator[Any]:
    """A file name is opened for reading and closed again; anything else is passed through."""
    if not isinstance(source, (str, os.PathLike)):
        yield source
        return
    with open_archive(source) as (_, main):
        if isinstance(main, NetcdfStore):
            is_ops = "stores_json" in main.dataset.variables
        else:
            is_ops = main.has_table("uuid")
    if not is_ops:
        raise MilestoningError(f"{source} is not an OPS storage file")
    if is_netcdf(source):
        storage = paths.Storage(os.fspath(source), "r")
    else:
        from openpathsampling.experimental.storage import Storage, monkey_patch_all

        monkey_patch_all(paths)
        storage = Storage(os.fspath(source), "r")
    try:
        yield storage
    finally:
        storage.close()
