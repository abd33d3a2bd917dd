"""One unit of work, done wherever it lands. Its result depends on its key and the seed alone."""

import hashlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..dynamics.backend import Backend
from ..kinetics.legs import ARRIVED, BACKWARD, OUTCOME, SAMPLE, Shots, StartPoints, join_shots
from ..kinetics.weights import end_faces, face_from_code
from ..starts.choice import Samplers
from ..starts.sampling import Sampler, Walker, restrained_points
from ..starts.settings import StartSampling
from ..study.archive import Arrays, Entry
from ..study.methods import Method
from ..study.records import CARRIED, DrawnShots, FirstPass, GivenShots, Legs, Restart, Seed, Task

# Start points drawn for each usable one asked for, before a milestone is given up.
_PATIENCE = 100
_LARGE = 100


class Job(NamedTuple):
    """What all tasks of a study share."""

    samplers: Samplers
    method: Method
    starts: StartSampling
    seed: int
    max_frames: int
    initial: np.ndarray

    @property
    def backend(self) -> Backend:
        return self.samplers.backend

    def begin(self, key: str) -> None:
        words = np.frombuffer(hashlib.sha256(key.encode()).digest(), "<u4")
        self.backend.reseed(np.random.SeedSequence(self.seed, spawn_key=words.tolist()))


def finished(job: Job, task: Task, arrays: Arrays) -> Entry:
    if isinstance(task, Legs):
        task = replace(task, flipped=job.backend.flipped_isomers(arrays["hits"], job.initial))
    return Entry(replace(task, cost=job.backend.force_evaluations), arrays)


def carried(walker: Walker) -> Arrays:
    return {CARRIED: np.append(walker.state, walker.tuning)[None]}


def resume_walker(job: Job, task: Task, inputs: Arrays, sampler: Sampler) -> Walker:
    """The walker where its last batch left it, or a new one, steered and equilibrated."""
    row = inputs[task.arrays[0]][0]
    walker = Walker(row[:-1], float(row[-1])) if CARRIED in inputs else Walker(row)
    if task.fresh:
        spacing = sampler.spacing(job.starts.spacing)
        walker = sampler.settle(walker, task.restraint, task.equilibration, spacing)
    return walker


def seed_milestone(job: Job, task: Seed, inputs: Arrays) -> Entry:
    walker = resume_walker(job, task, inputs, job.samplers.get())
    return finished(job, replace(task, start_cost=job.backend.force_evaluations), carried(walker))


def _arrivals(legs: np.ndarray, task: Task) -> tuple[tuple[int, int, int], ...]:
    """For each milestone that these legs reached: its cells, and the row of one such leg."""
    rows = np.flatnonzero(legs[:, OUTCOME] == ARRIVED)
    codes, first = np.unique(end_faces(legs[rows], task.face), return_index=True)
    return tuple((*face_from_code(c), int(rows[i])) for c, i in zip(codes, first, strict=True))


def _shots_entry(
    job: Job, task: FirstPass, parts: list[tuple[Shots, np.ndarray]], extra: Arrays
) -> Entry:
    shots = join_shots([part[0] for part in parts])
    ends, is_backward = np.concatenate([part[1] for part in parts]), shots.legs[:, BACKWARD] == 1
    arrays = {"starts": shots.starts, "legs": shots.legs, "hits": ends[~is_backward], **extra}
    # A backward leg is a trajectory too, and may find a face that no forward leg has.
    found = _arrivals(shots.backward, task)
    arrays["behind"] = ends[is_backward][[row for _, _, row in found]]
    behind = tuple((low, high, row) for row, (low, high, _) in enumerate(found))
    usable = len(job.method.one_pass.usable_samples(shots, task.face))
    task = replace(task, usable=usable, arrivals=_arrivals(shots.forward, task), behind=behind)
    return finished(job, task, arrays)


def shoot(job: Job, task: DrawnShots, inputs: Arrays) -> Entry:
    """Draw start points and shoot from them, until enough of them are usable."""
    backend, method, home = job.backend, job.method.one_pass, task.restraint
    sampler = job.samplers.get(method.wants_rigid_starts)
    walker = resume_walker(job, task, inputs, sampler)
    parts, usable, drawn = [], 0, 0
    setup_cost, leg_cost = backend.force_evaluations, 0
    spacing = sampler.spacing(job.starts.spacing, task.effort)
    while (missing := task.size - usable) and drawn < _PATIENCE * (usable + 5):
        # In a large batch a few surplus shots cost less than many rounds for the last ones.
        count = missing * (drawn + 1) // (usable + 1) if task.size >= _LARGE else missing
        count = min(count, 4 * task.size)
        points, walker = sampler.draw(walker, home, count, spacing)
        before = backend.force_evaluations
        shots, ends = method.shoot(backend, points, home, job.max_frames)
        leg_cost += backend.force_evaluations - before
        found = method.usable_samples(shots, home.face)
        if len(found) > missing:
            count, found = int(found[missing]), found[:missing]
            kept = shots.legs[:, SAMPLE] < count
            shots, ends = Shots(shots.starts[:count], shots.legs[kept]), ends[kept]
        parts.append((shots, ends))
        usable, drawn = usable + len(found), drawn + count
    start_cost = backend.force_evaluations - leg_cost
    task = replace(task, drawn=drawn, start_cost=start_cost, setup_cost=setup_cost)
    return _shots_entry(job, task, parts, carried(walker))


def with_velocities(backend: Backend, points: StartPoints) -> StartPoints:
    """Snapshots from a trajectory file have no velocities: draw them."""
    for index, state in enumerate(points.states):
        velocities = getattr(backend.snapshot_of(state), "velocities", 0)
        if not np.any(getattr(velocities, "_value", velocities)):
            fresh = backend.thermalise(state)
            points.states[index] = state if fresh is None else fresh
    return points


def shoot_given(job: Job, task: GivenShots, inputs: Arrays) -> Entry:
    """Shoot from the user's own umbrella snapshots."""
    backend, home = job.backend, task.restraint
    points = with_velocities(backend, restrained_points(backend, home, inputs["given"]))
    parts = [job.method.one_pass.shoot(backend, points, home, job.max_frames)]
    return _shots_entry(job, replace(task, drawn=len(inputs["given"])), parts, {})


def restart(job: Job, task: Restart, inputs: Arrays) -> Entry:
    """Run on from resampled hitting points, with their velocities."""
    home = task.restraint._replace(width=np.inf, offset=0.0)
    legs, hits = job.backend.run_legs(inputs["hits"], home, job.max_frames)
    legs[:, SAMPLE] = np.arange(len(legs))
    task = replace(task, usable=len(legs), arrivals=_arrivals(legs, task))
    return finished(job, task, {"legs": legs, "hits": hits, "parents": inputs["parents"]})
