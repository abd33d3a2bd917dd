"""Opening the studies in files, open storages and simulations."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any, Protocol, TypeAlias, TypeVar, runtime_checkable

from ..errors import MilestoningError
from ..hints import Storage
from ..study.archive import Archive
from ..study.header import STUDY
from ..study.study import Study
from .reading import SUFFIXES, is_amber, is_open_storage, open_archive
from .steps import step_archive

T = TypeVar("T")


@runtime_checkable
class Simulation(Protocol):
    """A simulation can open its own records, which may be in a file or in memory."""

    def open_archive(self) -> AbstractContextManager[Archive]:
        """Open the records of all finished batches for reading."""


StudySource: TypeAlias = "Storage | Simulation"


def as_sources(source: T | Sequence[T]) -> list[T]:
    """Return one source or several as a list, and refuse a file that is named twice."""
    # The exact type is tested, because an OPS trajectory is a subclass of list but one source.
    sources: list[T] = list(source) if type(source) in (list, tuple) else [source]  # type: ignore
    if not sources:
        raise MilestoningError("there is nothing to analyse")
    name_by_path: dict[Path, object] = {}
    for name in sources:
        if not isinstance(name, (str, os.PathLike)):
            continue
        path = Path(name).resolve()
        if path in name_by_path:
            raise MilestoningError(
                f"{name_by_path[path]} and {name} are the same file, with the same samples: leave "
                "one out"
            )
        name_by_path[path] = name
    return sources


def is_study(source: object) -> bool:
    """Return whether a source is an OPS file, storage or simulation, and not imported data."""
    if isinstance(source, (str, os.PathLike)):
        return Path(source).suffix.lower() in SUFFIXES
    return is_open_storage(source) or issubclass(type(source), Simulation)


def _flush_if_writable(source: Any) -> None:
    """Make an open OPS storage write out what it has buffered, so that reading finds it."""
    if not is_open_storage(source) or source.mode == "r":
        return
    is_closed = hasattr(source, "isopen") and not source.isopen()  # only netCDF can tell
    if not is_closed:
        source.sync_all()


def _open_archives(source: Any, stack: ExitStack) -> list[Archive]:
    """Open a source's batches and its path-sampling steps, whichever of the two it has."""
    if issubclass(type(source), Simulation):
        batches = stack.enter_context(source.open_archive())
        steps = None
    else:
        _flush_if_writable(source)
        batches, main = stack.enter_context(open_archive(source))
        steps = step_archive(main)
    archives = []
    if STUDY in batches.records:
        archives.append(batches)
    if steps is not None:
        archives.append(steps)
    if not archives:
        options = "levels or anchors"
        if is_amber(Path(batches.name)):
            options += ", --top and --cv"
        raise MilestoningError(
            f"{batches.name} holds no milestoning run; for a trajectory give {options}"
        )
    return archives


@contextmanager
def open_study(source: "StudySource | Sequence[StudySource]") -> Iterator[Study]:
    """Open one or more sources for reading, as a single study that pools their samples."""
    with ExitStack() as stack:
        archives = []
        for part in as_sources(source):
            archives += _open_archives(part, stack)
        yield Study(archives)
