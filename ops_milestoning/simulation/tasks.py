"""One unit of work, done wherever it lands. Its result depends on its key and the seed alone."""

import hashlib
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..dynamics.backend import Backend
from ..kinetics.labels import Face
from ..kinetics.legs import (
    ARRIVED,
    BACKWARD,
    LEG_COLUMNS,
    OUTCOME,
    SAMPLE,
    Shots,
    StartPoints,
    join_shots,
)
from ..kinetics.weights import end_faces, face_from_code
from ..starts.choice import Samplers
from ..starts.roaming import Pool
from ..starts.sampling import Sampler, Walker, restrained_points
from ..starts.settings import StartSampling
from ..study.archive import Arrays, Entry
from ..study.methods import Method
from ..study.records import (
    CARRIED,
    DrawnShots,
    FirstPass,
    GivenShots,
    Legs,
    Restart,
    Seed,
    Shooting,
    Task,
)

# Start points drawn for each usable one asked for, before a milestone is given up.
_PATIENCE, _STRANDED_PATIENCE = 100, 10
_LARGE = 100
S = TypeVar("S", bound=Shooting)


class Job(NamedTuple):
    """What all tasks of a study share."""

    samplers: Samplers
    method: Method
    starts: StartSampling
    seed: int
    max_frames: int
    initial: np.ndarray
    ends: tuple[Face, ...]

    @property
    def backend(self) -> Backend:
        return self.samplers.backend

    def sampler(self, rigid: bool = False) -> Sampler:
        sampler = self.samplers.get(rigid)
        sampler.isomer = self.initial if self.starts.keep_isomers else None
        return sampler

    def begin(self, key: str) -> None:
        words = np.frombuffer(hashlib.sha256(key.encode()).digest(), "<u4")
        self.backend.reseed(np.random.SeedSequence(self.seed, spawn_key=words.tolist()))


def finished(job: Job, task: Task, arrays: Arrays) -> Entry:
    if isinstance(task, Legs) and "hits" in arrays:
        task = replace(task, flipped=job.backend.flipped_isomers(arrays["hits"], job.initial))
    if "legs" in arrays:
        arrays = arrays | {"legs": arrays["legs"][:, :LEG_COLUMNS]}
    if isinstance(task, FirstPass) and not task.keeps_hits:
        arrays = arrays | {"hits": arrays["hits"][:0]}
    return Entry(replace(task, cost=job.backend.force_evaluations), arrays)


def carried(walker: Walker) -> Arrays:
    return {CARRIED: np.append(walker.state, walker.tuning)[None]}


def resume_walker(job: Job, task: Task, inputs: Arrays, sampler: Sampler) -> Walker:
    """The walker where its last batch left it, or a new one, steered and equilibrated."""
    row = job.backend.from_stored(inputs[task.arrays[0]])[0]
    walker = Walker(row[:-1], float(row[-1])) if CARRIED in inputs else Walker(row)
    if task.fresh:
        spacing = sampler.spacing(job.starts.spacing)
        walker = sampler.settle(walker, task.restraint, task.equilibration, spacing)
    return walker


def seed_milestone(job: Job, task: Seed, inputs: Arrays) -> Entry:
    walker = resume_walker(job, task, inputs, job.sampler())
    return finished(job, replace(task, start_cost=job.backend.force_evaluations), carried(walker))


def _arrivals(legs: np.ndarray, task: Task) -> tuple[tuple[int, int, int], ...]:
    """For each milestone that these legs reached: its cells, and the row of one such leg."""
    rows = np.flatnonzero(legs[:, OUTCOME] == ARRIVED)
    codes, first = np.unique(end_faces(legs[rows], task.face), return_index=True)
    return tuple((*face_from_code(c), int(rows[i])) for c, i in zip(codes, first, strict=True))


def _shots_entry(job: Job, task: FirstPass, shots: Shots, ends: np.ndarray, extra: Arrays) -> Entry:
    is_backward = shots.legs[:, BACKWARD] == 1
    arrays = {"starts": shots.starts, "legs": shots.legs, "hits": ends[~is_backward], **extra}
    # A backward leg is a trajectory too, and may find a face that no forward leg has.
    seeding = is_backward | (not task.keeps_hits)
    found = [a for a in _arrivals(shots.legs[seeding], task) if a[:2] not in task.known]
    arrays["behind"] = ends[np.flatnonzero(seeding)[[row for _, _, row in found]]]
    behind = tuple((low, high, row) for row, (low, high, _) in enumerate(found))
    usable = len(job.method.one_pass.usable_samples(shots, task.face))
    arrivals = _arrivals(shots.forward, task) if task.keeps_hits else ()
    task = replace(task, usable=usable, arrivals=arrivals, behind=behind)
    return finished(job, task, arrays)


class _Source:
    """Start points from roaming frames, or from the task's own restrained walker."""

    def __init__(self, job: Job, task: Shooting, inputs: Arrays) -> None:
        self._home, self._pool, self.patience = task.restraint, None, _PATIENCE
        if task.from_roaming:
            self._pool = Pool(job.backend, inputs["frames"], inputs["parents"])
            return
        self._sampler = job.sampler(task.may_be_rigid and job.method.one_pass.wants_rigid_starts)
        self._walker = resume_walker(job, task, inputs, self._sampler)
        self._spacing = self._sampler.spacing(job.starts.spacing, task.effort)
        may_not_exist = task.fresh and len(job.backend.cells.volumes)
        if may_not_exist and not self._sampler.has_arrived(self._walker, self._home):
            self.patience = _STRANDED_PATIENCE

    def draw(self, count: int) -> tuple[StartPoints, np.ndarray]:
        """The points, and a column of the roaming walkers that they came from."""
        if self._pool is not None:
            return self._pool.draw(self._home, count)
        points, self._walker = self._sampler.draw(self._walker, self._home, count, self._spacing)
        return points, np.zeros((len(points.states), 1), np.int64)

    def arrays(self, owners: np.ndarray) -> Arrays:
        return carried(self._walker) if self._pool is None else {"owners": owners}


@dataclass(frozen=True)
class Drawn(Generic[S]):
    """A task with its costs so far, its legs and their last states, and what its walkers leave."""

    task: S
    shots: Shots
    ends: np.ndarray
    arrays: Arrays


def draw_and_shoot(job: Job, task: S, inputs: Arrays, size: int) -> Drawn[S]:
    """Draw start points and shoot from them, until ``size`` of them are usable."""
    backend, method, home = job.backend, job.method.one_pass, task.restraint
    source, parts, usable, drawn = _Source(job, task, inputs), [], 0, 0
    setup_cost, leg_cost = backend.force_evaluations, 0
    while (missing := size - usable) and drawn < source.patience * (usable + 5):
        # In a large batch a few surplus shots cost less than many rounds for the last ones.
        count = missing * (drawn + 1) // (usable + 1) if size >= _LARGE else missing
        points, owners = source.draw(count := min(count, 4 * size))
        before = backend.force_evaluations
        shots, ends = method.shoot(backend, points, home, job.max_frames)
        leg_cost += backend.force_evaluations - before
        found = method.usable_samples(shots, home.face)
        if len(found) > missing:
            count, found = int(found[missing]), found[:missing]
            kept = shots.legs[:, SAMPLE] < count
            shots, ends = Shots(shots.starts[:count], shots.legs[kept]), ends[kept]
        parts.append((shots, ends, owners[: len(shots.starts)]))
        usable, drawn = usable + len(found), drawn + count
    start_cost = backend.force_evaluations - leg_cost
    task = replace(task, drawn=drawn, start_cost=start_cost, setup_cost=setup_cost)
    tables, *rest = zip(*parts, strict=True)
    ends, owners = map(np.concatenate, rest)
    return Drawn(task, join_shots(list(tables)), ends, source.arrays(owners))


def shoot(job: Job, task: DrawnShots, inputs: Arrays) -> Entry:
    drawn = draw_and_shoot(job, task, inputs, task.size)
    return _shots_entry(job, drawn.task, drawn.shots, drawn.ends, drawn.arrays)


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
    points = with_velocities(backend, restrained_points(backend, home, inputs["given"])[0])
    shots, ends = job.method.one_pass.shoot(backend, points, home, job.max_frames)
    return _shots_entry(job, replace(task, drawn=len(inputs["given"])), shots, ends, {})


def restart(job: Job, task: Restart, inputs: Arrays) -> Entry:
    """Run on from resampled hitting points, with their velocities."""
    home = task.restraint._replace(width=np.inf, offset=0.0)
    legs, hits = job.backend.run_legs(inputs["hits"], home, job.max_frames)
    legs[:, SAMPLE] = np.arange(len(legs))
    task = replace(task, usable=len(legs), arrivals=_arrivals(legs, task))
    return finished(job, task, {"legs": legs, "hits": hits, "parents": inputs["parents"]})
