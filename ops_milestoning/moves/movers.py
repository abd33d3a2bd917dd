"""Path movers. Each runs the legs of one sample on one milestone, and is never rejected.

A rejection, as OPS makes of a path that is too long, would favour short lifetimes.
"""

import json
import logging
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import openpathsampling as paths

from ..dynamics.backend import Backend
from ..dynamics.generators import generators_kept
from ..errors import MilestoningError
from ..hints import Engine, Json, Snapshot
from ..kinetics.labels import label_of
from ..kinetics.legs import (
    FRAMES,
    LEG_COLUMNS,
    METRIC,
    OUTCOME,
    SHOTS,
    START_COLUMNS,
    UNFINISHED,
    Restraint,
    Shots,
)
from ..kinetics.weights import end_faces, face_from_code
from ..starts.choice import Samplers
from ..starts.sampling import Walker
from ..storage.steps import STEP_FIELD, Step
from ..study.codec import differences, from_json, to_json
from ..study.methods import BI, CM, KINDS, LPT, OnePass, method_from
from ..study.records import Description
from .ensembles import FirstHitEnsemble, LPTSegmentEnsemble, MilestoneEnsemble, StartPointEnsemble
from .hitting_points import HittingPoints
from .network import MilestoningNetwork
from .shooting import Options, Shooter, shared_shooter

logger = logging.getLogger(__name__)
_PATIENCE = 1000


class Shot(NamedTuple):
    """The next start snapshot, the legs with their last states, and the raw results."""

    start: Snapshot
    shots: Shots
    ends: np.ndarray
    step: Step


class MilestoneMover(paths.SampleMover):
    """Moves a milestone's start point on, and shoots from it.

    The details of a move hold ``milestone``, ``next_milestone``, ``frames`` and
    ``force_evaluations``, and in ``milestoning`` all raw results as JSON in double precision.

    Parameters
    ----------
    network, label, engine
        The milestones, the one to shoot from, and any OPS engine.
    **options
        ``starts``, ``max_frames``, ``keep_paths``, ``stride`` and ``platform``, as for
        `MilestoningScheme`.
    """

    is_restart = False
    _is_canonical = True
    _path_kind: type[MilestoneEnsemble] = FirstHitEnsemble
    _method: OnePass = CM()

    def __init__(
        self, network: MilestoningNetwork, label: str, engine: Engine, **options: Any
    ) -> None:
        super().__init__()
        self.network, self.label, self.engine = network, label, engine
        self.ensemble = StartPointEnsemble(network.milestones, label)
        self.path_ensemble = self._path_kind(network.milestones, label)
        self._face = network.milestones.partition.face(label)
        self._options = Options(**options).checked()

    @property
    def default_name(self) -> str:
        return f"{type(self).__name__.removesuffix('Mover')} {self.label}"

    @property
    def shooter(self) -> Shooter:
        return shared_shooter(self.network, self.engine, self._method, self._options)

    def _get_in_ensembles(self) -> list[paths.Ensemble]:
        return [self.ensemble]

    _called_ensembles = _get_in_ensembles

    def _accept(self, trials: list[paths.Sample]) -> tuple[bool, Json]:
        return True, {}

    def _step(self, backend: Backend, shots: Shots, hits: np.ndarray) -> Step:
        return Step(
            header=self.shooter.header, face=self._face, cost=backend.force_evaluations,
            starts=shots.starts.tolist(), legs=shots.legs[:, :LEG_COLUMNS].tolist(),
            hits=hits.tolist(),
        )  # fmt: skip

    def _shoot(self, samplers: Samplers, snapshot: Snapshot) -> Shot:
        backend, starts, method = samplers.backend, self.shooter.starts, self._method
        home, sampler = (
            starts.restraint(backend, self._face),
            samplers.get(method.wants_rigid_starts),
        )
        spacing = sampler.spacing(starts.spacing)
        last, walker = self.shooter.walkers.get(self._face, (None, None))
        if walker is None or last != snapshot.__uuid__:  # so it may be no equilibrium point
            walker = Walker(backend.state_of(snapshot))
            walker = sampler.settle(walker, home, starts.equilibration, spacing)
        for _ in range(_PATIENCE):
            points, walker = sampler.draw(walker, home, 1, spacing)
            if len(points.states):
                break
        else:
            raise MilestoningError(f"no start point lies in the two cells of {self.label}")
        start, start_cost = backend.snapshot_of(walker.state), backend.force_evaluations
        self.shooter.walkers[self._face] = start.__uuid__, walker
        shots, ends = method.shoot(backend, points, home, self._options.max_frames)
        return Shot(start, shots, ends, replace(
            self._step(backend, shots, ends[: len(shots.forward)]), start_cost=start_cost,
            usable=len(method.usable_samples(shots, self._face)),
            drawn_with=(home.width, bool(shots.starts[0, METRIC])),
        ))  # fmt: skip

    def _path(self, shots: Shots, legs: list[paths.Trajectory]) -> paths.Trajectory | None:
        return legs[-1] if len(shots.forward) else None

    def _ends(self, legs: np.ndarray) -> list[str]:
        return [label_of(face_from_code(code)) for code in end_faces(legs, self._face)]

    def _details(self, shots: Shots, legs: list[paths.Trajectory]) -> Json:
        return {
            "milestone": self.label,
            "next_milestone": next(iter(self._ends(shots.forward)), None),
            "frames": int(shots.forward[:, FRAMES].sum()),
        }

    def __call__(self, sample: paths.Sample) -> tuple[list[paths.Sample], Json]:
        with generators_kept(self.engine):
            samplers = self.shooter.begin(sample.trajectory[0], self._rng)
            with self._recording(samplers.backend) as frames:
                shot = self._shoot(samplers, sample.trajectory[0])
            legs = [paths.Trajectory(leg) for leg in frames]
            return self._change(sample, samplers.backend, shot, legs)

    def _recording(self, backend: Backend) -> AbstractContextManager[list[list[Snapshot]]]:
        return backend.recording() if self._options.keep_paths else nullcontext([])

    def _change(
        self, sample: paths.Sample, backend: Backend, shot: Shot, legs: list[paths.Trajectory]
    ) -> tuple[list[paths.Sample], Json]:
        start, shots, _, step = shot
        if (shots.legs[:, OUTCOME] == UNFINISHED).any():
            logger.warning(
                "A leg from %s reached max_frames; it is kept as unfinished.", self.label
            )
        details = self._details(shots, legs) | {STEP_FIELD: json.dumps(to_json(step))}
        details["force_evaluations"], point = int(step.cost), paths.Trajectory([start])
        trials = [paths.Sample(sample.replica, point, self.ensemble, 1.0, sample, self)]
        path = self._path(shots, legs) if legs else None
        if path is not None and self.path_ensemble(path):
            trials.append(paths.Sample(-1 - sample.replica, path, self.path_ensemble, mover=self))
        elif path is not None:  # unfinished, or never across the milestone
            details["path"] = path
        return trials, details

    def to_dict(self) -> Json:
        objects = ("network", "label", "engine", "ensemble", "path_ensemble")
        plain = {"settings": self._options.describe(), "method": self._method.describe()}
        return {name: getattr(self, name) for name in objects} | {"recipe": json.dumps(plain)}

    @classmethod
    def from_dict(cls, dct: Json) -> "MilestoneMover":
        mover, recipe = cls.__new__(cls), json.loads(dct["recipe"])
        MilestoneMover.__init__(mover, dct["network"], dct["label"], dct["engine"])
        mover.ensemble, mover.path_ensemble = dct["ensemble"], dct["path_ensemble"]
        mover._options = Options.read(recipe["settings"])
        mover._method = method_from(recipe["method"]).one_pass
        return mover


class FirstHitMover(MilestoneMover):
    """CM: one forward leg, whose path is a sample of a `FirstHitEnsemble`.

    Examples
    --------
    >>> ms.FirstHitMover(network, "1_2", engine).name
    'FirstHit 1_2'
    """


class LPTMover(MilestoneMover):
    """LPT-M: a leg each way. Their joined path is a sample of an `LPTSegmentEnsemble`.

    Its details also name the ``previous_milestone``.

    Examples
    --------
    >>> ms.LPTMover(network, "1_2", engine).name
    'LPT 1_2'
    """

    _path_kind, _method = LPTSegmentEnsemble, LPT()

    def _path(self, shots: Shots, legs: list[paths.Trajectory]) -> paths.Trajectory | None:
        forward, backward = legs
        return backward.reversed[:-1] + forward

    def _details(self, shots: Shots, legs: list[paths.Trajectory]) -> Json:
        return super()._details(shots, legs) | {"previous_milestone": self._ends(shots.backward)[0]}


class BackwardShotsMover(MilestoneMover):
    """BI-M: ``shots`` backward shots, and a forward leg unless all of them recross.

    Its details also hold ``first_hit_probability`` and the ``backward_paths``.

    Examples
    --------
    >>> ms.BackwardShotsMover(network, "1_2", engine).name
    'BackwardShots 1_2'
    """

    _method = BI()

    def __init__(
        self,
        network: MilestoningNetwork,
        label: str,
        engine: Engine,
        shots: int = 10,
        **options: Any,
    ) -> None:
        super().__init__(network, label, engine, **options)
        self._method = BI(shots)

    def _details(self, shots: Shots, legs: list[paths.Trajectory]) -> Json:
        spent = int(shots.starts[0, SHOTS])
        found = {"first_hit_probability": len(shots.backward) / spent}
        return super()._details(shots, legs) | found | {"backward_paths": legs[:spent]}


class HittingPointMover(MilestoneMover):
    """An iteration's step: run on from a hitting point, drawn by weight, with its velocities.

    ``points`` is what `hitting_points` gives for an iterated method.

    Examples
    --------
    >>> points = ms.hitting_points(simulation, ms.ExM())
    >>> mover = ms.HittingPointMover(network, "1_2", engine, points)
    """

    is_restart = True
    _points: Json

    def __init__(
        self,
        network: MilestoningNetwork,
        label: str,
        engine: Engine,
        points: HittingPoints | Json,
        **options: Any,
    ) -> None:
        super().__init__(network, label, engine, **options)
        plain = points if isinstance(points, dict) else points.for_restart()
        if label not in plain["milestones"]:
            raise MilestoningError(f"these hitting points have none on {label}")
        self._points = plain["milestones"][label] | {k: plain[k] for k in ("study", "iteration")}
        self._method = KINDS[plain["study"]["method"]]().one_pass

    def _shoot(self, samplers: Samplers, snapshot: Snapshot) -> Shot:
        points, backend = self._points, samplers.backend
        if changed := differences(
            from_json(Description, points["study"]), self.shooter.header.study
        ):
            raise MilestoningError(f"the hitting points are of a different study: {changed}")
        row = self._rng.choice(len(points["weights"]), p=points["weights"])
        state, home = np.array([points["states"][row]]), Restraint(*self._face, np.inf)
        legs, hits = backend.run_legs(state, home, self._options.max_frames)
        shots = Shots(np.zeros((1, START_COLUMNS)), legs)
        ancestry = {"iteration": points["iteration"], "parent": points["parents"][row]}
        step = replace(self._step(backend, shots, hits), **ancestry)
        return Shot(backend.snapshot_of(state[0]), shots, hits, step)

    def to_dict(self) -> Json:
        return super().to_dict() | {"points": json.dumps(self._points)}

    @classmethod
    def from_dict(cls, dct: Json) -> "MilestoneMover":
        mover = cast(HittingPointMover, super().from_dict(dct))
        mover._points = json.loads(dct["points"])
        return mover
