"""One stretch of a group of long trajectories. Memory does not grow with their length."""

from dataclasses import replace

import numpy as np

from ..dynamics.leg import FRAME, HAS_FRAME, WALKER
from ..study.archive import Arrays, Entry
from ..study.methods import LongTrajectories
from ..study.records import Stretch
from .tasks import Job, carried, finished, resume_walker

# Columns of the table of walkers, and what each can be doing.
TRAJECTORY, HOME, TASK = 0, slice(1, 3), 3
NEW, OUTBOUND, RETURNING, RESTING = range(4)
_LOOKS_PER_BATCH = 32


class _Group:
    def __init__(self, job: Job, task: Stretch, inputs: Arrays) -> None:
        assert isinstance(job.method, LongTrajectories)
        self.job, self.task, self.is_cyclic = job, task, job.method.is_cyclic
        self.sampler = job.sampler()
        self.source = resume_walker(job, task, inputs, self.sampler)
        self.start_cost = job.backend.force_evaluations
        self.started, self.passages = task.started, task.passages
        if task.fresh:
            self.walkers = np.zeros((task.walkers, 4), np.int64)
            self.states = np.tile(self.source.state, (task.walkers, 1))
        else:
            self.walkers, self.states = inputs["walkers"].copy(), inputs["walker_states"].copy()
        size = max(len(task.reactant), len(task.product))
        self.goals = {
            OUTBOUND: np.resize(task.product, (size, 2)),
            RETURNING: np.resize(task.reactant, (size, 2)),
        }
        self.arrivals = [np.empty((0, 4), np.int32)]
        self.clocks: dict[int, int] = {}

    def _start_point(self) -> np.ndarray:
        home, backend = self.task.restraint, self.job.backend
        before, states = backend.force_evaluations, self.states[:0]
        while not len(states):
            spacing = self.sampler.spacing(self.job.starts.spacing)
            (states, _), self.source = self.sampler.draw(self.source, home, 1, spacing)
        self.start_cost += backend.force_evaluations - before
        return states[0]

    def send_out(self) -> None:
        """Begin passages. Each one that begins is run to its end, so none is favoured."""
        for index, walker in enumerate(self.walkers):
            if walker[TASK] in (NEW, RESTING) and self.started < self.task.quota:
                if walker[TASK] == NEW:
                    self.states[index] = self._start_point()
                    walker[TRAJECTORY], walker[HOME] = self.started, self.task.face
                    self.arrivals.append(np.array([[self.started, 0, *walker[HOME]]], np.int32))
                walker[TASK] = OUTBOUND
                self.started += 1

    def advance(self, frames: int) -> int:
        """Move all walkers under way; returns the most frames that one of them made."""
        moving = np.flatnonzero(np.isin(self.walkers[:, TASK], (OUTBOUND, RETURNING)))
        if not len(moving):
            return 0
        goals = np.array([self.goals[task] for task in self.walkers[moving, TASK]])
        homes = np.ascontiguousarray(self.walkers[moving, HOME])
        walk = self.job.backend.walk(self.states[moving], homes, goals, frames)
        self.states[moving], self.walkers[moving, HOME] = walk.states, walk.homes
        names = self.walkers[moving, TRAJECTORY]
        earlier = np.array([self.clocks.get(name, 0) for name in names])
        self.clocks.update(zip(names.tolist(), (earlier + walk.frames).tolist(), strict=True))
        walk.arrivals[:, FRAME] += earlier[walk.arrivals[:, WALKER]]
        walk.arrivals[:, WALKER] = names[walk.arrivals[:, WALKER]]
        self.arrivals.append(walk.arrivals[:, :HAS_FRAME].astype(np.int32))
        for index in moving[(goals == walk.homes[:, None]).all(axis=2).any(axis=1)]:
            if self.walkers[index, TASK] == OUTBOUND:
                self.passages += 1
                self.walkers[index, TASK] = NEW if self.is_cyclic else RETURNING
            else:
                self.walkers[index, TASK] = RESTING
        return int(walk.frames.max())


def walk(job: Job, task: Stretch, inputs: Arrays) -> Entry:
    group, left = _Group(job, task, inputs), task.frames
    while left > 0:
        group.send_out()
        made = group.advance(min(left, task.frames // _LOOKS_PER_BATCH + 1))
        left = left - made if made else 0
    arrivals = np.concatenate(group.arrivals)
    arrays = carried(group.source) | {
        "walkers": group.walkers,
        "walker_states": group.states,
        "arrivals": arrivals[np.argsort(arrivals[:, WALKER], kind="stable")],
        "clocks": np.array(list(group.clocks.items()), np.int64).reshape(-1, 2),
    }
    moving = int(np.isin(group.walkers[:, TASK], (OUTBOUND, RETURNING)).sum())
    task = replace(
        task, started=group.started, passages=group.passages, moving=moving,
        usable=group.passages - task.passages, start_cost=group.start_cost,
    )  # fmt: skip
    return finished(job, task, arrays)
