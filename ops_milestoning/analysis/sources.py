"""Opening the studies in files, open storages and simulations."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ..errors import MilestoningError
from ..storage.reading import SUFFIXES, is_open_storage, open_archive
from ..storage.records import STUDY, Archive
from ..storage.steps import step_archive
from .study import Study


def as_sources(source: Any) -> list[Any]:
    sources = list(source) if type(source) in (list, tuple) else [source]
    if not sources:
        raise MilestoningError("there is nothing to analyse")
    seen: dict[Path, Any] = {}
    for name in sources:
        if isinstance(name, (str, os.PathLike)):
            if (path := Path(name).resolve()) in seen:
                raise MilestoningError(
                    f"{seen[path]} and {name} are the same file, with the same samples"
                )
            seen[path] = name
    return sources


def is_study(source: Any) -> bool:
    if isinstance(source, (str, os.PathLike)):
        return Path(source).suffix.lower() in SUFFIXES
    return is_open_storage(source) or hasattr(type(source), "open_archive")


def _archives(source: Any, stack: ExitStack) -> list[Archive]:
    if hasattr(type(source), "open_archive"):
        archive, steps = stack.enter_context(source.open_archive()), None
    else:
        if (
            is_open_storage(source)
            and source.mode != "r"
            and getattr(source, "isopen", lambda: True)()
        ):
            source.sync_all()
        archive, main = stack.enter_context(open_archive(source))
        steps = step_archive(main)
    found = [archive] * (STUDY in archive.metas) + ([steps] if steps else [])
    if not found:
        raise MilestoningError(
            f"{archive.name} holds no milestoning run; for a long trajectory give levels or anchors"
        )
    return found


@contextmanager
def open_study(source: Any) -> Iterator[Study]:
    with ExitStack() as stack:
        yield Study([archive for part in as_sources(source) for archive in _archives(part, stack)])
