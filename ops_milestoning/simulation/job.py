"""What all tasks of a study share, wherever they run, and the steps that several kinds take."""

import hashlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..dynamics.backend import Backend
from ..dynamics.candidates import Candidates
from ..kinetics.labels import Face
from ..starts.choice import Samplers
from ..starts.sampling import Sampler, Walker
from ..starts.settings import StartSampling
from ..study.archive import Arrays, Entry
from ..study.header import Placement
from ..study.methods import Method
from ..study.records import CARRIED, Task


class Job(NamedTuple):
    """A back end with the study's settings. ``ends`` are the faces of all end states."""

    samplers: Samplers
    method: Method
    starts: StartSampling
    seed: int
    max_frames: int
    initial: np.ndarray
    ends: tuple[Face, ...]
    candidates: Candidates = Candidates()
    placement: Placement | None = None

    @property
    def backend(self) -> Backend:
        return self.samplers.backend

    def sampler(self, rigid: bool = False) -> Sampler:
        """The sampler of restrained walkers; if ``rigid``, on the surface itself where possible."""
        sampler = self.samplers.get(rigid)
        sampler.isomer = self.initial if self.starts.keep_isomers else None
        return sampler

    def begin(self, task: Task) -> None:
        """Seed the back end from the task's key, so that it gives one result on any worker."""
        words = np.frombuffer(hashlib.sha256(task.key.encode()).digest(), "<u4")
        stream = words.tolist()
        if task.failed_tries:
            stream.append(task.failed_tries)
        self.backend.reseed(np.random.SeedSequence(self.seed, spawn_key=stream))
        if task.allowance is not None:
            self.backend.allowance = task.allowance

    def finished(self, task: Task, arrays: Arrays) -> Entry:
        """The entry to store, with the task's cost. Tasks that follow it inherit no failures."""
        return Entry(replace(task, cost=self.backend.force_evaluations, failed_tries=None), arrays)


def carried(walker: Walker) -> Arrays:
    """The array in which a restrained walker is handed to its next task."""
    return {CARRIED: np.append(walker.state, walker.tuning)[None]}


def walker_from(row: np.ndarray) -> Walker:
    """The walker in a row of that array."""
    return Walker(row[:-1], float(row[-1]))


def resume_walker(job: Job, task: Task, inputs: Arrays, sampler: Sampler) -> Walker:
    """The walker where its last batch left it, or a new one, steered and equilibrated."""
    row = job.backend.from_stored(inputs[task.arrays[0]])[0]
    walker = walker_from(row) if CARRIED in inputs else Walker(row)
    if task.fresh:
        spacing = sampler.spacing(job.starts.spacing)
        walker = sampler.settle(walker, task.restraint, task.equilibration, spacing)
    return walker
