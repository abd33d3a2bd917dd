"""Opening a file through OPS itself. Unlike our own readers, this runs stored function CVs."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

import openpathsampling as paths

from ..errors import MilestoningError
from ..hints import Storage
from .netcdf_store import NetcdfStore
from .reading import is_netcdf, open_archive


@contextmanager
def _patched_for_simstore() -> Iterator[None]:
    """SimStore needs OPS patched, which then misreads netCDF files; OPS's own undo reloads it."""
    from openpathsampling.experimental.storage import monkey_patches as patches

    places = [(kind, name) for kind in patches._PREPATCH for name in ("to_dict", "from_dict")]
    places += [(patches, "_IS_PATCHED_SAVING"), (patches, "_IS_PATCHED_LOADING")]
    before = [vars(owner).get(name) for owner, name in places]
    patches.monkey_patch_all(paths)
    try:
        yield
    finally:
        for (owner, name), value in zip(places, before, strict=True):
            if value is not None:
                setattr(owner, name, value)
            elif name in vars(owner):
                delattr(owner, name)


@contextmanager
def open_storage(source: Storage) -> Iterator[paths.Storage]:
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
    with ExitStack() as stack:
        kind = paths.Storage
        if not is_netcdf(source):
            from openpathsampling.experimental.storage import ops_storage

            kind = ops_storage.Storage
            stack.enter_context(_patched_for_simstore())
        yield stack.enter_context(closing(kind(os.fspath(source), "r")))
