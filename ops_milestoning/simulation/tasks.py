"""One unit of work, done wherever it lands. Its result depends on its key and the seed alone."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from ..dynamics.backend import Backend
from ..dynamics.leg import Restraint
from ..dynamics.methods import Method, OnePass
from ..dynamics.sampling import Sampler, StartPoints, Walker, restrained_points
from ..dynamics.settings import StartSampling
from ..kinetics.legs import ARRIVED, BACKWARD, OUTCOME, SAMPLE, Shots, join_shots
from ..kinetics.weights import end_faces, face_from_code, usable_samples
from ..storage.records import Meta, Record

# Start points drawn for each usable one asked for, before a milestone is given up.
_PATIENCE = 100
_LARGE = 100


class Job(NamedTuple):
    """What all tasks of a study share."""

    backend: Backend
    method: Method
    starts: StartSampling
    seed: int
    max_frames: int
    initial: np.ndarray

    def begin(self, key: str) -> None:
        words = np.frombuffer(hashlib.sha256(key.encode()).digest(), "<u4")
        self.backend.reseed(np.random.SeedSequence(self.seed, spawn_key=words.tolist()))


Inputs = dict[str, np.ndarray]


def finished(job: Job, task: Meta, arrays: Inputs, **facts: Any) -> Record:
    if "hits" in arrays and (flipped := job.backend.flipped_isomers(arrays["hits"], job.initial)):
        facts["flipped"] = flipped
    return Record(task["key"], task | facts | {"cost": job.backend.force_evaluations}, arrays)


def carried(walker: Walker) -> Inputs:
    return {"chain": np.append(walker.state, walker.tuning)[None]}


def resume_chain(job: Job, task: Meta, inputs: Inputs, sampler: Sampler) -> Walker:
    """The chain where its last batch left it, or a new one, steered and equilibrated."""
    if "chain" in inputs:
        walker = Walker(inputs["chain"][0, :-1], float(inputs["chain"][0, -1]))
    else:
        walker = Walker(inputs[task["arrays"][0]][0])
    if task["fresh"]:
        home, spacing = Restraint(*task["restraint"]), sampler.spacing(job.starts.spacing)
        walker = sampler.settle(walker, home, task["equilibration"], spacing)
    return walker


def seed_milestone(job: Job, task: Meta, inputs: Inputs) -> Record:
    walker = resume_chain(job, task, inputs, job.backend.sampler(rigid=False))
    return finished(job, task, carried(walker), start_cost=job.backend.force_evaluations)


def arrivals_of(legs: np.ndarray, home: Restraint) -> list[list[int]]:
    """For each milestone that forward legs reached: its cells, and the row of one such leg."""
    rows = np.flatnonzero(legs[:, OUTCOME] == ARRIVED)
    codes, first = np.unique(end_faces(legs[rows], home.face), return_index=True)
    return [[*face_from_code(code), int(rows[i])] for code, i in zip(codes, first, strict=True)]


def _shots_record(
    job: Job, task: Meta, parts: list[tuple[Shots, np.ndarray]], extra: Inputs, **facts: Any
) -> Record:
    shots, home = join_shots([part[0] for part in parts]), Restraint(*task["restraint"])
    ends, is_backward = np.concatenate([part[1] for part in parts]), shots.legs[:, BACKWARD] == 1
    arrays = {"starts": shots.starts, "legs": shots.legs, "hits": ends[~is_backward], **extra}
    # A backward leg is a trajectory too, and may find a face that no forward leg has.
    found = arrivals_of(shots.backward, home)
    arrays["behind"] = ends[is_backward][[row for _, _, row in found]]
    behind = [[low, high, row] for row, (low, high, _) in enumerate(found)]
    usable = len(usable_samples(job.method.name, shots, home.face))
    facts |= {"usable": usable, "arrivals": arrivals_of(shots.forward, home), "behind": behind}
    return finished(job, task, arrays, **facts)


def shoot(job: Job, task: Meta, inputs: Inputs) -> Record:
    """Draw start points and shoot from them, until enough of them are usable."""
    backend, method, home = job.backend, job.method, Restraint(*task["restraint"])
    assert isinstance(method, OnePass)
    sampler = backend.sampler(method.wants_rigid_starts)
    walker = resume_chain(job, task, inputs, sampler)
    parts, usable, drawn = [], 0, 0
    setup_cost, leg_cost = backend.force_evaluations, 0
    spacing = sampler.spacing(job.starts.spacing, task["effort"])
    while (missing := task["size"] - usable) and drawn < _PATIENCE * (usable + 5):
        # In a large batch a few surplus shots cost less than many rounds for the last ones.
        count = missing * (drawn + 1) // (usable + 1) if task["size"] >= _LARGE else missing
        count = min(count, 4 * task["size"])
        points, walker = sampler.draw(walker, home, count, spacing)
        before = backend.force_evaluations
        shots, ends = method.shoot(backend, points, home, job.max_frames)
        leg_cost += backend.force_evaluations - before
        found = usable_samples(method.name, shots, home.face)
        if len(found) > missing:
            count, found = int(found[missing]), found[:missing]
            kept = shots.legs[:, SAMPLE] < count
            shots, ends = Shots(shots.starts[:count], shots.legs[kept]), ends[kept]
        parts.append((shots, ends))
        usable, drawn = usable + len(found), drawn + count
    costs = {"start_cost": backend.force_evaluations - leg_cost, "setup_cost": setup_cost}
    return _shots_record(job, task, parts, carried(walker), drawn=drawn, **costs)


def with_velocities(backend: Backend, points: StartPoints) -> StartPoints:
    """Snapshots from a trajectory file have no velocities: draw them."""
    for index, state in enumerate(points.states):
        velocities: Any = getattr(backend.snapshot_of(state), "velocities", None)
        if not np.any(getattr(velocities, "_value", velocities)):
            fresh = backend.thermalise(state)
            points.states[index] = state if fresh is None else fresh
    return points


def shoot_given(job: Job, task: Meta, inputs: Inputs) -> Record:
    """Shoot from the user's own umbrella snapshots."""
    backend, method, home = job.backend, job.method, Restraint(*task["restraint"])
    assert isinstance(method, OnePass)
    points = with_velocities(backend, restrained_points(backend, home, inputs["given"]))
    parts = [method.shoot(backend, points, home, job.max_frames)]
    return _shots_record(job, task, parts, {}, drawn=len(inputs["given"]), start_cost=0)


def restart(job: Job, task: Meta, inputs: Inputs) -> Record:
    """Run on from resampled hitting points, with their velocities."""
    home = Restraint(task["face"][0], task["face"][1], np.inf)
    legs, hits = job.backend.run_legs(inputs["hits"], home, job.max_frames)
    legs[:, SAMPLE] = np.arange(len(legs))
    arrays = {"legs": legs, "hits": hits, "parents": inputs["parents"]}
    return finished(job, task, arrays, usable=len(legs), arrivals=arrivals_of(legs, home))
