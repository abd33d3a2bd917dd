"""The batch simulator, which takes the user's arguments, opens the file and starts the run."""

import logging
import math
import secrets
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import openpathsampling as paths

from ..dynamics.backend import Backend, OutOfTimeError
from ..dynamics.candidates import Candidates, candidates_of
from ..dynamics.checks import check_start
from ..dynamics.generators import generators_kept
from ..dynamics.gromacs.engine import PortableGromacsEngine
from ..dynamics.gromacs.inputs import read_inputs
from ..dynamics.molecular import importing
from ..dynamics.molecular.steered import Frames, SteeredMD
from ..errors import MilestoningError, check_count
from ..geometry.units import plain
from ..hints import Engine, FilePath, Json, Snapshot, Storage
from ..moves.description import header_of
from ..moves.hitting_points import hitting_points
from ..moves.network import MilestoningNetwork
from ..moves.seeding import Initial, first_snapshot
from ..starts.choice import Samplers, choose_backend
from ..starts.settings import StartSampling
from ..starts.travel import least_width
from ..storage.ops_files import why_unstorable
from ..storage.reading import is_netcdf, is_open_storage, open_archive, path_of
from ..storage.sqlite_store import SqliteStore
from ..storage.writing import Writer, check_same_study, check_target, open_writer
from ..study.archive import Archive, Entry
from ..study.header import STUDY, Header, Placement
from ..study.methods import LPT, LocalIteration, LongR, Method, method_from
from . import beginning, placing, workers
from .budgeting import check_budget
from .bundles import JobDescription
from .clock import Clock
from .goals import Goal, WallTime, goal_of
from .hooks import check_hook
from .planning import Planner
from .progress import Reporter
from .replay import sample_paths
from .running import OUT_OF_TIME, run_stages
from .stopping import terminating_cleanly
from .upgrades import with_stored_dynamics
from .work.iteration import check_same_iteration
from .workers import Pool

if TYPE_CHECKING:
    import openmm
    from distributed import Client
    from openmm import app

logger = logging.getLogger(__name__)
# A new seed fits a signed 32-bit integer.
_SEED_BITS = 31
# Messages call the results that are kept in memory by this name.
_MEMORY_NAME = "the simulation"
# Older releases compiled only linear CVs, and ended their back end's description so for any other.
_OLD_REASON_NOT_TO_COMPILE = "not a linear function of position"


def _check_type(value: object, expected: type, requirement: str) -> None:
    if not isinstance(value, expected):
        raise MilestoningError(f"{requirement}, not {value!r}")


class MilestoningSimulation(paths.PathSimulator):
    """Runs a milestoning study in batches, on all cores, into an OPS file.

    Running it again on the same file continues the study.

    Parameters
    ----------
    storage
        A file name ending in ``.nc`` or ``.db``, an open OPS storage, or None to keep
        the results in memory.
    network
        The milestones with reactant and product, or from `MilestoningNetwork.between` the two
        states alone. The attribute ``network`` then gets the milestones that the run places.
    engine
        Any OPS engine.
    snapshot
        One snapshot to start from. Trajectories, a sample set, steps, a storage or its file's
        name also seed every milestone that they cross.
    method
        ``LPT()`` unless given.
    seed
        Fixes the result. If None, the file's seed or else a new one.
    starts
        How start points are drawn.
    counting
        Whether LPT-M and BI-M extend some segments to the end states. The MFPT then rests on
        these passages, and is right for any CV.
    workers
        Local processes; unless given, one for each core, or for each GPU.
    executor
        A Dask client or a ``concurrent.futures`` executor, instead of local processes.
    max_frames
        The length limit of a leg. Legs that reach it are kept, counted and warned of.
    stride
        The steps between two evaluations of the CVs. For OpenMM the default is the file's own, or
        else 1, or 10 for a system of 1,000 atoms or more on a GPU platform. For GROMACS it is 10,
        or a smaller ``nstxout``.
    platform
        OpenMM only: the platform's name. By default small molecules without a box run on our
        compiled back end, and others on the engine's own platform or the fastest.
    fast
        False forces the frame-by-frame path, for comparison.
    keep_points
        Whether to store every hitting point, as an iteration does. Otherwise those beyond about
        1 GB are left out, which does not change the MFPT.
    progress
        Whether to report progress on standard error.

    Examples
    --------
    >>> ms.MilestoningSimulation("run.db", network, engine, snapshot, seed=1).run(precision=0.1)
    >>> ms.analyze("run.db").estimator
    'LPT-M (counted passages)'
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
        keep_points: bool = False,
        progress: bool = True,
    ) -> None:
        super().__init__(storage)
        if isinstance(network, paths.TPSNetwork):
            network = MilestoningNetwork(network)
        self.network = network
        self.engine = engine
        self.method = method or LPT()
        self.starts = starts or StartSampling()
        _check_type(network, MilestoningNetwork, "network must be a MilestoningNetwork")
        _check_type(engine, paths.engines.DynamicsEngine, "engine must be an OPS engine")
        _check_type(self.method, Method, "method must be an object such as LPT() or BI()")
        _check_type(self.starts, StartSampling, "starts must be a StartSampling")
        if storage is not None:
            check_target(storage)
        # The initial frames are read more than once, which an iterator would not allow.
        self._initial = list(snapshot) if isinstance(snapshot, Iterator) else snapshot
        self.snapshot = first_snapshot(self._initial)
        self.seed = None if seed is None else check_count(seed, "seed", least=0)
        self.workers = None if workers is None else check_count(workers, "workers")
        self.stride = None if stride is None else check_count(stride, "stride")
        self.max_frames = check_count(max_frames, "max_frames")
        self.executor = executor
        self.platform = platform
        self.fast = fast
        self.progress = progress
        self.counting = bool(counting)
        self.keep_points = bool(keep_points)
        self._memory: SqliteStore | None = None
        # If the run places the milestones, `network` follows them, and this stays the user's.
        self._asked = network if network._two_states else None
        self._placement: Placement | None = None
        if self._asked and self.starts.umbrellas:
            raise MilestoningError(
                "umbrella snapshots belong to milestones, and this network has none until the run "
                "has placed them: give milestones of your own, or leave the umbrellas out"
            )

    @classmethod
    def from_openmm(
        cls,
        storage: "Storage | None",
        network: MilestoningNetwork,
        source: "app.Simulation | openmm.System",
        integrator: "openmm.Integrator | None" = None,
        topology: "app.Topology | None" = None,
        state: "importing.Saved | None" = None,
        *,
        steered: "Frames | None" = None,
        **options: Any,
    ) -> "MilestoningSimulation":
        """Set up a study from OpenMM's own objects, which are read and left unchanged.

        Parameters
        ----------
        source
            A ``Simulation``, with its positions, box, parameters, platform and precision; or a
            ``System``, which needs the next three.
        integrator, topology
            OpenMM's own objects for that system.
        state
            A ``State``, the file of ``saveState``, or a checkpoint. It brings its box, and its
            parameters if it holds them.
        steered
            Your steered MD of the whole system: ``State`` objects or their XML files, an MDTraj
            trajectory, any file that MDTraj reads, or a list of these. Each milestone takes its
            nearest frame, and half of the roaming walkers start from those.
        storage, network, options
            As for the class itself.

        Returns
        -------
        MilestoningSimulation
            Ready to `run`.
        """
        engine, snapshot = importing.from_openmm(source, integrator, topology, state)
        initial = snapshot if steered is None else SteeredMD(snapshot, steered)
        return cls(storage, network, engine, initial, **options)

    @classmethod
    def from_gromacs(
        cls,
        storage: "Storage | None",
        network: MilestoningNetwork,
        gro: FilePath,
        top: FilePath,
        mdp: FilePath,
        *,
        gmx: str = "gmx",
        grompp_args: str = "",
        mdrun_args: str = "",
        **options: Any,
    ) -> "MilestoningSimulation":
        """Set up a study that GROMACS itself runs, from files that are read and left unchanged.

        Parameters
        ----------
        gro, top, mdp
            The equilibrated structure (.gro or .pdb), the topology and the settings of an MD run.
        gmx
            The command, if it is another than ``gmx`` or not on the path.
        grompp_args, mdrun_args
            Further arguments, such as ``"-n index.ndx -maxwarn 1"`` and ``"-nt 4"``.
        storage, network, options
            As for the class itself.

        Returns
        -------
        MilestoningSimulation
            Ready to `run`.
        """
        engine = PortableGromacsEngine(read_inputs(gro, top, mdp, gmx, grompp_args, mdrun_args))
        return cls(storage, network, engine, engine.current_snapshot, **options)

    @property
    def _backend_arguments(self) -> Json:
        """The arguments of `choose_backend` that all back ends of this study share."""
        return {
            "milestones": self.network.milestones,
            "engine": self.engine,
            "template": self.snapshot,
            "temperature": self.starts.temperature,
            "platform": self.platform,
            "fast": self.fast and not self._began_uncompiled,
        }

    @cached_property
    def _began_uncompiled(self) -> bool:
        """Whether an older release began this file frame by frame, as it must then continue."""
        if type(self.engine) is not paths.engines.toy.Engine:
            return False
        header = self._stored_header()
        return header is not None and header.backend.endswith(_OLD_REASON_NOT_TO_COMPILE)

    @cached_property
    def _backend(self) -> Backend:
        stride = self.stride or self._stored_stride()
        elsewhere = self.executor is not None
        return choose_backend(**self._backend_arguments, stride=stride, elsewhere=elsewhere)

    @cached_property
    def _samplers(self) -> Samplers:
        return Samplers(self._backend, self.starts.by_dynamics)

    @cached_property
    def _candidates(self) -> Candidates:
        """The candidates for a missing variable; none if an older file has no place for them."""
        network = self._asked or self.network
        given = network._two_states.cvs if network._two_states else None
        state = self._backend.state_of(self.snapshot)
        candidates = candidates_of(self._backend, state, network.milestones.cvs, given)
        stored = self._stored_header()
        is_other = stored is not None and len(stored.features) != len(candidates.features)
        return Candidates() if is_other else candidates

    @property
    def _starts(self) -> StartSampling:
        """The user's settings. On placed milestones, a force constant is in the first CV's unit."""
        force_constant = self.starts.force_constant
        if self._placement is None or force_constant is None:
            return self.starts
        scale = float(self.network.milestones.partition.scales[0])
        return replace(self.starts, force_constant=float(plain(force_constant)) * scale**2)

    def _forget_backend(self) -> None:
        self.__dict__.pop("_backend", None)
        self.__dict__.pop("_samplers", None)

    def _follow(self, placement: Placement | None) -> None:
        """Take up the CVs and milestones that a survey has come to."""
        if self._asked is None or placement is None or placement == self._placement:
            return
        network = self._asked._laid_out(placement)
        if str(network.milestones) != str(self.network.milestones):
            self.network = network
            self._forget_backend()
        self._placement = placement

    def _follow_new(self, placement: Placement) -> None:
        """Take up a placement that no file holds yet. New CVs get a bias that suits their speed."""
        self._follow(placement)
        if not placement.points:
            state = check_start(self._backend, self.snapshot)
            with generators_kept(self.engine):
                self._follow(placing.resolvable_by(self._backend, placement, state))

    @property
    def backend(self) -> str:
        """This text says which back end runs the dynamics, and for a slow one why."""
        return self._backend.description

    def run(
        self,
        n_steps: int | None = None,
        *,
        iterations: int | None = None,
        budget: float | None = None,
        precision: float | None = None,
        walltime: WallTime | None = None,
    ) -> None:
        """Bring the study up to a goal; work that the file already holds counts.

        With no goal, CM, LPT-M and BI-M run to a precision of 0.1, an iteration takes 1,000
        samples on each milestone, and a long trajectory makes 20 transitions.

        Parameters
        ----------
        n_steps
            Usable trajectories on each milestone, or transitions for `LongC` and `LongR`.
        iterations
            For `ExM` and `LocalIteration`. If None, they stop once the MFPT has settled.
        budget
            Force evaluations in all, spent where they cut the MFPT's variance most. A run never
            takes 3 % more. Beside a ``precision`` the budget is only a cap.
        precision
            Sample adaptively until the MFPT's relative standard error is this small.
        walltime
            Return within this time, whether or not the goal is reached: seconds, a ``timedelta``,
            or text such as ``"90m"``, ``"12h"`` or ``"12:00:00"``. Alone, it is itself the goal.
        """
        goal = replace(
            goal_of(self.method, n_steps, iterations, budget, precision, walltime),
            counting=self.counting,
            wants_way_back=self.network.absorbing is False or self.network.is_all_pairs,
            keeps_points=self.keep_points or isinstance(self.method, LocalIteration),
        )
        clock = Clock(goal.seconds)
        has_live_context = bool(getattr(self.engine, "platform", None))
        if has_live_context:  # The user may have changed it since the back end was built.
            self._forget_backend()
        stored = self._stored_header()
        if self._asked and stored is None:
            self._follow_new(placing.first_placement(self._asked, self.snapshot))
        elif self._asked and stored and stored.placement:  # An older file has no survey.
            first = placing.first_placement(self._asked, self.snapshot)
            self._follow(placing.as_fine_as(stored.placement, first))
        header = self._header(stored)
        if stored is None:
            check_budget(goal, header, self._samplers, self.starts)
        with Reporter(self.progress, clock) as reporter:
            self._backend.deadline = clock.deadline
            try:
                self._run_to(goal, header, clock, reporter)
            except OutOfTimeError:
                reporter.say(OUT_OF_TIME)
            finally:
                self._backend.deadline = math.inf
        self.run_hooks("after_simulation", sim=self, hook_state=None)

    def _run_to(self, goal: Goal, header: Header, clock: Clock, reporter: Reporter) -> None:
        """Open the workers and the file, and run until the goal is reached.

        A survey changes the CVs, and so needs other workers, each time that it adds a header.
        """
        with terminating_cleanly(), generators_kept(self.engine), ExitStack() as pools:
            self._follow(header.placement)
            pool = pools.enter_context(self._pool())
            with self._writer(header) as writer:
                archive = writer.archive
                new_planner = partial(self._planner, archive, goal)
                if archive.header.key != header.key:
                    pool = pools.enter_context(self._pool_for(archive.header, clock))
                beginning.check_continues(
                    archive, self.network, self._backend, self.starts, self.snapshot
                )
                check_same_iteration(archive, self.method)
                folder = None if self.storage is None else path_of(self.storage).parent
                reporter.begin(new_planner(), self.seed, folder, pool.lanes)
                self.run_hooks("before_simulation", sim=self, n_steps=goal.samples)
                planner = run_stages(writer, pool, new_planner, clock, reporter)
                while archive.header.is_surveying:
                    placement = placing.next_placement(planner)
                    if placement is None:
                        return
                    self._follow_new(placement)
                    header = replace(self._header(None), key=placing.next_key(archive))
                    writer.add(Entry(header, {}))
                    reporter.say(placing.news_of(header))
                    pool = pools.enter_context(self._pool_for(header, clock))
                    planner = run_stages(writer, pool, new_planner, clock, reporter)

    def _pool_for(self, header: Header, clock: Clock) -> AbstractContextManager[Pool]:
        """Take up the CVs and milestones of a survey's later header, with workers for them."""
        self._follow(header.placement)
        self._backend.least_width = header.least_width or 0.0
        self._backend.deadline = clock.deadline
        return self._pool()

    def attach_hook(self, hook: Any, hook_for: str | None = None) -> None:
        """Attach an OPS hook for before or after the simulation. One for steps is refused."""
        check_hook(hook, hook_for)
        super().attach_hook(hook, hook_for)

    def paths_from(
        self, label: str, count: int = 1, ending: str | None = None
    ) -> list[paths.Trajectory]:
        """Return OPS trajectories from equilibrium first hits of a milestone to the next one.

        A run keeps no frames, so these are new paths. ``ending`` chooses the next milestone.

        Returns
        -------
        list of paths.Trajectory
            ``count`` paths of equal weight.
        """
        with self.open_archive() as archive:
            self._follow(archive.header.placement if STUDY in archive.records else None)
        # Only the frame-by-frame path makes snapshots.
        arguments: Json = self._backend_arguments | {"fast": False, "stride": self._backend.stride}
        backend = choose_backend(**arguments)
        count = check_count(count, "the number of paths")
        with generators_kept(self.engine):
            backend.reseed(np.random.SeedSequence(self.seed))
            points = hitting_points(self)
            return sample_paths(backend, points, label, ending, count, self.max_frames)

    @contextmanager
    def open_archive(self) -> Iterator[Archive]:
        """Open the records so far; this is how `analyze` reads a simulation."""
        if self.storage is not None:
            with open_archive(self.storage) as (archive, _):
                yield archive
        else:
            yield Archive(_MEMORY_NAME, [self._memory] if self._memory else [])

    def _backend_for_paths(self) -> Backend:
        """Build a back end whose frames are the engine's own, as path sampling needs."""
        return choose_backend(**self._backend_arguments, engine_frames=True)

    def _planner(self, archive: Archive, goal: Goal, in_time: float = math.inf) -> Planner:
        self._backend.least_width = archive.header.least_width or 0.0
        two_states = self._asked._two_states if self._asked else None
        return Planner(
            archive, self._samplers, self._starts, goal, in_time, self._candidates, two_states
        )

    def _stored_header(self) -> Header | None:
        """Return the first header of the study that is being continued, or None for a new one."""
        if self.storage is not None and not path_of(self.storage).exists():
            return None
        with self.open_archive() as archive:
            return archive.get(Header, STUDY) if STUDY in archive.records else None

    def _stored_stride(self) -> int | None:
        """Return the stride with which the file was begun, or None if there is none."""
        if type(self.engine) is not paths.engines.openmm.Engine:
            return None
        header = self._stored_header()
        if header is None:
            return None
        time_step = float(plain(self.engine.integrator.getStepSize()))
        return max(round(header.study.frame_time / time_step), 1)

    @property
    def _engine_as_run(self) -> Engine:
        """The engine to store and to send. Asking for it does not build a back end."""
        if "_backend" not in vars(self):
            return self.engine
        return self._backend.engine_as_run(self.engine)

    def _header(self, stored: Header | None) -> Header:
        """Describe this study for its file, which may have ``stored`` that description before.

        This settles the seed and a restraint's least width.
        """
        backend = self._backend
        header = header_of(self.network, self.engine, self.method, backend)
        state = check_start(backend, self.snapshot)
        if self.seed is None:
            self.seed = secrets.randbits(_SEED_BITS) if stored is None else int(stored.run.seed)
        if stored is None:
            with generators_kept(self.engine):
                backend.least_width = least_width(backend, self.method, self.starts, state)
            if self._placement is not None:
                narrowest = placing.least_width(self._placement, backend.milestones.partition)
                backend.least_width = max(backend.least_width, narrowest)
        else:
            backend.least_width = stored.least_width or 0.0
            header = with_stored_dynamics(header, stored, self.storage, backend, self.engine)
        header = beginning.completed(
            header, self.network, self._samplers, self.method, self._starts, self.seed, state
        )
        header = replace(header, features=self._candidates.features)
        if self._asked is None or self._placement is None:
            return header
        needs_way_back = isinstance(self.method, LongR)
        can_escape = not needs_way_back and backend.can_escape(state, axis=0)
        return placing.with_placement(header, self._asked, self._placement, can_escape)

    def _first_entries(self, header: Header) -> list[Entry]:
        return beginning.first_entries(
            header, self._backend, self.starts, self.snapshot, self._initial
        )

    def _writer(self, header: Header) -> AbstractContextManager[Writer]:
        if self.storage is None:
            return nullcontext(self._memory_writer(header))
        if not is_open_storage(self.storage):
            self.snapshot = self._own(self.snapshot)
        ops_objects = [self.snapshot, self._engine_as_run]
        network = self._asked or self.network
        given = self._candidates.cvs if self._candidates.are_given else ()
        reason = why_unstorable([*network.milestones.cvs, *given], is_netcdf(self.storage))
        if reason:
            logger.warning("%s The file gets all results, but not the network itself.", reason)
        else:
            ops_objects += [network, self]
        return open_writer(self.storage, header, ops_objects, lambda: self._first_entries(header))

    def _memory_writer(self, header: Header) -> Writer:
        if self._memory is None:
            self._memory = SqliteStore(None, create=True)
            self._memory.add(*self._first_entries(header))
        archive = Archive(_MEMORY_NAME, [self._memory])
        check_same_study(archive, header)
        return Writer(archive, self._memory)

    def _own(self, snapshot: Snapshot) -> Snapshot:
        """Copy a snapshot as one of our engine's, so that saving it saves no second engine."""
        return self._backend.snapshot_of(self._backend.state_of(snapshot))

    def _pool(self) -> AbstractContextManager[Pool]:
        """Describe the study to the workers that will run it."""
        assert self.seed is not None
        backend = self._backend
        backend_arguments = {
            **self._backend_arguments,
            "engine": self._engine_as_run,
            "template": self._own(self.snapshot),
            "stride": backend.stride,
            **backend.worker_options,
        }
        description = JobDescription(
            backend_arguments=backend_arguments,
            least_width=backend.least_width,
            method=self.method.first_pass,
            starts=replace(self._starts, umbrellas=()),  # Each task brings its own snapshots.
            seed=self.seed,
            max_frames=self.max_frames,
            initial=backend.state_of(self.snapshot),
            ends=tuple(self.network.end_faces),
            candidates=self._candidates,
            placement=self._placement,
        )
        return workers.pool_for(description, self._samplers, self.executor, self.workers)

    def to_dict(self) -> Json:
        """Return what OPS stores of this simulation, without the choice of where it runs."""
        return {
            "network": self._asked or self.network,
            "engine": self._engine_as_run,
            "snapshot": self.snapshot,
            "method": self.method.describe(),
            "starts": self.starts.describe(),
            "seed": self.seed,
            "max_frames": self.max_frames,
            "stride": self.stride,
            "fast": self.fast,
            "counting": self.counting,
            "keep_points": self.keep_points,
        }

    @classmethod
    def from_dict(cls, dct: Json) -> "MilestoningSimulation":
        """Rebuild a stored simulation, as one that keeps its results in memory."""
        rebuilt: Json = {
            "method": method_from(dct["method"]),
            "starts": StartSampling(**dct["starts"]),
        }
        return cls(None, **(dct | rebuilt))
