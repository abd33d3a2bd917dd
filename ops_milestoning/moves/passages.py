"""Running segments on to the end states, for a mover and for the batch simulator alike."""

from collections.abc import Sequence

import numpy as np

from ..dynamics.backend import Backend
from ..dynamics.running_on import run_legs_on
from ..kinetics.choosing import chances, systematic
from ..kinetics.labels import Face
from ..kinetics.legs import METRIC, Shots
from ..kinetics.weights import face_code, face_from_code
from ..study.archive import Arrays
from ..study.methods import Reversible

_TRACKS, _TRACK_LENGTH = 3, 300


def _tracks(arrivals: np.ndarray, last: np.ndarray, home: Face, ends: Sequence[Face]) -> np.ndarray:
    """For a few paths that join two states, their milestones in order."""
    tracks = [np.empty((0, 2), np.int64)]
    for path, codes in enumerate(last):
        first, second = map(face_from_code, codes)
        # The faces of one state share its cell.
        are_apart = first != second and (len(ends) == 2 or not {*first} & {*second})
        if are_apart and first in ends and second in ends and len(tracks) <= _TRACKS:
            back, fore = (arrivals[arrivals[:, 0] == 2 * path + half, 1] for half in (0, 1))
            faces = np.concatenate([back[::-1], [face_code(*home)], fore])
            kept = np.unique(np.linspace(0, len(faces) - 1, _TRACK_LENGTH).astype(int))
            tracks.append(np.column_stack([0 * kept + path, faces[kept]]))
    return np.concatenate(tracks)


def run_on(
    backend: Backend,
    method: Reversible,
    shots: Shots,
    states: np.ndarray,
    home: Face,
    ends: Sequence[Face],
    count: int,
    limit: int,
) -> Arrays:
    """``paths``, ``routes`` and ``tracks`` of docs/files.md; ``states`` are the legs' last ones.

    Segments are chosen by weight, so that the paths weigh about the same.
    """
    segments = method.segments(shots)
    chance = chances(segments.weight, count)
    chosen = systematic(chance, backend.rng)
    rows = segments.legs[chosen].ravel()
    last, frames, arrivals = run_legs_on(backend, shots.legs[rows], states[rows], home, ends, limit)
    last = last.reshape(-1, 2)
    # A path that ends where it began, on one side, needs no route.
    returns = (last[:, 0] == last[:, 1]) & np.isin(last[:, 0], face_code(*np.transpose(ends)))
    if home in ends:
        returns &= last[:, 0] == face_code(*home)
    # A start point is a frame, so it never meets a visit that has none; one on the surface does.
    can_be_met = (arrivals[:, 2] == 1) | shots.starts[:, METRIC].any()
    counted = arrivals[can_be_met & ~returns[arrivals[:, 0] // 2], :2]
    routes, visits = np.unique(counted, axis=0, return_counts=True)
    paths = np.column_stack([chosen, chance[chosen], last, frames.reshape(-1, 2)])
    routes = np.column_stack([routes, visits]).astype(np.int64)
    return {"paths": paths, "routes": routes, "tracks": _tracks(arrivals, last, home, ends)}
