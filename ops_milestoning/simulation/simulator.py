"""The batch simulator."""

import dataclasses
import json
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property
from typing import Any

import loky
import numpy as np
import openpathsampling as paths

from ..analysis.snapshots import hitting_points
from ..dynamics.backend import Backend
from ..dynamics.checks import check_method, check_start
from ..dynamics.choice import choose_backend
from ..dynamics.methods import LPT, Method, method_from
from ..dynamics.sampling import Walker
from ..dynamics.settings import StartSampling, check_count
from ..errors import MilestoningError
from ..kinetics.labels import label_of
from ..moves.network import MilestoningNetwork
from ..moves.seeding import crossing_frames, first_snapshot
from ..moves.study import describe_study, digest
from ..storage.reading import is_open_storage, open_archive, path_of
from ..storage.records import FORMAT_VERSION, STUDY, Archive, Meta, Record
from ..storage.sqlite_store import SqliteStore
from ..storage.writing import Writer, check_same_study, check_target, open_writer
from . import workers
from .coordinator import run_tasks
from .goals import Goal
from .iteration import check_same_iteration
from .planning import Planner
from .progress import Reporter
from .replay import sample_paths
from .tasks import Job, carried


class MilestoningSimulation(paths.PathSimulator):
    """Runs a milestoning study in batches, on all cores, into an OPS file.

    Running it again on the same file continues the study.

    Parameters
    ----------
    storage
        A file name ending in ``.nc`` or ``.db``, an open OPS storage, or None to keep
        the results in memory.
    network
        The milestones, with reactant and product.
    engine
        Any OPS engine.
    snapshot
        One snapshot to start from. Trajectories, a sample set or an open storage also
        seed every milestone that they cross.
    method
        ``LPT()`` unless given.
    seed
        Fixes the result. If None, the file's seed or else a new one.
    starts
        How start points are drawn.
    workers
        Local processes; all cores unless given, and one for a GPU.
    executor
        A Dask client or a ``concurrent.futures`` executor, instead of local processes.
    max_frames
        The length limit of a leg. Legs that reach it are kept, counted and warned of.
    stride
        OpenMM only: steps between two looks at the cell.
    platform
        OpenMM only: the platform's name, if not the engine's own or the fastest.
    fast
        False forces the frame-by-frame path, for comparison.
    progress
        Whether to report progress on standard error.
    """

    calc_name = "MilestoningSimulation"

    def __init__(
        self,
        storage: Any,
        network: MilestoningNetwork,
        engine: Any,
        snapshot: Any,
        method: Method | None = None,
        seed: int | None = None,
        *,
        starts: StartSampling | None = None,
        workers: int | None = None,
        executor: Any = None,
        max_frames: int = 100_000_000,
        stride: int | None = None,
        platform: str | None = None,
        fast: bool = True,
        progress: bool = True,
    ) -> None:
        super().__init__(storage)
        self.network, self.engine = network, engine
        self.method, self.starts = method or LPT(), starts or StartSampling()
        for value, kind, wanted in (
            (network, MilestoningNetwork, "network must be a MilestoningNetwork"),
            (engine, paths.engines.DynamicsEngine, "engine must be an OPS engine"),
            (self.method, Method, "method must be an object such as LPT() or BI()"),
            (self.starts, StartSampling, "starts must be a StartSampling"),
        ):
            if not isinstance(value, kind):
                raise MilestoningError(f"{wanted}, not {value!r}")
        if storage is not None:
            check_target(storage)
        self._initial, self.snapshot = snapshot, first_snapshot(snapshot)
        self.seed = None if seed is None else check_count(seed, "seed", least=0)
        self.workers = None if workers is None else check_count(workers, "workers")
        self.stride = None if stride is None else check_count(stride, "stride")
        self.max_frames = check_count(max_frames, "max_frames")
        self.executor, self.platform, self.fast, self.progress = executor, platform, fast, progress
        self._memory: SqliteStore | None = None

    @property
    def _backend_arguments(self) -> dict[str, Any]:
        return {
            "milestones": self.network.milestones,
            "engine": self.engine,
            "template": self.snapshot,
            "temperature": self.starts.temperature,
            "stride": self.stride,
            "platform": self.platform,
            "fast": self.fast,
        }

    @cached_property
    def _backend(self) -> Backend:
        return choose_backend(**self._backend_arguments)

    @property
    def backend(self) -> str:
        """Which back end runs the dynamics, and why if it is a slow one."""
        return self._backend.description

    def run(
        self,
        n_steps: int | None = None,
        *,
        iterations: int | None = None,
        budget: float | None = None,
        precision: float | None = None,
    ) -> None:
        """Bring the study up to a goal; work that the file already holds counts.

        Parameters
        ----------
        n_steps
            Usable trajectories on each milestone, or transitions for `LongC` and `LongR`.
        iterations
            For `ExM` and `LocalIteration`. If None, they stop once the MFPT has settled.
        budget
            Force evaluations in all, spent where they cut the MFPT's variance most.
        precision
            Sample adaptively until the MFPT's relative standard error is this small.
        """
        goal = Goal(self.method, n_steps, iterations, budget, precision)
        header = self._header()
        reporter = Reporter(self.progress, goal, self._backend)
        with self._pool() as pool, self._writer(header) as writer, reporter:
            archive = writer.archive
            self._check_cvs_unchanged(archive)
            check_same_iteration(archive, self.method)
            reporter.begin(archive, self.seed)
            self.run_hooks("before_simulation", sim=self, n_steps=n_steps)
            tasks = archive.unfinished_tasks
            while True:
                reporter.plan(archive, tasks)
                run_tasks(writer, pool, tasks, reporter.done)
                plan = goal.next_plan(Planner(archive, self._backend, self.starts))
                if plan is None:
                    break
                key = f"plan/{sum(1 for _ in archive.of_kind('plan')):06}"
                tasks = [task | {"plan": key} for task in plan.tasks]
                meta = {"kind": "plan", "title": plan.title, "tasks": tasks, **(plan.facts or {})}
                writer.add(Record(key, meta, plan.arrays or {}))
        self.run_hooks("after_simulation", sim=self, hook_state=None)

    def paths_from(self, label: str, count: int = 1, ending: str | None = None) -> list[Any]:
        """OPS trajectories from equilibrium first hits of a milestone to the next one.

        A run keeps no frames, so these are new paths. ``ending`` chooses the next milestone.
        """
        arguments: dict[str, Any] = self._backend_arguments | {"fast": False}
        backend = choose_backend(**arguments)
        backend.reseed(np.random.SeedSequence(self.seed))
        count = check_count(count, "the number of paths")
        return sample_paths(backend, hitting_points(self), label, ending, count, self.max_frames)

    @contextmanager
    def open_archive(self) -> Iterator[Archive]:
        """The records so far; this is how `analyze` reads a simulation."""
        if self.storage is not None:
            with open_archive(self.storage) as (archive, _):
                yield archive
        else:
            yield Archive("the simulation", [self._memory] if self._memory else [])

    def _stored_seed(self) -> int | None:
        if self.storage is not None and not path_of(self.storage).exists():
            return None
        with self.open_archive() as archive:
            return archive.header["run"]["seed"] if STUDY in archive.metas else None

    def _header(self) -> Meta:
        backend, milestones, starts = self._backend, self.network.milestones, self.starts
        cautions = check_method(backend, self.method)
        state = check_start(backend, self.snapshot)
        if self.seed is None:
            stored = self._stored_seed()
            self.seed = secrets.randbits(31) if stored is None else stored
        cell = milestones.cell_index(backend.snapshot_of(state))
        ends = [
            *self.network.end_faces,
            *(milestones.partition.face(u.label) for u in starts.umbrellas),
        ]
        backbone = milestones.backbone([cell], ends)
        restraints = [starts.restraint(backend, face) for face in ends]
        header = {
            "kind": STUDY,
            "format_version": FORMAT_VERSION,
            "study": describe_study(self.network, self.engine, self.method, backend),
            "run": {
                "seed": self.seed,
                "method settings": self.method.first_pass.describe(),
                "restraint": digest([[round(r.width, 12), r.offset] for r in restraints]),
                "start sampling": [starts.spacing, starts.equilibration, starts.chains],
                "umbrellas": [[u.label, len(u.snapshots)] for u in starts.umbrellas],
            },
            "backend": backend.description,
            "cautions": cautions,
            "backbone": backbone,
            "initial_cell": cell,
            "initial_values": backend.values(state[None])[0].tolist(),
        }
        return json.loads(json.dumps(header))

    def _check_cvs_unchanged(self, archive: Archive) -> None:
        """A Python CV is known to the file only by its name and by a value that it gave."""
        values = self._backend.values(archive.array(STUDY, "chain")[:, :-1])[0]
        if not np.allclose(values, archive.header["initial_values"], rtol=1e-4, atol=1e-5):
            raise MilestoningError(
                f"{archive.name} holds a different study: its CVs have these names but gave "
                "other values. Choose another output file"
            )

    def _first_records(self, header: Meta) -> list[Record]:
        backend, milestones = self._backend, self.network.milestones
        records = [Record(STUDY, header, carried(Walker(backend.state_of(self.snapshot))))]
        seeds = crossing_frames(milestones, self._initial, map(tuple, header["backbone"]))
        for umbrella in self.starts.umbrellas:
            face = milestones.partition.face(umbrella.label)
            given = np.array([backend.state_of(snapshot) for snapshot in umbrella.snapshots])
            meta = {"kind": "given", "face": list(face), "count": len(given)}
            records.append(Record(f"given/{umbrella.label}", meta, {"given": given}))
            seeds[face] = umbrella.snapshots[-1]
        for face, snapshot in seeds.items():
            chain = carried(Walker(backend.state_of(snapshot)))
            records.append(Record(f"seed/{label_of(face)}", {"kind": "seed", "face": face}, chain))
        return records

    def _writer(self, header: Meta) -> Any:
        if self.storage is not None:
            snapshot = self.snapshot
            if not is_open_storage(self.storage):
                snapshot = self.snapshot = self._own(snapshot)
            objects = [snapshot, self.engine, self.network, self]
            return open_writer(self.storage, header, objects, lambda: self._first_records(header))
        if self._memory is None:
            self._memory = SqliteStore(None, create=True)
            self._memory.add(*self._first_records(header))
        archive = Archive("the simulation", [self._memory])
        check_same_study(archive, header)
        return nullcontext(Writer(archive, self._memory))

    def _own(self, snapshot: Any) -> Any:
        """The snapshot as one of our engine's, so that saving it brings no second engine along."""
        return self._backend.snapshot_of(self._backend.state_of(snapshot))

    def _pool(self) -> Any:
        assert self.seed is not None
        starts = dataclasses.replace(self.starts, umbrellas=())
        initial = self._backend.state_of(self.snapshot)
        shared = (self.method.first_pass, starts, self.seed, self.max_frames, initial)
        platform = getattr(self._backend, "platform", None)
        count = self.workers or (loky.cpu_count() if platform in (None, "CPU", "Reference") else 1)
        if self.executor is None and count == 1:
            return nullcontext(workers.in_process(Job(self._backend, *shared)))
        arguments = self._backend_arguments | {"template": self._own(self.snapshot)}
        if self.executor is not None:
            # The workers' hardware may differ from ours: they choose, unless the user has.
            arguments["platform"] = self.platform or getattr(self.engine, "platform", None)
            packed = workers.pack(workers.Recipe(arguments, *shared))
            return nullcontext(workers.on_executor(packed, self.executor, self.workers))
        packed = workers.pack(workers.Recipe(arguments | {"platform": platform}, *shared))
        return workers.local_processes(packed, count)

    def to_dict(self) -> dict[str, Any]:
        return {
            "network": self.network,
            "engine": self.engine,
            "snapshot": self.snapshot,
            "method": self.method.describe(),
            "starts": self.starts.describe(),
            **{key: getattr(self, key) for key in ("seed", "max_frames", "stride", "fast")},
        }

    @classmethod
    def from_dict(cls, dct: dict[str, Any]) -> "MilestoningSimulation":
        rebuilt = {"method": method_from(dct["method"]), "starts": StartSampling(**dct["starts"])}
        return cls(None, **(dct | rebuilt))
