"""The batch simulator."""

import secrets
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import loky
import numpy as np
import openpathsampling as paths

from ..dynamics.backend import Backend
from ..dynamics.checks import check_start
from ..dynamics.choice import choose_backend
from ..dynamics.compiled_molecules.backend import CompiledMoleculeBackend
from ..dynamics.generators import generators_kept
from ..dynamics.toy.backend import CompiledBackend
from ..errors import MilestoningError, check_count
from ..geometry.sides import sides_of
from ..hints import Engine, Json, Snapshot, Storage
from ..kinetics.labels import label_of
from ..moves.description import digest, header_of
from ..moves.hitting_points import hitting_points
from ..moves.network import MilestoningNetwork
from ..moves.seeding import Initial, crossing_frames, first_snapshot
from ..starts.choice import Samplers
from ..starts.sampling import Walker
from ..starts.settings import StartSampling
from ..storage.reading import is_open_storage, open_archive, path_of
from ..storage.sqlite_store import SqliteStore
from ..storage.writing import Writer, check_same_study, check_target, open_writer
from ..study.archive import Archive, Entry
from ..study.methods import LPT, Method, OnePass, method_from
from ..study.records import CARRIED, STUDY, Given, Header, Plan, Run, Seed
from . import workers
from .coordinator import run_tasks
from .goals import Goal
from .iteration import check_same_iteration
from .planning import Planner
from .progress import Reporter
from .replay import sample_paths
from .tasks import Job, carried
from .workers import Pool

if TYPE_CHECKING:
    from distributed import Client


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
    counting
        Whether LPT-M and BI-M run some segments on to the end states. The MFPT then rests on
        these passages, and is right for any CV.
    workers
        Local processes; all cores unless given, and one for a GPU.
    executor
        A Dask client or a ``concurrent.futures`` executor, instead of local processes.
    max_frames
        The length limit of a leg. Legs that reach it are kept, counted and warned of.
    stride
        OpenMM only: steps between two looks at the cell.
    platform
        OpenMM only: the platform's name. By default small molecules without a box run on our
        compiled back end, and others on the engine's own platform or the fastest.
    fast
        False forces the frame-by-frame path, for comparison.
    progress
        Whether to report progress on standard error.
    """

    calc_name = "MilestoningSimulation"

    def __init__(
        self,
        storage: "Storage | None",
        network: MilestoningNetwork,
        engine: Engine,
        snapshot: Initial,
        method: Method | None = None,
        seed: int | None = None,
        *,
        starts: StartSampling | None = None,
        counting: bool = True,
        workers: int | None = None,
        executor: "Executor | Client | None" = None,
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
        self.counting = bool(counting)
        self._memory: SqliteStore | None = None

    @property
    def _backend_arguments(self) -> Json:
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

    @cached_property
    def _samplers(self) -> Samplers:
        return Samplers(self._backend)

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
        goal = Goal(self.method, n_steps, iterations, budget, precision, self.counting)
        header = self._header()
        reporter = Reporter(self.progress, goal, self._backend)
        noise = generators_kept(self.engine)
        with noise, self._pool() as pool, self._writer(header) as writer, reporter:
            archive = writer.archive
            self._check_cvs_unchanged(archive)
            self._check_same_starts(archive)
            check_same_iteration(archive, self.method)
            reporter.begin(archive, self.seed)
            self.run_hooks("before_simulation", sim=self, n_steps=n_steps)
            tasks = archive.unfinished_tasks
            while True:
                reporter.plan(archive, tasks)
                run_tasks(writer, pool, tasks, reporter.done)
                stage = goal.next_plan(Planner(archive, self._samplers, self.starts))
                if stage is None:
                    break
                key = f"plan/{len(archive.of_kind(Plan)):06}"
                tasks = [replace(task, plan=key) for task in stage.plan.tasks]
                writer.add(Entry(replace(stage.plan, key=key, tasks=tuple(tasks)), stage.arrays))
        self.run_hooks("after_simulation", sim=self, hook_state=None)

    def paths_from(
        self, label: str, count: int = 1, ending: str | None = None
    ) -> list[paths.Trajectory]:
        """OPS trajectories from equilibrium first hits of a milestone to the next one.

        A run keeps no frames, so these are new paths. ``ending`` chooses the next milestone.
        """
        arguments: Json = self._backend_arguments | {"fast": False}
        backend = choose_backend(**arguments)
        count = check_count(count, "the number of paths")
        with generators_kept(self.engine):
            backend.reseed(np.random.SeedSequence(self.seed))
            points = hitting_points(self)
            return sample_paths(backend, points, label, ending, count, self.max_frames)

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
            return int(archive.header.run.seed) if STUDY in archive.records else None

    def _header(self) -> Header:
        backend, milestones, starts = self._backend, self.network.milestones, self.starts
        header = header_of(self.network, self.engine, self.method, backend)
        state = check_start(backend, self.snapshot)
        if self.seed is None:
            stored = self._stored_seed()
            self.seed = secrets.randbits(31) if stored is None else stored
        cell = milestones.cell_index(backend.snapshot_of(state))
        ends = self.network.end_faces + [
            milestones.partition.face(u.label) for u in starts.umbrellas
        ]
        restraints = [starts.restraint(backend, face) for face in ends]
        run = Run(
            seed=self.seed, method=self.method.first_pass.describe(),
            restraint=digest([[round(r.width, 12), r.offset] for r in restraints]),
            sampling=(starts.spacing, starts.equilibration, starts.chains),
            umbrellas=tuple((u.label, len(u.snapshots)) for u in starts.umbrellas),
        )  # fmt: skip
        values = tuple(backend.values(state[None])[0].tolist())
        backbone = tuple(milestones.backbone([cell], ends))
        if self._roams() and (roamer := self._samplers.roamer):
            split, faces = len(self.network.reactant), self.network.end_faces
            sides = sides_of(milestones.partition, faces[:split], faces[split:])
            header = replace(
                header, roams=True, sides=tuple(sides.tolist()), burn_in=roamer.burn_in
            )
        return replace(header, run=run, backbone=backbone, initial_cell=cell, initial_values=values)

    def _roams(self) -> bool:
        kind, first = self.starts.kind, self.method.first_pass
        if kind is None:
            if not isinstance(first, OnePass) or self.starts.umbrellas:
                return False
            # BI-M is defined by points on the surface, which a toy model's moves explore freely.
            is_on_surface = first.wants_rigid_starts and isinstance(self._backend, CompiledBackend)
            return self._samplers.roamer is not None and not is_on_surface
        if kind == "roaming" and not isinstance(first, OnePass):
            raise MilestoningError("long trajectories take no roaming start points")
        if kind == "roaming" and self._samplers.roamer is None:
            raise MilestoningError(
                f"walkers cannot roam with this back end, which is {self.backend}: it cannot add "
                "a force on the CVs. Use restrained start points"
            )
        return kind == "roaming"

    def _check_same_starts(self, archive: Archive) -> None:
        own = "roaming" if archive.header.roams else "restrained"
        if self.starts.kind not in (None, own):
            raise MilestoningError(
                f"{archive.name} was begun with {own} start points, and goes on with those. "
                "Choose another output file"
            )

    def _check_cvs_unchanged(self, archive: Archive) -> None:
        """A Python CV is known to the file only by its name and by a value that it gave."""
        values = self._backend.values(archive.array(STUDY, CARRIED)[:, :-1])[0]
        if not np.allclose(values, archive.header.initial_values, rtol=1e-4, atol=1e-5):
            raise MilestoningError(
                f"{archive.name} holds a different study: its CVs have these names but gave "
                "other values. Choose another output file"
            )

    def _first_entries(self, header: Header) -> list[Entry]:
        backend, milestones = self._backend, self.network.milestones
        entries = [Entry(header, carried(Walker(backend.state_of(self.snapshot))))]
        seeds = crossing_frames(milestones, self._initial, header.backbone)
        for umbrella in self.starts.umbrellas:
            face = milestones.partition.face(umbrella.label)
            states = np.array([backend.state_of(snapshot) for snapshot in umbrella.snapshots])
            given = Given(key=f"given/{umbrella.label}", face=face, count=len(states))
            entries.append(Entry(given, {"given": states}))
            seeds[face] = umbrella.snapshots[-1]
        for face, snapshot in seeds.items():
            seed = Seed(key=f"seed/{label_of(face)}", face=face)
            entries.append(Entry(seed, carried(Walker(backend.state_of(snapshot)))))
        return entries

    def _writer(self, header: Header) -> AbstractContextManager[Writer]:
        if self.storage is not None:
            snapshot = self.snapshot
            if not is_open_storage(self.storage):
                snapshot = self.snapshot = self._own(snapshot)
            objects = [snapshot, self.engine, self.network, self]
            return open_writer(self.storage, header, objects, lambda: self._first_entries(header))
        if self._memory is None:
            self._memory = SqliteStore(None, create=True)
            self._memory.add(*self._first_entries(header))
        archive = Archive("the simulation", [self._memory])
        check_same_study(archive, header)
        return nullcontext(Writer(archive, self._memory))

    def _own(self, snapshot: Snapshot) -> Snapshot:
        """The snapshot as one of our engine's, so that saving it brings no second engine along."""
        return self._backend.snapshot_of(self._backend.state_of(snapshot))

    def _pool(self) -> AbstractContextManager[Pool]:
        assert self.seed is not None
        starts = replace(self.starts, umbrellas=())
        initial = self._backend.state_of(self.snapshot)
        ends = tuple(self.network.end_faces)
        shared = (self.method.first_pass, starts, self.seed, self.max_frames, initial, ends)
        is_compiled = isinstance(self._backend, CompiledMoleculeBackend)
        platform = None if is_compiled else getattr(self._backend, "platform", None)
        count = self.workers or (loky.cpu_count() if platform in (None, "CPU", "Reference") else 1)
        if self.executor is None and count == 1:
            return nullcontext(workers.in_process(Job(self._samplers, *shared)))
        arguments = self._backend_arguments | {"template": self._own(self.snapshot)}
        if self.executor is not None:
            # The workers' hardware may differ from ours: they choose, unless the user has.
            arguments["platform"] = self.platform or getattr(self.engine, "platform", None)
            packed = workers.pack(workers.Recipe(arguments, *shared))
            return nullcontext(workers.on_executor(packed, self.executor, self.workers))
        packed = workers.pack(workers.Recipe(arguments | {"platform": platform}, *shared))
        return workers.local_processes(packed, count)

    def to_dict(self) -> Json:
        return {
            "network": self.network,
            "engine": self.engine,
            "snapshot": self.snapshot,
            "method": self.method.describe(),
            "starts": self.starts.describe(),
            **{
                key: getattr(self, key)
                for key in ("seed", "max_frames", "stride", "fast", "counting")
            },
        }

    @classmethod
    def from_dict(cls, dct: Json) -> "MilestoningSimulation":
        rebuilt: Json = {
            "method": method_from(dct["method"]),
            "starts": StartSampling(**dct["starts"]),
        }
        return cls(None, **(dct | rebuilt))
