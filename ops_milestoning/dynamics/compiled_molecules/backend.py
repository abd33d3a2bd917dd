"""The user's OpenMM system in kernels of our own; OpenMM itself checks them before each run."""

import numpy as np

from ...geometry.milestones import Milestones
from ...hints import Engine, Snapshot
from ...kinetics.labels import label_of
from ...kinetics.legs import FRAMES, LIVE_COLUMNS, Restraint
from ..backend import NotCompilableError, Walk, not_finite
from ..leg import ARRIVAL_COLUMNS
from ..molecular.backend import OpenMMBackend
from . import kernels
from .lanes import Lanes, make_lanes
from .model import molecule_of
from .wide import LANES

# Of the forces' RMS, which is taken as at least that of a molecule at room temperature.
_TOLERANCE, _THERMAL_FORCE = 1e-4, 500.0
_SHAKE = 0.003  # nm


class CompiledMoleculeBackend(OpenMMBackend):
    batch_samples, batch_paths = 400, 120
    batch_walkers = LANES

    def __init__(
        self,
        milestones: Milestones,
        engine: Engine,
        template: Snapshot,
        kt: float | None,
        stride: int | None,
    ) -> None:
        super().__init__(milestones, engine, template, kt, stride, "Reference")
        assert self.kt is not None
        self.model = molecule_of(
            milestones, engine.system, engine.integrator, self.kt, self.steps_per_frame
        )
        self._size = 3 * self.dynamics.atoms
        self._check_against_openmm(self.state_of(template))
        self.description = "compiled molecules (numba), with forces checked against OpenMM's"

    def _check_against_openmm(self, state: np.ndarray) -> None:
        """On the start structure, and shaken, since a minimum hides wrong stiffnesses."""
        states = np.array([state, state])
        states[1, : self._size] += np.random.default_rng(0).normal(0, _SHAKE, self._size)
        values, forces = self._evaluate(states, with_forces=True)
        for state, own, force in zip(states, values, forces, strict=True):
            offsets = self.milestones.partition.offset(self.load(state), own)
            expected = self.dynamics.forces(self.physical_groups).ravel()
            error = np.sqrt(np.mean((force - expected) ** 2)) / max(expected.std(), _THERMAL_FORCE)
            if not (error < _TOLERANCE and (np.abs(offsets) < 1e-4 * (1 + np.abs(own))).all()):
                raise NotCompilableError(f"our forces or CVs differ from OpenMM's (by {error:.1g})")

    def verify(self, state: np.ndarray) -> None:
        """The constructor has compared the forces."""

    def new_lanes(self) -> Lanes:
        return make_lanes(self.model, self.rng)

    def _evaluate(
        self, states: np.ndarray, with_forces: bool = False, constrains: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        values = np.empty((len(states), len(self.milestones.cvs)))
        forces = np.empty((len(states) * with_forces, self._size))
        lanes = make_lanes(self.model, np.random.default_rng(0))  # no noise is drawn
        kernels.evaluate(self.model, lanes, states, values, forces, constrains)
        self.force_evaluations += len(forces)
        return values, forces

    def forces(self, positions: np.ndarray) -> np.ndarray:
        """For set-up, outside any task's count."""
        count, states = self.force_evaluations, np.hstack([positions, 0 * positions])
        forces, self.force_evaluations = self._evaluate(states, with_forces=True)[1], count
        return forces

    def values(self, states: np.ndarray) -> np.ndarray:
        return self._evaluate(np.array(states, order="C"))[0]

    def _kicks(self, states: np.ndarray, constrains: bool = False) -> np.ndarray:
        """``dt f / m``."""
        return (
            self.dt
            * np.repeat(self.inverse_masses, 3)
            * self._evaluate(states, True, constrains)[1]
        )

    def reverse(self, states: np.ndarray) -> np.ndarray:
        states, velocities = np.array(states, order="C"), slice(self._size, 2 * self._size)
        states[:, velocities] = -states[:, velocities] - self._kicks(states)
        return states

    def thermalise_all(self, states: np.ndarray) -> np.ndarray:
        states, velocities = np.array(states, order="C"), slice(self._size, 2 * self._size)
        spread = np.repeat(np.sqrt(self.inverse_masses * self.kt), 3)
        states[:, velocities] = spread * self.rng.standard_normal((len(states), self._size))
        kicks = self._kicks(states, constrains=True)
        states[:, velocities] -= kicks / 2
        return states

    def run_legs(
        self, states: np.ndarray, home: Restraint, max_frames: int, until_recrossing: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        legs, ends = np.zeros((len(states), LIVE_COLUMNS)), np.array(states, order="C")
        if len(ends) and not kernels.run_legs(
            self.model, self.cells, self.new_lanes(), home, ends, legs, max_frames, until_recrossing
        ):
            raise not_finite(f"on a trajectory from milestone {label_of(home.face)}")
        self.force_evaluations += int(legs[:, FRAMES].sum()) * self.steps_per_frame
        return legs, ends

    def walk(self, states: np.ndarray, homes: np.ndarray, goals: np.ndarray, frames: int) -> Walk:
        states, homes, clocks = states.copy(), homes.copy(), np.zeros(len(states), np.int64)
        arrivals = np.empty((100_000 + 4 * LANES * self.cells.n_cells, ARRIVAL_COLUMNS), np.int64)
        count, is_sound = kernels.walk(
            self.model, self.cells, self.new_lanes(), states, homes, np.array(goals, order="C"),
            clocks, arrivals, frames,
        )  # fmt: skip
        if not is_sound:
            raise not_finite("on a long trajectory")
        self.force_evaluations += int(clocks.sum()) * self.steps_per_frame
        return Walk(states, homes, clocks, arrivals[:count])
