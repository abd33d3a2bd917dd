"""Path movers. Each runs the legs of one sample on one milestone, and is never rejected.

A rejection, as OPS makes of a path that is too long, would favour short lifetimes.
"""

import json
import logging
from contextlib import nullcontext
from typing import Any

import numpy as np
import openpathsampling as paths

from ..dynamics.backend import Backend
from ..dynamics.leg import Restraint
from ..dynamics.methods import BI, CM, LPT, OnePass, method_from
from ..dynamics.sampling import StartPoints, Walker
from ..errors import MilestoningError
from ..kinetics.labels import label_of
from ..kinetics.legs import FRAMES, METRIC, OUTCOME, SHOTS, START_COLUMNS, UNFINISHED, Shots
from ..kinetics.weights import end_faces, face_from_code, usable_samples
from ..storage.records import FORMAT_VERSION, STEP_FIELD, differences
from .ensembles import FirstHitEnsemble, LPTSegmentEnsemble, StartPointEnsemble
from .network import MilestoningNetwork
from .shooting import Shooter, plain_settings, shared_shooter

logger = logging.getLogger(__name__)
_PATIENCE = 1000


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
    _path_kind: Any = FirstHitEnsemble
    _method: OnePass = CM()

    def __init__(
        self, network: MilestoningNetwork, label: str, engine: Any, **options: Any
    ) -> None:
        super().__init__()
        self.network, self.label, self.engine = network, label, engine
        self.ensemble = StartPointEnsemble(network.milestones, label)
        self.path_ensemble = self._path_kind(network.milestones, label)
        self._face = network.milestones.partition.face(label)
        self._settings = plain_settings(**options)
        self._chain: tuple[int, Walker] | None = None

    @property
    def default_name(self) -> str:
        return f"{type(self).__name__.removesuffix('Mover')} {self.label}"

    @property
    def shooter(self) -> Shooter:
        recipe = json.dumps(self._settings | {"method": self._method.describe()}, sort_keys=True)
        return shared_shooter(self.network, self.engine, recipe)

    def _get_in_ensembles(self) -> list[Any]:
        return [self.ensemble]

    _called_ensembles = _get_in_ensembles

    def _accept(self, trials: Any) -> tuple[bool, dict[str, Any]]:
        return True, {}

    def _start_point(
        self, backend: Backend, home: Restraint, snapshot: Any
    ) -> tuple[StartPoints, Walker]:
        starts, sampler = self.shooter.starts, backend.sampler(self._method.wants_rigid_starts)
        spacing = sampler.spacing(starts.spacing)
        if self._chain is not None and self._chain[0] == snapshot.__uuid__:
            walker = self._chain[1]
        else:  # not our last point, so nothing says that it is an equilibrium one
            walker = Walker(backend.state_of(snapshot))
            walker = sampler.settle(walker, home, starts.equilibration, spacing)
        for _ in range(_PATIENCE):
            points, walker = sampler.draw(walker, home, 1, spacing)
            if len(points.states):
                return points, walker
        raise MilestoningError(f"no start point lies in the two cells of milestone {self.label}")

    def _shoot(self, backend: Backend, snapshot: Any) -> tuple[Any, Shots, np.ndarray, dict]:
        """The next start snapshot, the legs, the forward leg's last state, and more facts."""
        shooter = self.shooter
        home = shooter.starts.restraint(backend, self._face)
        points, walker = self._start_point(backend, home, snapshot)
        start, start_cost = backend.snapshot_of(walker.state), backend.force_evaluations
        self._chain = start.__uuid__, walker
        shots, ends = self._method.shoot(backend, points, home, shooter.max_frames)
        facts = {
            "usable": len(usable_samples(self._method.name, shots, self._face)),
            "start_cost": start_cost,
            # Weights are comparable only between samples that were drawn the same way.
            "drawn_with": [home.width, bool(shots.starts[0, METRIC])],
        }
        return start, shots, ends[: len(shots.forward)], facts

    def _path(self, shots: Shots, legs: list[Any]) -> Any:
        return legs[-1] if len(shots.forward) else None

    def _ends(self, legs: np.ndarray) -> list[str]:
        return [label_of(face_from_code(code)) for code in end_faces(legs, self._face)]

    def _details(self, shots: Shots, legs: list[Any]) -> dict[str, Any]:
        return {
            "milestone": self.label,
            "next_milestone": next(iter(self._ends(shots.forward)), None),
            "frames": int(shots.forward[:, FRAMES].sum()),
        }

    def __call__(self, sample: Any) -> tuple[list[Any], dict[str, Any]]:  # type: ignore[override]
        shooter, snapshot = self.shooter, sample.trajectory[0]
        backend = shooter.begin(snapshot, self._rng)
        with backend.recording() if shooter.keep_paths else nullcontext([]) as frames:
            start, shots, hits, facts = self._shoot(backend, snapshot)
        legs = [paths.Trajectory(leg) for leg in frames]
        if (shots.legs[:, OUTCOME] == UNFINISHED).any():
            logger.warning(
                "A leg from %s reached max_frames; it is kept as unfinished.", self.label
            )
        raw = {"format_version": FORMAT_VERSION, "header": shooter.header, "iteration": 0} | facts
        raw |= {"face": self._face, "cost": backend.force_evaluations, "hits": hits.tolist()}
        raw |= {"starts": shots.starts.tolist(), "legs": shots.legs.tolist()}
        details = self._details(shots, legs) | {STEP_FIELD: json.dumps(raw)}
        details["force_evaluations"] = int(backend.force_evaluations)
        trials = [
            paths.Sample(
                sample.replica, paths.Trajectory([start]), self.ensemble, 1.0, sample, self
            )
        ]
        path = self._path(shots, legs) if legs else None
        if path is not None and self.path_ensemble(path):
            trials.append(paths.Sample(-1 - sample.replica, path, self.path_ensemble, mover=self))
        elif path is not None:  # unfinished, or never across the milestone
            details["path"] = path
        return trials, details

    def to_dict(self) -> dict[str, Any]:
        objects = ("network", "label", "engine", "ensemble", "path_ensemble")
        plain = {"settings": self._settings, "method": self._method.describe()}
        return {name: getattr(self, name) for name in objects} | {"recipe": json.dumps(plain)}

    @classmethod
    def from_dict(cls, dct: dict[str, Any]) -> "MilestoneMover":
        mover, recipe = cls.__new__(cls), json.loads(dct["recipe"])
        MilestoneMover.__init__(mover, dct["network"], dct["label"], dct["engine"])
        mover.ensemble, mover.path_ensemble = dct["ensemble"], dct["path_ensemble"]
        mover._settings, mover._method = recipe["settings"], method_from(recipe["method"])
        return mover


class FirstHitMover(MilestoneMover):
    """CM: one forward leg, whose path is a sample of a `FirstHitEnsemble`."""


class LPTMover(MilestoneMover):
    """LPT-M: a leg each way. Their joined path is a sample of an `LPTSegmentEnsemble`.

    Its details also name the ``previous_milestone``.
    """

    _path_kind, _method = LPTSegmentEnsemble, LPT()

    def _path(self, shots: Shots, legs: list[Any]) -> Any:
        forward, backward = legs
        return backward.reversed[:-1] + forward

    def _details(self, shots: Shots, legs: list[Any]) -> dict[str, Any]:
        return super()._details(shots, legs) | {"previous_milestone": self._ends(shots.backward)[0]}


class BackwardShotsMover(MilestoneMover):
    """BI-M: ``shots`` backward shots, and a forward leg unless all of them recross.

    Its details also hold ``first_hit_probability`` and the ``backward_paths``.
    """

    def __init__(
        self, network: MilestoningNetwork, label: str, engine: Any, shots: int = 10, **options: Any
    ) -> None:
        super().__init__(network, label, engine, **options)
        self._method = BI(shots)

    def _details(self, shots: Shots, legs: list[Any]) -> dict[str, Any]:
        spent = int(shots.starts[0, SHOTS])
        found = {"first_hit_probability": len(shots.backward) / spent}
        return super()._details(shots, legs) | found | {"backward_paths": legs[:spent]}


class HittingPointMover(MilestoneMover):
    """An iteration's step: run on from a hitting point, drawn by weight, with its velocities.

    ``points`` is what `hitting_points` gives for an iterated method.
    """

    is_restart = True
    _points: dict[str, Any]

    def __init__(
        self, network: MilestoningNetwork, label: str, engine: Any, points: Any, **options: Any
    ) -> None:
        super().__init__(network, label, engine, **options)
        plain: Any = points if isinstance(points, dict) else points.for_restart()
        if label not in plain["milestones"]:
            raise MilestoningError(f"these hitting points have none on {label}")
        self._points = plain["milestones"][label] | {k: plain[k] for k in ("study", "iteration")}
        self._method = method_from({"name": plain["study"]["method"]})

    def _shoot(self, backend: Backend, snapshot: Any) -> tuple[Any, Shots, np.ndarray, dict]:
        points = self._points
        if changed := differences(points["study"], self.shooter.header["study"]):
            raise MilestoningError(f"the hitting points are of a different study: {changed}")
        row = self._rng.choice(len(points["weights"]), p=points["weights"])
        state, home = np.array([points["states"][row]]), Restraint(*self._face, np.inf)
        legs, hits = backend.run_legs(state, home, self.shooter.max_frames)
        facts = {"iteration": points["iteration"], "parent": points["parents"][row]}
        facts |= {"usable": 1, "start_cost": 0, "drawn_with": []}
        shots = Shots(np.zeros((1, len(START_COLUMNS))), legs)
        return backend.snapshot_of(state[0]), shots, hits, facts

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"points": json.dumps(self._points)}

    @classmethod
    def from_dict(cls, dct: dict[str, Any]) -> "MilestoneMover":
        mover: Any = super().from_dict(dct)
        mover._points = json.loads(dct["points"])
        return mover
