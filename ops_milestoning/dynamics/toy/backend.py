"""The compiled back end: no Python object is made for a step."""

import numpy as np

from ...errors import MilestoningError
from ...geometry.cells import Cells
from ...geometry.milestones import Milestones
from ...hints import Engine, Snapshot
from ...kinetics.labels import label_of
from ...kinetics.legs import FRAMES, LIVE_COLUMNS, Restraint
from ..backend import Backend, Walk, not_finite
from ..leg import ARRIVAL_COLUMNS
from ..snapshots import SnapshotCodec
from . import kernels
from .lanes import LANES, Lanes, make_lanes
from .model import ToyModel, toy_model


class CompiledBackend(Backend):
    description = "compiled (numba)"
    batch_samples = 1250
    batch_walkers = LANES
    batch_frames = 4_000_000

    def __init__(self, milestones: Milestones, engine: Engine, template: Snapshot) -> None:
        super().__init__(milestones)
        self.model, self._forms = toy_model(milestones, engine, template)
        self.codec = SnapshotCodec(template, engine)
        self.frame_time = self.model.dt * self.model.steps_per_frame
        self.kt, self.steps_per_frame = self.model.kt, self.model.steps_per_frame
        self._reach, partition = np.zeros((0, 0)), milestones.partition
        if not len(self.cells.volumes):
            self._reach = 0.5 / partition.distances + np.eye(len(self.cells.points))
        usual = [np.abs(partition.marks(k)).mean() / s for k, s in enumerate(partition.scales)]
        # The size of each scaled CV's gradient along each axis; exact for a linear one.
        self.slopes = np.array([f.slopes(v) for f, v in zip(self._forms, usual, strict=True)])
        self.is_flat = not (self.model.is_curved or len(self.cells.volumes))

    def default_width(self, cell: float) -> float:
        """Narrow is cheaper, until frames step over the restraint and the weights scatter."""
        return float(np.clip(2 * self.travel, 0.03 * cell, 0.3 * cell))

    @property
    def travel(self) -> float:
        """Of the fastest scaled CV in one frame, at its thermal speed."""
        speed = np.sqrt(self.slopes**2 @ (self.model.kt / self.model.masses)).max()
        return float(speed * self.frame_time)

    def state_of(self, snapshot: Snapshot) -> np.ndarray:
        return self.codec.pack(snapshot)

    def snapshot_of(self, state: np.ndarray) -> Snapshot:
        return self.codec.unpack(state)

    def values(self, states: np.ndarray) -> np.ndarray:
        positions = states[:, : len(self.model.axes)]
        if self.model.is_curved:
            return np.column_stack([form.at(positions) for form in self._forms])
        return positions @ self.model.cv_matrix.T + self.model.cv_shift

    def _check_forms(self, states: np.ndarray) -> None:
        """A fitted formula is held against the user's function where trajectories really go."""
        for state in states[:2] if self.model.is_curved else ():
            theirs = self.milestones.values(self.snapshot_of(state))
            if not np.allclose(self.values(state[None])[0], theirs, rtol=1e-6, atol=1e-5):
                raise MilestoningError(
                    f"a CV is a distance in most places, but not at {state[: len(state) // 2]}: "
                    "run into a new file with fast=False"
                )

    def reverse(self, states: np.ndarray) -> np.ndarray:
        return states * np.repeat([1.0, -1.0], len(self.model.axes))

    def with_velocities(self, positions: np.ndarray) -> np.ndarray:
        spread = np.sqrt(self.model.kt / self.model.masses)
        return np.hstack([positions, spread * self.rng.standard_normal(positions.shape)])

    def thermalise(self, state: np.ndarray) -> np.ndarray:
        return self.thermalise_all(state[None])[0]

    def thermalise_all(self, states: np.ndarray) -> np.ndarray:
        return self.with_velocities(states[:, : len(self.model.axes)])

    def streams(self, count: int) -> np.ndarray:
        """Where each trajectory's noise begins."""
        return self.rng.integers(2**64, size=count, dtype=np.uint64)

    def _workspace(self) -> tuple[ToyModel, Cells, np.ndarray, Lanes]:
        return self.model, self.cells, self._reach, make_lanes(self.model, self.cells)

    def run_legs(
        self, states: np.ndarray, home: Restraint, max_frames: int, until_recrossing: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        legs, ends = np.zeros((len(states), LIVE_COLUMNS)), np.array(states, order="C")
        streams = self.streams(len(ends))
        if not kernels.run_legs(
            *self._workspace(), home, ends, streams, legs, max_frames, until_recrossing
        ):
            raise not_finite(f"on a trajectory from milestone {label_of(home.face)}")
        self._check_forms(ends)
        self.force_evaluations += int(legs[:, FRAMES].sum()) * self.model.steps_per_frame
        return legs, ends

    def walk(self, states: np.ndarray, homes: np.ndarray, goals: np.ndarray, frames: int) -> Walk:
        states, homes, clocks = states.copy(), homes.copy(), np.zeros(len(states), np.int64)
        arrivals = np.empty((200_000 + 4 * LANES * self.cells.n_cells, ARRIVAL_COLUMNS), np.int64)
        count, is_finite = kernels.walk(
            *self._workspace(), Restraint(0, 1, np.inf), states, self.streams(len(states)),
            homes, np.array(goals, order="C"), clocks, arrivals, frames,
        )  # fmt: skip
        if not is_finite:
            raise not_finite("on a long trajectory")
        self.force_evaluations += int(clocks.sum()) * self.model.steps_per_frame
        return Walk(states, homes, clocks, arrivals[:count])
