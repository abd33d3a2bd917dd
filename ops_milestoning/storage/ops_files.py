"""Opening a file through OPS itself. Unlike our own readers, this runs stored function CVs."""

import io
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, redirect_stdout
from pathlib import Path

import openpathsampling as paths

from ..errors import MilestoningError
from ..hints import CV, Storage
from .netcdf_store import NetcdfStore, is_open_here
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


def why_unstorable(cvs: Sequence[CV], in_netcdf: bool) -> str:
    """Empty if OPS can store them all."""
    for cv in cvs:
        if in_netcdf and hasattr(cv, "func_config"):
            return f"CV {cv.name!r} is of SimStore's kind, which only a .db file can hold."
        try:
            with redirect_stdout(io.StringIO()):
                cv.to_dict() if isinstance(cv, paths.CallableCV) else None
        except RuntimeError:
            return (
                f"OPS cannot store CV {cv.name!r}, whose function uses a global name: import "
                "modules inside it, and pass values as its arguments."
            )
    return ""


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
        elif is_open_here(Path(source)):
            source = shutil.copy(source, stack.enter_context(tempfile.TemporaryDirectory()))
        yield stack.enter_context(closing(kind(os.fspath(source), "r")))
