"""One batch of a group of roaming walkers: their moves, weighted histogram and some frames."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import MilestoningError
from ..geometry.cells import ground_count, locate_all
from ..geometry.sides import BETWEEN
from ..kinetics.choosing import chances, systematic
from ..kinetics.numerics import TINY
from ..kinetics.slow_motion import as_columns
from ..starts.bias import Bias
from ..starts.centres import flat_bias, walled_cells
from ..starts.lattice import Lattice
from ..starts.moves import centre_moves, centre_overlaps
from ..starts.roaming import Journey, Roamer, sum_windows
from ..starts.sampling import ISOMER_TRIES
from ..study.archive import Arrays, Entry
from ..study.records import CARRIED, Roam
from ..study.trapping import TRANSITIONS
from .frame_pool import ground_cells
from .job import Job
from .turning_back import peaks_of

# Columns of the array ``roamers``: a walker's state, the end state that it saw last, and then
# its `TRANSITIONS`.
_STATE = slice(None, -2)
_LAST_END = -2
# A piece of a journey that strays towards another isomer is run again; it has this many frames.
_ISOMER_FRAMES = 20
# This share of the stored frames is for committor shots in the cells; the rest is near milestones.
_SHARE_FOR_CELLS = 0.25
# A milestone gets a whole share of the stored frames if its window has this part of a cell's.
_WELL_VISITED = 0.01
# A batch is near equilibrium if walkers went between the end states this often on average.
_TRANSITIONS_OF_A_HISTOGRAM = 4
# A walker's batch stores the features of at most this many pairs of frames.
_MOST_PAIRS = 50
# The width of the profile's bins, in sigmas of the bias. That is half the spacing of its centres.
_BIN_WIDTH = 1 / 1.2


def _roamer_of(job: Job) -> Roamer:
    if job.samplers.roamer is None:
        raise MilestoningError(
            f"this study's walkers roam, but here they cannot: {job.backend.description}. Name "
            "the platform that it began on, or begin anew with this one named"
        )
    return job.samplers.roamer


class Mover(NamedTuple):
    """Moves a group of walkers under a bias, at ``heat`` times the temperature."""

    job: Job
    roamer: Roamer
    bias: Bias
    heat: float = 1.0

    def _piece(self, states: np.ndarray, tuning: np.ndarray, frames: int) -> Journey:
        if self.heat == 1:
            return self.roamer.roam(states, tuning, self.bias, frames)
        return self.roamer.roam_heated(states, self.bias, frames, self.heat)

    def _without_flips(self, states: np.ndarray, tuning: np.ndarray, frames: int) -> Journey:
        """A walker that turns into another isomer is run again, and after a few tries stays put."""
        backend = self.job.backend
        piece = self._piece(states, tuning, frames)
        for tries in range(1, ISOMER_TRIES + 1):
            flipped_frames = backend.is_flipped(np.concatenate(piece.states), self.job.initial)
            flipped = flipped_frames.reshape(len(states), -1).any(axis=1)
            if not flipped.any():
                break
            start = backend.thermalise_all(states[flipped])
            cost = len(start) * frames * self.roamer.frame_cost
            if tries < ISOMER_TRIES and backend.remaining >= cost:
                again = self._piece(start, tuning, frames)
            else:
                again = Journey(start[:, None], backend.values(start)[:, None], tuning)
            piece.states[flipped] = again.states
            piece.values[flipped] = again.values
        return piece

    def journey(self, states: np.ndarray, tuning: np.ndarray, frames: int) -> Journey:
        """Roam in pieces, between which the run can be stopped and the allowance is looked at."""
        backend = self.job.backend
        frame_cost = len(states) * self.roamer.frame_cost
        keeps_isomers = self.job.starts.keep_isomers or self.heat > 1
        longest = _ISOMER_FRAMES if keeps_isomers else backend.steps_per_call // frame_cost
        move = self._without_flips if keeps_isomers else self._piece
        pieces: list[Journey] = []
        while frames > 0 and (not pieces or backend.remaining >= frame_cost):
            backend.check_time()
            # Some frames cost more than is foretold, so a piece takes half of what is left.
            count = int(max(min(frames, longest, backend.remaining / (2 * frame_cost)), 1))
            pieces.append(move(states, tuning, count))
            states = pieces[-1].states[:, -1]
            frames -= count
        return Journey(
            np.concatenate([piece.states for piece in pieces], axis=1),
            np.concatenate([piece.values for piece in pieces], axis=1),
            pieces[0].tuning,
        )


def last_ends(ends: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Return the end state that each walker saw last: ``before`` its frames, and then at each.

    ``ends`` has the shape (walkers, frames), and holds the end state of each frame or -1.
    """
    seen = np.column_stack([before, ends]).astype(int)
    frames = np.where(seen != BETWEEN, np.arange(seen.shape[1]), 0)
    return np.take_along_axis(seen, np.maximum.accumulate(frames, axis=1), axis=1)


def feature_pairs(
    job: Job, journey: Journey, cells: np.ndarray, came_from: np.ndarray, lag: int
) -> np.ndarray:
    """Return the array ``pairs``. ``cells`` and ``came_from`` have the shape (walkers, frames)."""
    starts = np.arange(0, cells.shape[1] - lag, lag)
    starts = starts[:: len(starts) // _MOST_PAIRS + 1]
    n_biased = len(job.placement.axes) if job.placement else journey.values.shape[2]
    columns = [cells[:, starts].ravel(), cells[:, starts + lag].ravel()]
    columns.append(came_from[:, starts].ravel())
    for frames in (starts, starts + lag):
        states = journey.states[:, frames].reshape(-1, journey.states.shape[2])
        columns.append(job.candidates.values(job.backend, states))
        cvs = journey.values[:, frames, :n_biased].reshape(-1, n_biased)
        columns.append(as_columns(cvs, job.backend.cells.periods[:n_biased])[0])
    return np.column_stack(columns).astype(np.float32)


def _storing_chances(
    cells: np.ndarray, faces: np.ndarray, weights: np.ndarray, window: np.ndarray, task: Roam
) -> np.ndarray:
    """Each frame's chance to be stored, such that every cell and milestone has its part."""
    near = weights * window
    frames_in_a_cell = len(cells) / len(task.ends)
    face_shares = np.minimum(np.bincount(faces, window) / (_WELL_VISITED * frames_in_a_cell), 1)
    near *= (face_shares / np.maximum(np.bincount(faces, near), TINY))[faces]
    inside = weights / np.maximum(np.bincount(cells, weights), TINY)[cells]
    for_cells = _SHARE_FOR_CELLS * inside / max(inside.sum(), TINY)
    for_milestones = (1 - _SHARE_FOR_CELLS) * near / max(near.sum(), TINY)
    return chances(for_cells + for_milestones, task.keep)


def _histogram_and_frames(
    job: Job, task: Roam, journey: Journey, cells: np.ndarray, weights: np.ndarray
) -> Arrays:
    """The arrays ``census``, ``frames`` and ``frame_table`` of docs/files.md."""
    backend = job.backend
    widths = job.starts.widths(backend)
    nearest = np.zeros_like(cells)
    window = np.zeros(cells.shape)
    histograms = []
    for i, values in enumerate(journey.values):
        sums = np.zeros((len(widths), len(widths)))
        values = np.ascontiguousarray(values)
        sum_windows(
            backend.cells, widths, values, cells[i], weights[i], sums, nearest[i], window[i]
        )
        low, high = np.nonzero(sums)
        walker = np.full(len(low), task.walker + i)
        histograms.append(np.column_stack([walker, low, high, sums[low, high]]))

    if job.placement is not None:  # Within a state, all of its milestones are equally near.
        is_inside = cells >= ground_count(backend.cells)
        nearest[is_inside] = ground_cells(backend.cells, journey.values[is_inside])
    faces = np.minimum(cells, nearest) * len(widths) + np.maximum(cells, nearest)
    chance = _storing_chances(cells.ravel(), faces.ravel(), weights.ravel(), window.ravel(), task)
    rows = systematic(chance, backend.rng)
    kept = np.unravel_index(rows, cells.shape)
    frames = journey.states[kept]
    columns = task.walker + kept[0], weights[kept] / chance[rows], cells[kept], journey.values[kept]
    return {
        "census": np.concatenate(histograms),
        "frames": backend.as_lean(frames) if task.is_lean else frames,
        "frame_table": np.column_stack(columns),
    }


def _bins_under(bias: Bias, scale: float) -> tuple[float, float]:
    """Return an edge and the width of the profile's bins, in the first CV's own unit."""
    edge = bias.centres[0, 0] if len(bias.centres) else 0.0
    return float(edge * scale), _BIN_WIDTH * bias.sigma * scale


def _profile(task: Roam, first_cv: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the array ``histogram``. Both arguments have the shape (walkers, frames)."""
    assert task.bins is not None
    edge, width = task.bins
    tables = []
    for walker, (values, own_weights) in enumerate(zip(first_cv, weights, strict=True)):
        numbers = np.floor((values - edge) / width).astype(np.int64)
        sums = np.bincount(numbers - numbers.min(), own_weights)
        (filled,) = np.nonzero(sums)
        owner = np.full(len(filled), task.walker + walker)
        tables.append(np.column_stack([owner, filled + numbers.min(), sums[filled]]))
    return np.concatenate(tables)


def _walkers(job: Job, task: Roam, inputs: Arrays) -> np.ndarray:
    """The array ``roamers`` of the last batch, or a new one with all on the initial snapshot."""
    if CARRIED not in inputs:
        return inputs["roamers"][: task.size].copy()
    states = job.backend.thermalise_all(np.repeat(inputs[CARRIED][:, :-1], task.size, axis=0))
    return np.column_stack([states, np.full(task.size, BETWEEN), np.zeros(task.size)])


def _bias_of(job: Job, task: Roam) -> tuple[Bias, float]:
    """The task's bias, and the ``log_scale`` of its frames' weights."""
    heights = np.array(task.heights)
    partition = job.backend.milestones.partition
    if job.placement is not None:
        assert task.log_scale is not None
        return Lattice(job.placement, partition).bias(heights), task.log_scale
    flat = flat_bias(partition, job.ends, walled_cells(task), task.fills_gaps)
    log_scale = task.log_scale
    if log_scale is None:  # Before format 5 the lowest height set the scale.
        log_scale = heights[flat.heights == 0].min()
    return flat._replace(heights=heights).tabulated(), log_scale


def roam(job: Job, task: Roam, inputs: Arrays) -> Entry:
    """Move the group under the task's bias."""
    backend = job.backend
    roamer = _roamer_of(job)
    walkers = _walkers(job, task, inputs)
    bias, log_scale = _bias_of(job, task)
    mover = Mover(job, roamer, bias)
    journey = mover.journey(walkers[:, _STATE], np.array(task.tuning), task.frames)

    cells = np.empty(journey.values.shape[:2], np.int64)
    for values, own_cells in zip(journey.values, cells, strict=True):
        locate_all(backend.cells, np.ascontiguousarray(values), own_cells)
    came_from = last_ends(np.array(task.ends)[cells], walkers[:, _LAST_END])
    is_entry = (np.diff(came_from) != 0) & (came_from[:, :-1] != BETWEEN)
    entries = np.bincount(came_from[:, 1:][is_entry], minlength=max(task.ends) + 1)
    walkers[:, _STATE] = journey.states[:, -1]
    walkers[:, _LAST_END] = came_from[:, -1]
    walkers[:, TRANSITIONS] += is_entry.sum(axis=1)

    is_tiled = job.placement is not None and len(job.placement.axes) > 1
    has_travelled = entries.sum() >= _TRANSITIONS_OF_A_HISTOGRAM * task.size
    count = centre_overlaps if is_tiled and has_travelled else centre_moves
    moves, seen = count(bias, journey.values)
    arrays = {"roamers": walkers, "moves": moves}
    if task.is_frozen:
        weights = np.exp(log_scale + np.array([bias.energies(own) for own in journey.values]))
        # A milestone at a wall short of the product is sampled, and needs both its cells.
        weights[np.isin(cells, walled_cells(task)[1 if task.wall else 0 :])] = 0
        arrays |= _histogram_and_frames(job, task, journey, cells, weights)
        scale = float(backend.milestones.partition.scales[0])
        task = replace(task, bins=_bins_under(bias, scale))
        arrays["histogram"] = _profile(task, scale * journey.values[:, :, 0], weights)
    if task.is_frozen and job.candidates.cvs:
        arrays["pairs"] = feature_pairs(job, journey, cells, came_from[:, 1:], roamer.lag)
    task = replace(
        task,
        frames=cells.shape[1],
        seen=tuple(seen.tolist()),
        crossings=int(entries.sum()),
        entries=tuple(entries.tolist()),
        travelled=int(np.count_nonzero(walkers[:, TRANSITIONS])),
        start_cost=backend.force_evaluations,
        tuning=tuple(journey.tuning.tolist()),
        has_pairs="pairs" in arrays,
        peaks=peaks_of(task, cells) if task.is_walled else (),
    )
    return job.finished(task, arrays)
