"""Trajectories that go on until they reach the reactant or the product."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..kinetics.labels import Face
from ..kinetics.legs import ARRIVED, FROM_CELL, LEG_COLUMNS, OUTCOME, SKIPS, TO_CELL, Restraint
from ..kinetics.weights import end_faces, face_code, face_from_code
from .backend import Backend
from .leg import HIGH, LOW, WALKER, open_leg

# The home of a trajectory that has crossed no milestone yet.
NOWHERE = (1, 0)


class RunOn(NamedTuple):
    """For each trajectory its last milestone and its frames; and rows of (trajectory, face)."""

    last: np.ndarray
    frames: np.ndarray
    arrivals: np.ndarray


def run_to_ends(
    backend: Backend, states: np.ndarray, homes: np.ndarray, ends: Sequence[Face], limit: int
) -> RunOn:
    """A trajectory that makes ``limit`` frames is cut short, and its last milestone is no end."""
    states, homes, goals = states.copy(), homes.astype(np.int64), np.array(ends, np.int64)
    frames, arrivals = np.zeros(len(states), np.int64), [np.empty((0, 2), np.int64)]
    while True:
        has_ended = (homes[:, None] == goals).all(axis=2).any(axis=1)
        if not len(going := np.flatnonzero(~has_ended & (frames < limit))):
            last = np.where(homes[:, 0] < homes[:, 1], face_code(*homes.T), 0)
            return RunOn(last, frames, np.concatenate(arrivals))
        own_goals = np.broadcast_to(goals, (len(going), *goals.shape))
        walk = backend.walk(
            states[going], homes[going], own_goals, int(limit - frames[going].min())
        )
        states[going], homes[going] = walk.states, walk.homes
        frames[going] += walk.frames
        faces = face_code(walk.arrivals[:, LOW], walk.arrivals[:, HIGH])
        arrivals.append(np.column_stack([going[walk.arrivals[:, WALKER]], faces]))


def run_legs_on(
    backend: Backend,
    legs: np.ndarray,
    states: np.ndarray,
    home: Face,
    ends: Sequence[Face],
    limit: int,
) -> RunOn:
    """From the last states of legs; the milestones that those legs reached are arrivals too."""
    faces, has_arrived = end_faces(legs, home), legs[:, OUTCOME] == ARRIVED
    arrivals = list(zip(np.flatnonzero(has_arrived), faces[has_arrived], strict=True))
    homes = np.column_stack(np.divmod(faces, 1 << 32))
    for row in np.flatnonzero(has_arrived & (legs[:, SKIPS] > 0)):
        values = backend.values(states[[row]])[0]
        # The last frame may have jumped over further milestones.
        for _ in range(backend.cells.n_cells):
            leg, face = np.zeros(LEG_COLUMNS), face_from_code(int(face_code(*homes[row])))
            open_leg(backend.cells, Restraint(*face, np.inf), leg, values)
            if face in ends or leg[OUTCOME] != ARRIVED:
                break
            homes[row] = sorted(leg[[FROM_CELL, TO_CELL]])
            arrivals.append((row, face_code(*homes[row])))
    # A leg that is itself unfinished stays so: its length limit is the user's.
    onward = run_to_ends(backend, states[has_arrived], homes[has_arrived], ends, limit)
    last, frames = np.zeros(len(legs), np.int64), np.zeros(len(legs), np.int64)
    last[has_arrived], frames[has_arrived] = onward.last, onward.frames
    onward.arrivals[:, 0] = np.flatnonzero(has_arrived)[onward.arrivals[:, 0]]
    first = np.array(arrivals, np.int64).reshape(-1, 2)
    return RunOn(last, frames, np.concatenate([first, onward.arrivals]))
