"""How each method turns the legs from one milestone into weighted visits."""

from typing import NamedTuple

import numpy as np

from . import legs as col
from .labels import Face
from .legs import Shots

_CELL_BITS = 32


class Weighted(NamedTuple):
    """Visits to one milestone. Faces are codes from `face_code`; lifetimes are in frames."""

    previous: np.ndarray
    next: np.ndarray
    frames: np.ndarray
    weight: np.ndarray
    sample: np.ndarray
    mirrored: np.ndarray  # a segment read backwards, which has no stored hitting point


class Segments(NamedTuple):
    """Pairs of a backward and a forward leg that make an equilibrium visit.

    ``legs`` holds their rows, and ``lifetimes`` the frames of the visit read each way. Over all
    start points, the mean ``weight`` is the visits for each frame spent under the restraint.
    """

    legs: np.ndarray
    weight: np.ndarray
    lifetimes: np.ndarray


def face_code(first: np.ndarray | int, second: np.ndarray | int) -> np.ndarray:
    """One integer for the face between two cells."""
    low, high = np.minimum(first, second), np.maximum(first, second)
    return (low.astype(np.int64) << _CELL_BITS) + high.astype(np.int64)


def face_from_code(code: int) -> Face:
    return divmod(int(code), 1 << _CELL_BITS)


def end_faces(legs: np.ndarray, home: Face) -> np.ndarray:
    """Where each leg arrived; home for one that did not."""
    arrived = legs[:, col.OUTCOME] == col.ARRIVED
    return np.where(
        arrived, face_code(legs[:, col.FROM_CELL], legs[:, col.TO_CELL]), face_code(*home)
    )


def _visits(
    before: np.ndarray | None,
    after: np.ndarray,
    home: Face,
    frames: np.ndarray,
    weight: np.ndarray,
    mirrored: bool = False,
) -> Weighted:
    previous = np.full(len(after), face_code(*home)) if before is None else end_faces(before, home)
    sample = after[:, col.SAMPLE].astype(np.int64)
    flags = np.full(len(after), mirrored)
    return Weighted(previous, end_faces(after, home), frames, weight, sample, flags)


def classical(shots: Shots, home: Face) -> Weighted:
    """CM: every forward leg counts once."""
    forward = shots.forward
    return _visits(None, forward, home, forward[:, col.FRAMES], np.ones(len(forward)))


def _pairs(shots: Shots) -> np.ndarray:
    """The rows of each backward leg and its forward leg, if they hold a first hit."""
    legs = shots.legs
    backward, forward = (np.flatnonzero(legs[:, col.BACKWARD] == way) for way in (1, 0))
    forward = forward[np.searchsorted(legs[forward, col.SAMPLE], legs[backward, col.SAMPLE])]
    is_rigid = shots.starts[legs[backward, col.SAMPLE].astype(int), col.METRIC] > 0
    crosses = legs[backward, col.CROSSINGS] + legs[forward, col.CROSSINGS] > 0
    return np.column_stack([backward, forward])[crosses | is_rigid]


def _legs_of(shots: Shots, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The backward legs, the forward legs and the start points."""
    backward, forward = shots.legs[pairs.T]
    return backward, forward, shots.starts[forward[:, col.SAMPLE].astype(int)]


def lpt_published(shots: Shots, home: Face) -> Weighted:
    """LPT-M as published: ``w = 1 / sum(1 / |v|)`` over the segment's crossings."""
    backward, forward, _ = _legs_of(shots, _pairs(shots))
    weight = 1 / (backward[:, col.SLOWNESS] + forward[:, col.SLOWNESS])
    frames = forward[:, col.FRAMES] + backward[:, col.LAST_CROSSING]
    return _visits(backward, forward, home, frames, weight)


def _frames_from_first_hit(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    lead = np.where(
        before[:, col.CROSSINGS] > 0,
        before[:, col.LAST_CROSSING] - 1,
        -after[:, col.FIRST_CROSSING],
    )
    return after[:, col.FRAMES] + lead


def _lifetimes(backward: np.ndarray, forward: np.ndarray) -> np.ndarray:
    ways = (backward, forward), (forward, backward)
    return np.column_stack([_frames_from_first_hit(*way) for way in ways])


def lpt_segments(shots: Shots) -> Segments:
    """Residence weights, ``w = 1 / sum(exp(-W/kT))``."""
    backward, forward, starts = _legs_of(shots, pairs := _pairs(shots))
    residence = backward[:, col.RESIDENCE] + forward[:, col.RESIDENCE] - starts[:, col.BIAS]
    return Segments(pairs, 1 / residence, _lifetimes(backward, forward))


def lpt(shots: Shots, home: Face) -> Weighted:
    """LPT-M with residence weights, each segment read both ways."""
    pairs, weight, lifetimes = lpt_segments(shots)
    backward, forward = shots.legs[pairs.T]
    as_run = _visits(backward, forward, home, lifetimes[:, 0], weight)
    mirror = _visits(forward, backward, home, lifetimes[:, 1], weight, mirrored=True)
    return Weighted(*map(np.concatenate, zip(as_run, mirror, strict=True)))


def _merge_equal_shots(visits: Weighted) -> Weighted:
    """One row for the shots from one start point that came from the same milestone."""
    faces, previous = np.unique(visits.previous, return_inverse=True)
    _, first, group = np.unique(
        visits.sample * len(faces) + previous, return_index=True, return_inverse=True
    )
    merged = Weighted(*(column[first] for column in visits))
    return merged._replace(weight=np.bincount(group, visits.weight, len(first)))


def _bayes_weight(starts: np.ndarray) -> np.ndarray:
    """One shot's part of ``z^(-1/2) P(FHP|x)``. Restrained points need no metric factor."""
    return 1 / (
        starts[:, col.SHOTS]
        * np.sqrt(np.where(starts[:, col.METRIC] > 0, starts[:, col.METRIC], 1))
    )


def bi_published(shots: Shots, home: Face) -> Weighted:
    """BI-M as published: ``w = z^(-1/2) P(FHP|x)``."""
    backward, forward, starts = _legs_of(shots, _pairs(shots))
    visits = _visits(backward, forward, home, forward[:, col.FRAMES], _bayes_weight(starts))
    return _merge_equal_shots(visits)


def bi_segments(shots: Shots) -> Segments:
    """One for each shot that never recrossed, with its part of ``z^(-1/2) |dM/dt| P(FHP|x)``.

    For a restrained start point the flux factor is one over the residence before the
    first hit, which tends to ``|dM/dt|`` as the restraint stiffens.
    """
    backward, forward, starts = _legs_of(shots, pairs := _pairs(shots))
    rigid = starts[:, col.METRIC] > 0
    approach = backward[:, col.RESIDENCE] + forward[:, col.APPROACH] - starts[:, col.BIAS]
    flux = np.where(rigid, starts[:, col.SPEED], 1 / np.where(rigid, 1, approach))
    lifetimes = _lifetimes(backward, forward)
    # A trajectory's frames lie half a frame past the surface on average; a rigid start does not.
    lifetimes[rigid, 0] = forward[rigid, col.FRAMES] - 0.5
    return Segments(pairs, flux * _bayes_weight(starts), lifetimes)


def bi(shots: Shots, home: Face) -> Weighted:
    """BI-M with the flux factor."""
    pairs, weight, lifetimes = bi_segments(shots)
    backward, forward = shots.legs[pairs.T]
    return _merge_equal_shots(_visits(backward, forward, home, lifetimes[:, 0], weight))
