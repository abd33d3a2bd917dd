"""What a worker does: it builds the study once, and then runs *bundles* of tasks."""

import hashlib
import os
import pickle
import platform
import threading
import time
from typing import NamedTuple

import numpy as np

from ..dynamics.backend import Device
from ..dynamics.candidates import Candidates
from ..hints import Json
from ..kinetics.labels import Face
from ..starts.choice import Samplers, choose_backend
from ..starts.settings import StartSampling
from ..storage.sqlite_store import PackedEntry, pack_entry
from ..study.archive import Arrays
from ..study.header import Placement
from ..study.methods import Method
from ..study.records import Fault, Task
from .job import Job
from .likeness import Physics, check_same_physics
from .work import run_task

# A call through Dask costs as much as a short task, so tasks travel in bundles of this duration.
BUNDLE_SECONDS = 1.5
# A bundle that has taken this long hands back its other tasks, which idle workers can then take.
_MAX_BUNDLE_SECONDS = 2 * BUNDLE_SECONDS

# Each task comes with the arrays that it starts from.
Bundle = list[tuple[Task, Arrays]]


class Done(NamedTuple):
    """This holds the entries of a bundle's first tasks, the time that they took, and who ran them.

    It has no entries if the worker does not know the job yet.
    """

    entries: list[PackedEntry]
    seconds: float
    worker: str


class JobDescription(NamedTuple):
    """This is all that a worker needs to build its `Job`; a back end itself cannot be sent.

    ``physics`` is what the worker's back end must reproduce.
    """

    backend_arguments: Json
    least_width: float
    method: Method
    starts: StartSampling
    seed: int
    max_frames: int
    initial: np.ndarray
    ends: tuple[Face, ...]
    candidates: Candidates
    placement: Placement | None
    physics: Physics | None = None

    def job(self, samplers: Samplers) -> Job:
        """Return the job on a back end that exists already."""
        return Job(
            samplers,
            self.method,
            self.starts,
            self.seed,
            self.max_frames,
            self.initial,
            self.ends,
            self.candidates,
            self.placement,
        )

    def build(self, device: Device | None) -> Job:
        """Return the job on a new back end, which uses this worker's ``device``."""
        backend = choose_backend(**self.backend_arguments, device=device)
        backend.least_width = self.least_width
        backend.verify(self.initial)  # The platform here may not be the coordinator's.
        if self.physics is not None:
            check_same_physics(backend, self.physics)
        return self.job(Samplers(backend, self.starts.by_dynamics))


def _own_name() -> str:
    return f"{platform.node()}:{os.getpid()}"


def run_bundle(job: Job, bundle: Bundle) -> Done:
    """Run the tasks in order, until they are done, one fails or the bundle has taken too long."""
    began = time.monotonic()
    entries = []
    for task, inputs in bundle:
        # Packed here, an entry is smaller to send, and the one coordinator only has to write it.
        entry = pack_entry(run_task(job, task, inputs))
        entries.append(entry)
        if isinstance(entry.record, Fault) or time.monotonic() - began > _MAX_BUNDLE_SECONDS:
            break
    return Done(entries, time.monotonic() - began, _own_name())


def name_of(packed: bytes) -> str:
    """Return the short name that stands for a pickled description once a worker has it."""
    return hashlib.sha256(packed).hexdigest()


# A back end is slow to build and a system slow to send, so a worker keeps its latest job and that
# job's pickled description, both by name.
_descriptions: dict[str, bytes] = {}
_jobs: dict[str, Job] = {}
# Engines and their global random generators are not safe in two threads.
_one_at_a_time = threading.Lock()


def _has_engine_error(done: Done) -> bool:
    return any(isinstance(record, Fault) and not record.is_blow_up for record, _ in done.entries)


def run_packed(packed: bytes | str, bundle: Bundle, device: Device | None = None) -> Done:
    """Run a bundle of a job, given the description that `pickling.pack` has made, or its name."""
    name = packed if isinstance(packed, str) else name_of(packed)
    with _one_at_a_time:
        if name not in _descriptions:
            if isinstance(packed, str):
                return Done([], 0.0, _own_name())
            _descriptions.clear()
            _jobs.clear()
            _descriptions[name] = packed
        if name not in _jobs:
            _jobs[name] = pickle.loads(_descriptions[name]).build(device)
        done = run_bundle(_jobs[name], bundle)
        if _has_engine_error(done):  # The error may have left the engine or its device unusable.
            _jobs.clear()
        return done
