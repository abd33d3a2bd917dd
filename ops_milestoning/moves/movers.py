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
    StartPoints,
)
from ..kinetics.weights import end_faces, face_from_code
from ..starts.choice import Samplers
from ..starts.sampling import Walker
from ..storage.steps import STEP_FIELD, Step
from ..study.codec import differences, from_json, to_json
from ..study.header import Description
from ..study.methods import BI, CM, KINDS, LPT, OnePass, method_from
from .ensembles import FirstHitEnsemble, LPTSegmentEnsemble, MilestoneEnsemble, StartPointEnsemble
from .hitting_points import HittingPoints
from .network import MilestoningNetwork
from .shooting import Options, Shooter, shared_shooter

logger = logging.getLogger(__name__)
# A draw outside the milestone's two cells is no start point. After this many in a row, give up.
_MAX_DRAWS = 1000


class Shot(NamedTuple):
    """What one move produced, before it is turned into OPS samples."""

    # The start point, which becomes the milestone's next sample.
    start: Snapshot
    shots: Shots
    # The last state of each row of ``shots.legs``.
    last_states: np.ndarray
    # What the file keeps for the analysis.
    step: Step


class MilestoneMover(paths.SampleMover):
    """A mover that draws a milestone's next start point, and shoots from it.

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
        self.network = network
        self.label = label
        self.engine = engine
        self.ensemble = StartPointEnsemble(network.milestones, label)
        self.path_ensemble = self._path_kind(network.milestones, label)
        self._face = network.milestones.partition.face(label)
        self._options = Options(**options).checked()

    @property
    def default_name(self) -> str:
        return f"{type(self).__name__.removesuffix('Mover')} {self.label}"

    @property
    def shooter(self) -> Shooter:
        """The back end and walkers, which the movers of one scheme share."""
        return shared_shooter(self.network, self.engine, self._method, self._options)

    def _get_in_ensembles(self) -> list[paths.Ensemble]:
        return [self.ensemble]

    _called_ensembles = _get_in_ensembles

    def _accept(self, trials: list[paths.Sample]) -> tuple[bool, Json]:
        return True, {}

    def _step(self, backend: Backend, shots: Shots, hits: np.ndarray) -> Step:
        """Collect the raw results of a move, with its cost so far."""
        return Step(
            header=self.shooter.header,
            face=self._face,
            cost=backend.force_evaluations,
            starts=shots.starts.tolist(),
            legs=shots.legs[:, :LEG_COLUMNS].tolist(),
            hits=hits.tolist(),
        )

    def _draw_start_point(
        self, samplers: Samplers, snapshot: Snapshot, restraint: Restraint
    ) -> tuple[StartPoints, Walker]:
        """Move the milestone's walker on from ``snapshot`` until it gives one start point."""
        settings = self.shooter.starts
        sampler = samplers.get(self._method.wants_rigid_starts)
        spacing = sampler.spacing(settings.spacing)
        last_uuid, walker = self.shooter.walkers.get(self._face, (None, None))
        if walker is None or last_uuid != snapshot.__uuid__:
            # The snapshot is not our own last start point, so it may be far from equilibrium.
            walker = Walker(samplers.backend.state_of(snapshot))
            walker = sampler.settle(walker, restraint, settings.equilibration, spacing)
        for _ in range(_MAX_DRAWS):
            points, walker = sampler.draw(walker, restraint, 1, spacing)
            if len(points.states):
                return points, walker
        raise MilestoningError(
            f"no start point lies in the two cells of {self.label} after {_MAX_DRAWS} draws, so it "
            "cannot be sampled. Check that the system can reach this milestone, or hold the start "
            "points closer to it with a smaller StartSampling(width=...)"
        )

    def _shoot(self, samplers: Samplers, snapshot: Snapshot) -> Shot:
        """Draw a start point, and run the method's legs from it."""
        backend = samplers.backend
        restraint = self.shooter.starts.restraint(backend, self._face)
        points, walker = self._draw_start_point(samplers, snapshot, restraint)
        start = backend.snapshot_of(walker.state)
        start_cost = backend.force_evaluations
        self.shooter.walkers[self._face] = (start.__uuid__, walker)

        shots, last_states = self._method.shoot(
            backend, points, restraint, self._options.max_frames
        )
        hits = last_states[: len(shots.forward)]
        is_rigid = bool(shots.starts[0, METRIC])
        step = replace(
            self._step(backend, shots, hits),
            start_cost=start_cost,
            usable=len(self._method.usable_samples(shots, self._face)),
            drawn_with=(restraint.width, is_rigid),
        )
        return Shot(start, shots, last_states, step)

    def _path(self, shots: Shots, legs: list[paths.Trajectory]) -> paths.Trajectory | None:
        """Make the path for `path_ensemble` from the recorded legs: here the forward one."""
        return legs[-1] if len(shots.forward) else None

    def _milestones_reached(self, legs: np.ndarray) -> list[str]:
        """Label where each row of a table of legs ended; an unfinished leg has our own label."""
        return [label_of(face_from_code(code)) for code in end_faces(legs, self._face)]

    def _details(self, shots: Shots, legs: list[paths.Trajectory]) -> Json:
        """Summarise a move for users who read OPS's steps. The analysis does not use this."""
        reached = self._milestones_reached(shots.forward)
        return {
            "milestone": self.label,
            "next_milestone": reached[0] if reached else None,
            "frames": int(shots.forward[:, FRAMES].sum()),
        }

    def __call__(self, sample: paths.Sample) -> tuple[list[paths.Sample], Json]:
        snapshot = sample.trajectory[0]
        with generators_kept(self.engine):
            samplers = self.shooter.begin(snapshot, self._rng)
            with self._recording(samplers.backend) as recorded:
                shot = self._shoot(samplers, snapshot)
            legs = [paths.Trajectory(frames) for frames in recorded]
            return self._trials_and_details(sample, samplers.backend, shot, legs)

    def _recording(self, backend: Backend) -> AbstractContextManager[list[list[Snapshot]]]:
        """Collect the frames of each leg that is run; without ``keep_paths``, collect nothing."""
        return backend.recording() if self._options.keep_paths else nullcontext([])

    def _trials_and_details(
        self, sample: paths.Sample, backend: Backend, shot: Shot, legs: list[paths.Trajectory]
    ) -> tuple[list[paths.Sample], Json]:
        """Turn a shot into what OPS expects of a mover: the new samples, and the move's details."""
        if (shot.shots.legs[:, OUTCOME] == UNFINISHED).any():
            logger.warning(
                "A leg from %s reached max_frames; it is kept as unfinished. Many such legs make "
                "the MFPT unreliable: raise max_frames if this recurs.",
                self.label,
            )
        details = self._details(shot.shots, legs)
        details[STEP_FIELD] = json.dumps(to_json(shot.step))
        details["force_evaluations"] = int(shot.step.cost)
        start = paths.Trajectory([shot.start])
        trials = [paths.Sample(sample.replica, start, self.ensemble, parent=sample, mover=self)]
        path = self._path(shot.shots, legs) if legs else None
        if path is None:
            return trials, details
        if self.path_ensemble(path):
            # A path needs a replica of its own. Start points have 0, 1, ..., so it gets -1, -2, ...
            trials.append(paths.Sample(-1 - sample.replica, path, self.path_ensemble, mover=self))
        else:  # it is unfinished, or never crossed the milestone
            details["path"] = path
        return trials, details

    def to_dict(self) -> Json:
        recipe = {"settings": self._options.describe(), "method": self._method.describe()}
        return {
            "network": self.network,
            "label": self.label,
            "engine": self.engine,
            "ensemble": self.ensemble,
            "path_ensemble": self.path_ensemble,
            "recipe": json.dumps(recipe),
        }

    @classmethod
    def from_dict(cls, dct: Json) -> "MilestoneMover":
        recipe = json.loads(dct["recipe"])
        mover = cls.__new__(cls)  # subclasses' constructors take arguments that are not stored
        MilestoneMover.__init__(mover, dct["network"], dct["label"], dct["engine"])
        mover.ensemble = dct["ensemble"]
        mover.path_ensemble = dct["path_ensemble"]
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

    _path_kind = LPTSegmentEnsemble
    _method = LPT()

    def _path(self, shots: Shots, legs: list[paths.Trajectory]) -> paths.Trajectory | None:
        forward, backward = legs
        return backward.reversed[:-1] + forward  # both legs hold the start point

    def _details(self, shots: Shots, legs: list[paths.Trajectory]) -> Json:
        details = super()._details(shots, legs)
        details["previous_milestone"] = self._milestones_reached(shots.backward)[0]
        return details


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
        details = super()._details(shots, legs)
        n_shots = int(shots.starts[0, SHOTS])
        # The table keeps only the shots that did not recross. All were recorded, and came first.
        details["first_hit_probability"] = len(shots.backward) / n_shots
        details["backward_paths"] = legs[:n_shots]
        return details


class HittingPointMover(MilestoneMover):
    """An iteration's step: restart from a hitting point, drawn by weight, with its velocities.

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
        restart = points if isinstance(points, dict) else points.for_restart()
        if label not in restart["milestones"]:
            raise MilestoningError(f"these hitting points have none on {label}")
        self._points = restart["milestones"][label] | {
            "study": restart["study"],
            "iteration": restart["iteration"],
        }
        self._method = KINDS[restart["study"]["method"]]().one_pass

    def _shoot(self, samplers: Samplers, snapshot: Snapshot) -> Shot:
        """Run one forward leg from a stored hitting point; the sample's snapshot is not used."""
        points = self._points
        backend = samplers.backend
        changed = differences(from_json(Description, points["study"]), self.shooter.header.study)
        if changed:
            raise MilestoningError(f"the hitting points are of a different study: {changed}")
        row = self._rng.choice(len(points["weights"]), p=points["weights"])
        states = np.array([points["states"][row]])
        unrestrained = Restraint(*self._face, width=np.inf)
        legs, hits = backend.run_legs(states, unrestrained, self._options.max_frames)
        shots = Shots(np.zeros((1, START_COLUMNS)), legs)
        step = replace(
            self._step(backend, shots, hits),
            iteration=points["iteration"],
            parent=points["parents"][row],
        )
        return Shot(backend.snapshot_of(states[0]), shots, hits, step)

    def to_dict(self) -> Json:
        return super().to_dict() | {"points": json.dumps(self._points)}

    @classmethod
    def from_dict(cls, dct: Json) -> "MilestoneMover":
        mover = cast(HittingPointMover, super().from_dict(dct))
        mover._points = json.loads(dct["points"])
        return mover
