"""Units of work whose trajectories run on until they reach the reactant or the product."""

from dataclasses import replace

import numpy as np

from ..dynamics.running_on import NOWHERE, run_to_ends
from ..geometry.cells import locate_all
from ..kinetics.passage_forecast import SEGMENTS_FOR_A_PATH
from ..kinetics.weights import face_code
from ..moves.passages import run_on
from ..study.archive import Arrays, Entry
from ..study.methods import Reversible
from ..study.passages import LAST
from ..study.records import Origins, Passages
from .tasks import Job, draw_and_shoot, finished


def _cut_short(job: Job, last: np.ndarray) -> int:
    return int(np.count_nonzero(~np.isin(last, face_code(*np.transpose(job.ends)))))


def count_passages(job: Job, task: Passages, inputs: Arrays) -> Entry:
    assert isinstance(job.method, Reversible)
    drawn = draw_and_shoot(job, task, inputs, SEGMENTS_FOR_A_PATH * task.size)
    limit = min(task.limit, job.max_frames)
    arrays = run_on(
        job.backend, job.method, drawn.shots, drawn.ends, task.face, job.ends, task.size, limit
    )
    cut_short = _cut_short(job, arrays["paths"][:, LAST].astype(np.int64))
    task = replace(drawn.task, usable=len(arrays["paths"]), cut_short=cut_short, has_tracks=True)
    return finished(job, task, arrays | drawn.shots._asdict() | drawn.arrays)


def find_origins(job: Job, task: Origins, inputs: Arrays) -> Entry:
    """With fresh velocities, where a trajectory goes is as good as where it came from."""
    backend, cells = job.backend, np.empty(task.size, np.int64)
    states = backend.thermalise_all(backend.from_stored(inputs["frames"]))
    homes = np.tile(NOWHERE, (task.size, 1))
    locate_all(backend.cells, backend.values(states), cells)
    last, frames, _ = run_to_ends(backend, states, homes, job.ends, min(task.limit, job.max_frames))
    task = replace(task, usable=task.size, cut_short=_cut_short(job, last))
    return finished(
        job, task, {"origins": np.column_stack([inputs["parents"], cells, last, frames])}
    )
