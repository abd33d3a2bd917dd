"""Recognising a file's dynamics after an upgrade of OpenMM.

A file knows its dynamics by a digest of OpenMM's XML, to which new versions add attributes. But the
file also holds the engine itself, and once that is loaded, the present version writes it anew.
"""

from dataclasses import replace

import openpathsampling as paths

from ..dynamics.backend import Backend
from ..geometry.identity import digest
from ..hints import Engine, Storage
from ..storage.ops_files import open_storage
from ..study.header import Header

# Before this format version, a run could leave out part of the engine that it stored.
_FIRST_FAITHFUL_VERSION = 3


def _stored_engine_digest(source: Storage) -> str | None:
    """Return the present digest of a file's engine, or None if it has several or none to load."""
    try:
        with open_storage(source) as storage:
            engines = list(storage.engines)
            return digest(engines[0]) if len(engines) == 1 else None
    except Exception:  # noqa: BLE001 - loading runs the user's code, which may be gone
        return None


def with_stored_dynamics(
    header: Header, stored: Header, source: "Storage | None", backend: Backend, engine: Engine
) -> Header:
    """Give a header the digest in the ``stored`` one, if both stand for the same OpenMM engine."""
    is_same_digest = header.study.dynamics == stored.study.dynamics
    if is_same_digest or source is None or not isinstance(engine, paths.engines.openmm.Engine):
        return header
    engine_digest = digest(backend.engine_as_run(engine))
    is_more_than_the_engine = header.study.dynamics != engine_digest
    if is_more_than_the_engine and stored.format_version < _FIRST_FAITHFUL_VERSION:
        return header
    if _stored_engine_digest(source) != engine_digest:
        return header
    return replace(header, study=replace(header.study, dynamics=stored.study.dynamics))
