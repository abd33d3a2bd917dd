"""Noticing that the user's Python code was edited between two runs on one file.

A file knows such code only by its name. It therefore keeps *probes*: a few states, with the CVs
and the forces that the code gave for them.
"""

import numpy as np

from ..dynamics.backend import Backend
from ..geometry.identity import runs_own_code
from ..hints import Snapshot
from ..kinetics.labels import Face
from ..study.archive import Archive, Entry
from ..study.header import STUDY
from ..study.records import CARRIED, FirstPass, Probe, Stretch
from .job import walker_from

# An edit may act in one region only, so probes come from many milestones. These limits keep them
# quick to check.
_MAX_MILESTONES = 32
_STATES_PER_MILESTONE = 2
# CVs may be computed in single precision, or on another platform than when they were stored.
_CV_RELATIVE_TOLERANCE = 1e-4
_CV_ABSOLUTE_TOLERANCE = 1e-5

_CVS_CHANGED = "its CVs have these names but gave other values"
_ENGINE_CHANGED = "its engine has the same description, but had other forces or dynamics"


def _initial_states(archive: Archive) -> np.ndarray:
    """Return the study's initial state, as an array of one row."""
    return walker_from(archive.array(STUDY, CARRIED)[0]).state[None]


def _unprobed_states(archive: Archive, probed: set[Face]) -> dict[Face, np.ndarray]:
    """Return a few stored states of each milestone that is not among those ``probed``."""
    found: dict[Face, np.ndarray] = {}
    for task in (*archive.with_data(FirstPass), *archive.with_data(Stretch)):
        is_new = task.face not in probed and task.face not in found
        if is_new and len(probed) + len(found) < _MAX_MILESTONES:
            name = "walker_states" if isinstance(task, Stretch) else "hits"
            found[task.face] = archive.array(task.key, name)[:_STATES_PER_MILESTONE]
    return found


def new_probes(archive: Archive, backend: Backend) -> list[Entry]:
    """Return a probe of the milestones that have stored states and no probe yet, if there are any.

    The first probe also has the initial state. A study without Python code needs none.
    """
    has_python_cv = any(map(runs_own_code, backend.milestones.cvs))
    if not (has_python_cv or backend.runs_python_code):
        return []
    earlier = archive.of_kind(Probe)
    states_by_face = _unprobed_states(archive, {face for probe in earlier for face in probe.faces})
    initial = _initial_states(archive)
    if earlier:
        initial = initial[:0]  # Even without rows, it gives the states their shape and precision.
    states = np.concatenate([*states_by_face.values(), initial])
    if not len(states):
        return []

    arrays = {"probed": states, "probed_values": backend.values(states)}
    responses = backend.responses(states)
    if responses.size:
        arrays["responses"] = responses
    probe = Probe(
        key=f"probe/{len(earlier):04}",
        faces=tuple(states_by_face),
        has_responses=bool(responses.size),
    )
    return [Entry(probe, arrays)]


def same_values(backend: Backend, states: np.ndarray, stored: np.ndarray) -> bool:
    """Tell whether the back end gives these states the ``stored`` CVs, apart from rounding."""
    milestones = backend.milestones
    own_tolerances = np.array([getattr(cv, "tolerance", 0) / 2 for cv in milestones.equivalents])
    allowed = _CV_RELATIVE_TOLERANCE * np.abs(stored) + _CV_ABSOLUTE_TOLERANCE + own_tolerances
    offsets = list(map(milestones.partition.offset, stored, backend.values(states)))
    return bool((np.abs(offsets) <= allowed).all())


def same_responses(backend: Backend, states: np.ndarray, stored: np.ndarray) -> bool:
    """Tell the same of `Backend.responses`."""
    responses = backend.responses(states)
    if responses.shape != stored.shape:  # This back end has none of that kind to compare.
        return True
    share_of_each, share_of_largest = backend.response_tolerances
    floor = share_of_largest * np.abs(stored).max()
    return np.allclose(responses, stored, rtol=share_of_each, atol=floor)


def is_other_isomer(archive: Archive, backend: Backend, snapshot: Snapshot) -> bool:
    """Tell whether the file began with another isomer than this snapshot's."""
    return bool(backend.flipped_isomers(_initial_states(archive), backend.state_of(snapshot)))


def changed_code(archive: Archive, backend: Backend) -> str:
    """Say what gives other numbers now than when the file was written; "" if nothing does."""
    initial_values = np.array([archive.header.initial_values])
    if not same_values(backend, _initial_states(archive), initial_values):
        return _CVS_CHANGED
    for probe in archive.of_kind(Probe):
        states = archive.array(probe.key, "probed")
        if not same_values(backend, states, archive.array(probe.key, "probed_values")):
            return _CVS_CHANGED
        if not probe.has_responses:
            continue
        if not same_responses(backend, states, archive.array(probe.key, "responses")):
            return _ENGINE_CHANGED
    return ""
