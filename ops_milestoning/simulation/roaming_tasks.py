"""One stretch of a group of roaming walkers: its sums, and a few of its frames."""

from dataclasses import replace

import numpy as np

from ..errors import MilestoningError
from ..geometry.cells import locate_all
from ..geometry.sides import BETWEEN
from ..kinetics.choosing import chances, systematic
from ..starts.bias import Bias, flat_bias, walled_cells
from ..starts.roaming import Journey, sum_windows
from ..starts.sampling import ISOMER_TRIES
from ..study.archive import Arrays, Entry
from ..study.records import CARRIED, Roam
from .tasks import Job, finished

# A stretch that strays towards another isomer is run again; this many frames make one.
_ISOMER_FRAMES = 20
_FOR_CELLS = 0.25  # of the stored frames; the others lie near milestones


def _journey(job: Job, states: np.ndarray, tuning: np.ndarray, bias: Bias, frames: int) -> Journey:
    if (roamer := job.samplers.roamer) is None:
        raise MilestoningError(
            f"this study's walkers roam, but here they cannot: {job.backend.description}. Name "
            "the platform that it began on, or begin anew with this one named"
        )
    if not job.starts.keep_isomers:
        return roamer.roam(states, tuning, bias, frames)
    parts: list[Journey] = []
    for done in range(0, frames, _ISOMER_FRAMES):
        part = roamer.roam(states, tuning, bias, count := min(_ISOMER_FRAMES, frames - done))
        for tries in range(1, ISOMER_TRIES + 1):
            turned = job.backend.is_flipped(np.concatenate(part.states), job.initial)
            if not (flipped := turned.reshape(len(states), -1).any(axis=1)).any():
                break
            start = job.backend.thermalise_all(states[flipped])
            again = Journey(start[:, None], job.backend.values(start)[:, None], tuning)  # stays put
            again = again if tries == ISOMER_TRIES else roamer.roam(start, tuning, bias, count)
            part.states[flipped], part.values[flipped] = again.states, again.values
        parts.append(part)
        states = part.states[:, -1]
    whole = (np.concatenate([part[i] for part in parts], axis=1) for i in (0, 1))
    return Journey(next(whole), next(whole), parts[-1].tuning)


def _entered(ends: np.ndarray, last: float) -> tuple[np.ndarray, float]:
    """Each end to which a walker came from another, and the end that it saw last."""
    seen = np.append(last, ends)
    seen = seen[seen != BETWEEN].astype(int)
    return seen[1:][np.diff(seen) != 0], seen[-1] if len(seen) else BETWEEN


def _census(
    job: Job, task: Roam, journey: Journey, found: np.ndarray, weights: np.ndarray
) -> Arrays:
    """Each walker's sums, and frames kept so that every cell and milestone has its part."""
    backend, size = job.backend, found.shape[1]
    widths, rows = job.starts.widths(backend), []
    nearest, window = np.zeros_like(found), np.zeros(found.shape)
    for walker, values in enumerate(journey.values):
        sums = np.zeros((len(widths),) * 2)
        own = found[walker], weights[walker], sums, nearest[walker], window[walker]
        sum_windows(backend.cells, widths, np.ascontiguousarray(values), *own)
        low, high = np.nonzero(sums)
        rows.append(np.column_stack([0 * low + task.walker + walker, low, high, sums[low, high]]))
    found, nearest, weights = found.ravel(), nearest.ravel(), weights.ravel()
    face = np.minimum(found, nearest) * len(widths) + np.maximum(found, nearest)
    near = weights * window.ravel()
    # A face that few frames came near cannot use a whole share.
    share = np.minimum(np.bincount(face, window.ravel()) / (0.01 * len(face) / len(widths)), 1)
    near = near * (share / np.maximum(np.bincount(face, near), 1e-300))[face]
    inside = weights / np.maximum(np.bincount(found, weights), 1e-300)[found]
    wanted = _FOR_CELLS * inside / max(inside.sum(), 1e-300) + (1 - _FOR_CELLS) * near / max(
        near.sum(), 1e-300
    )
    chance = chances(wanted, task.keep)
    kept = systematic(chance, backend.rng)
    owner, frame = np.divmod(kept, size)
    table = [task.walker + owner, weights[kept] / chance[kept], found[kept]]
    frames = journey.states[owner, frame]
    return {
        "census": np.concatenate(rows),
        "frames": backend.as_lean(frames) if task.is_lean else frames,
        "frame_table": np.column_stack([*table, journey.values[owner, frame]]),
    }


def roam(job: Job, task: Roam, inputs: Arrays) -> Entry:
    backend = job.backend
    if CARRIED in inputs:
        states = backend.thermalise_all(np.repeat(inputs[CARRIED][:, :-1], task.size, axis=0))
        walkers = np.column_stack([states, np.full(task.size, BETWEEN), np.zeros(task.size)])
    else:
        walkers = inputs["roamers"].copy()
    walled = walled_cells(task.ends, task.is_walled)
    bias = flat_bias(backend.milestones.partition, job.ends, walled)
    lowest = np.array(task.heights)[bias.heights == 0].min()
    bias = bias._replace(heights=np.array(task.heights))
    journey = _journey(job, walkers[:, :-2], np.array(task.tuning), bias, task.frames)
    walkers[:, :-2] = journey.states[:, -1]
    found, weights = (
        np.empty((task.size, task.frames), np.int64),
        np.empty((task.size, task.frames)),
    )
    seen, entries = 0 * bias.heights, np.zeros(max(task.ends) + 1, int)
    for index, (walker, values) in enumerate(zip(walkers, journey.values, strict=True)):
        locate_all(backend.cells, np.ascontiguousarray(values), found[index])
        log_bias, shares = bias.split(values)
        weights[index], seen = np.exp(lowest - log_bias), seen + shares.sum(axis=0)
        entered, walker[-2] = _entered(np.array(task.ends)[found[index]], walker[-2])
        walker[-1] += len(entered)
        np.add.at(entries, entered, 1)
    weights[np.isin(found, walled)] = 0
    arrays = {"roamers": walkers}
    if task.is_frozen:
        arrays |= _census(job, task, journey, found, weights)
    task = replace(
        task, seen=tuple(seen.tolist()), crossings=int(entries.sum()),
        entries=tuple(entries.tolist()),
        travelled=int(np.count_nonzero(walkers[:, -1])), start_cost=backend.force_evaluations,
        tuning=task.tuning if task.is_frozen else tuple(journey.tuning.tolist()),
    )  # fmt: skip
    return finished(job, task, arrays)
