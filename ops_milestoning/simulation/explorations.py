"""One batch of a group of a survey's walkers: a spell of heat, and then frames at the true kT."""

from dataclasses import replace

import numpy as np

from ..geometry.cells import locate_all
from ..geometry.sides import BETWEEN
from ..starts.lattice import Lattice
from ..starts.moves import centre_moves
from ..starts.roaming import Journey
from ..study.archive import Arrays, Entry
from ..study.records import CARRIED, Exploration
from .job import Job
from .journeys import Mover, feature_pairs, last_ends

# Columns of the array ``explorers``: a walker's state, and the end state that it saw last.
_STATE = slice(None, -1)
_LAST_END = -1
# Columns of the array ``places``, which has a row for each frame at the true temperature, walker by
# walker, and of the array ``glimpses``, which has one for every few frames at any temperature.
END = 0  # the end state that the frame lies in, or -1
IS_HOT = 1
FIRST_VALUE = 2  # the scaled CVs; in ``glimpses`` the features follow them
# A walker's batch gives at most this many glimpses at each temperature.
_GLIMPSES = 20


def _walkers(job: Job, task: Exploration, inputs: Arrays) -> np.ndarray:
    """The array ``explorers`` of the last batch, or a new one with all on the initial snapshot."""
    if CARRIED not in inputs:
        return inputs["explorers"].copy()
    states = job.backend.thermalise_all(np.repeat(inputs[CARRIED][:, :-1], task.size, axis=0))
    return np.column_stack([states, np.full(task.size, BETWEEN)])


def _places(job: Job, task: Exploration, journey: Journey, is_hot: bool) -> np.ndarray:
    """The first columns of ``places``, with shape (walkers, frames, columns)."""
    values = journey.values
    cells = np.empty(values.shape[:2], np.int64)
    for own_values, own_cells in zip(values, cells, strict=True):
        locate_all(job.backend.cells, np.ascontiguousarray(own_values), own_cells)
    return np.dstack([np.array(task.ends)[cells], np.full(cells.shape, is_hot), values])


def _glimpses(job: Job, journey: Journey, places: np.ndarray) -> np.ndarray:
    every = -(-places.shape[1] // _GLIMPSES)
    features = job.candidates.values(job.backend, np.concatenate(journey.states[:, ::every]))
    return np.hstack([np.concatenate(places[:, ::every]), features])


def explore(job: Job, task: Exploration, inputs: Arrays) -> Entry:
    """Heat the group if the task says so, let it cool, and record where it then goes."""
    assert job.placement is not None
    roamer = job.samplers.explorer
    lattice = Lattice(job.placement, job.backend.milestones.partition)
    heights = np.array(task.heights)
    bias = lattice.bias(heights)
    walkers = _walkers(job, task, inputs)
    states = walkers[:, _STATE]
    tuning = np.array(task.tuning)
    glimpses = []
    if task.hot_frames:
        hot_bias = lattice.bias(lattice.heated(heights, task.heat))
        hot = Mover(job, roamer, hot_bias, task.heat).journey(states, tuning, task.hot_frames)
        glimpses.append(_glimpses(job, hot, _places(job, task, hot, is_hot=True)))
        states = job.backend.thermalise_all(hot.states[:, -1])
        states = Mover(job, roamer, bias).journey(states, tuning, roamer.lag).states[:, -1]
        walkers[:, _LAST_END] = BETWEEN
    journey = Mover(job, roamer, bias).journey(states, tuning, task.frames)
    places = _places(job, task, journey, is_hot=False)
    glimpses.append(_glimpses(job, journey, places))

    came_from = last_ends(places[..., END], walkers[:, _LAST_END])
    is_entry = (np.diff(came_from) != 0) & (came_from[:, :-1] != BETWEEN)
    walkers[:, _STATE] = journey.states[:, -1]
    walkers[:, _LAST_END] = came_from[:, -1]
    centres = np.array([lattice.nearest(values) for values in journey.values])
    moves, seen = centre_moves(bias, journey.values)
    arrays = {
        "explorers": walkers,
        "moves": moves,
        "seen": seen[None],
        "places": np.concatenate(places),
        "glimpses": np.concatenate(glimpses),
        "pairs": feature_pairs(job, journey, centres, came_from[:, 1:], roamer.lag),
    }
    task = replace(
        task,
        frames=places.shape[1],
        entries=tuple(np.bincount(came_from[:, 1:][is_entry], minlength=2).tolist()),
        start_cost=job.backend.force_evaluations,
        tuning=tuple(journey.tuning.tolist()),
    )
    return job.finished(task, arrays)
