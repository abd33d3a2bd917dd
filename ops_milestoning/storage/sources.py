"""Opening the studies in files, open storages and simulations."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any, Protocol, TypeAlias, TypeVar, runtime_checkable

from ..errors import MilestoningError
from ..hints import Storage
from ..study.archive import Archive
from ..study.records import STUDY
from ..study.study import Study
from .reading import SUFFIXES, is_amber, is_open_storage, open_archive
from .steps import step_archive

T = TypeVar("T")


@runtime_checkable
class Simulation(Protocol):
    def open_archive(self) -> AbstractContextManager[Archive]: ...


StudySource: TypeAlias = "Storage | Simulation"


def as_sources(source: T | Sequence[T]) -> list[T]:
    # An OPS trajectory is a list too, and one source.
    sources: list[T] = list(source) if type(source) in (list, tuple) else [source]  # type: ignore
    if not sources:
        raise MilestoningError("there is nothing to analyse")
    seen: dict[Path, object] = {}
    for name in sources:
        if isinstance(name, (str, os.PathLike)):
            if (path := Path(name).resolve()) in seen:
                raise MilestoningError(
                    f"{seen[path]} and {name} are the same file, with the same samples"
                )
            seen[path] = name
    return sources


def is_study(source: object) -> bool:
    if isinstance(source, (str, os.PathLike)):
        return Path(source).suffix.lower() in SUFFIXES
    return is_open_storage(source) or issubclass(type(source), Simulation)


def _archives(source: Any, stack: ExitStack) -> list[Archive]:
    if issubclass(type(source), Simulation):
        archive, steps = stack.enter_context(source.open_archive()), None
    else:
        is_writable = is_open_storage(source) and source.mode != "r"
        if is_writable and getattr(source, "isopen", lambda: True)():
            source.sync_all()
        archive, main = stack.enter_context(open_archive(source))
        steps = step_archive(main)
    found = [archive] * (STUDY in archive.records) + ([steps] if steps else [])
    if not found:
        needs = "levels or anchors" + ", --top and --cv" * is_amber(Path(archive.name))
        raise MilestoningError(
            f"{archive.name} holds no milestoning run; for a trajectory give {needs}"
        )
    return found


@contextmanager
def open_study(source: "StudySource | Sequence[StudySource]") -> Iterator[Study]:
    with ExitStack() as stack:
        yield Study([archive for part in as_sources(source) for archive in _archives(part, stack)])
