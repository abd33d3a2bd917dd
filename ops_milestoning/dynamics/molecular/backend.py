"""The OpenMM back end: the user's system and integrator, in contexts of our own."""

import numpy as np
import openmm

from ...errors import MilestoningError
from ...geometry.milestones import Milestones
from ...geometry.molecular_cvs import MolecularCV
from ...geometry.units import plain
from ...hints import Engine, Snapshot
from ...kinetics.legs import Restraint
from ..backend import not_finite
from ..snapshots import SnapshotCodec
from ..stepping import Stay, SteppingBackend
from . import expressions
from .context import StateContext, choose_platform, split_state
from .integrators import as_custom, copy_of, traits_of
from .isomers import TURNING, Isomers
from .watching import watching_integrator

_VARIABLE_STEP = (openmm.VariableLangevinIntegrator, openmm.VariableVerletIntegrator)
# Far beyond any thermal speed (nm/ps). Reference explodes without raising an error.
_EXPLODED = 1e4


class OpenMMBackend(SteppingBackend):
    batch_samples = 10

    def __init__(
        self,
        milestones: Milestones,
        engine: Engine,
        template: Snapshot,
        kt: float | None,
        stride: int | None,
        platform: str | None,
        fast: bool = True,
    ) -> None:
        super().__init__(milestones)
        self.engine, self.codec = engine, SnapshotCodec(template, engine)
        self._isomers: Isomers | None = None
        self._learn_dynamics(kt)
        self.platform = choose_platform(engine, platform)
        self.has_forces = all(isinstance(cv, MolecularCV) for cv in milestones.cvs)
        self.steps_per_frame = stride or (1 if self.has_forces else engine.n_steps_per_frame)
        self.frame_time, self.time_unit = self.dt * self.steps_per_frame, "ps"
        system = copy_of(engine.system)
        used = {force.getForceGroup() for force in system.getForces()}
        self.free_groups = [group for group in range(31) if group not in used]
        self.physical_groups = sum(1 << group for group in used)
        self.physical_groups &= engine.integrator.getIntegrationForceGroups()
        self._cv_groups = self.free_groups[: len(milestones.cvs)] if self.has_forces else []
        for cv, group in zip(milestones.cvs, self._cv_groups, strict=False):
            cv.check_atoms(system.getNumParticles())
            force = cv.force(system)
            force.setForceGroup(group)
            system.addForce(force)
        custom = as_custom(engine.integrator, system) if fast and self.has_forces else None
        self.watches = custom is not None
        if custom is not None:
            integrator = watching_integrator(
                custom, milestones.partition, self._cv_groups, self.steps_per_frame
            )
        else:
            integrator = copy_of(engine.integrator)
        integrator.setIntegrationForceGroups(self.physical_groups)
        self._contexts: list[tuple[int, StateContext]] = []
        self._context_seed = int(self.rng.integers(2**62))
        self.dynamics = self.new_context(system, integrator)
        self.description = f"OpenMM on {self.platform}, {self._how_it_checks(fast)}"

    def _learn_dynamics(self, kt: float | None) -> None:
        integrator, system = self.engine.integrator, self.engine.system
        if isinstance(integrator, _VARIABLE_STEP):
            raise MilestoningError("lifetimes are counted in steps: use a fixed time step")
        self.traits = traits_of(integrator, system)
        self.dt, self.kt = float(plain(integrator.getStepSize())), self.traits.kt or kt
        if self.kt is None:
            raise MilestoningError(
                f"{type(integrator).__name__} has no temperature, and start points need one: "
                "give StartSampling(temperature=...)"
            )
        self.deterministic, self.irreversible = self.traits.deterministic, self.traits.irreversible
        self.cautions = (self.traits.caution,) if self.traits.caution else ()
        if any("Barostat" in type(force).__name__ for force in system.getForces()):
            self.deterministic = False
            self.cautions += (
                "The barostat's volume moves are not dynamics: a reversed leg does not retrace "
                "its path, and times depend on how often it acts. Prefer NVT at the mean volume.",
            )
        masses = plain(list(map(system.getParticleMass, range(system.getNumParticles()))))
        self.inverse_masses = np.divide(1, masses, out=0 * masses, where=masses > 0)[:, None]

    def _how_it_checks(self, fast: bool) -> str:
        every = "every step" if self.steps_per_frame == 1 else f"every {self.steps_per_frame} steps"
        if self.watches:
            return f"cells checked inside the integrator {every}"
        if not self.has_forces:
            names = [cv.name for cv in self.milestones.cvs if not isinstance(cv, MolecularCV)]
            reason = f"CV {names[0]!r} has no OpenMM force"
        elif fast:
            reason = f"{type(self.engine.integrator).__name__} is driven as it is"
        else:
            reason = "fast=False was given"
        return f"cells checked from Python {every} (slow), because {reason}"

    def new_context(
        self, system: openmm.System, integrator: openmm.Integrator, role: int = 0
    ) -> StateContext:
        """A context whose seed depends on its role, and not on when it was first needed."""
        context = StateContext(system, integrator, self.platform, self.engine.openmm_properties)
        context.reseed(np.random.default_rng([self._context_seed, role]))
        self._contexts.append((role, context))
        return context

    def reseed(self, seed: np.random.SeedSequence) -> None:
        super().reseed(seed)
        self._context_seed = int(self.rng.integers(2**62))
        for role, context in self._contexts:
            context.reseed(np.random.default_rng([self._context_seed, role]))

    def state_of(self, snapshot: Snapshot) -> np.ndarray:
        box = snapshot.box_vectors
        box = self.engine.system.getDefaultPeriodicBoxVectors() if box is None else box
        positions = plain(snapshot.coordinates)
        if len(positions) != self.dynamics.atoms:
            raise MilestoningError(
                f"the snapshot has {len(positions)} atoms, but the system {self.dynamics.atoms}"
            )
        velocities = 0 * positions if snapshot.velocities is None else plain(snapshot.velocities)
        return np.concatenate([positions.ravel(), velocities.ravel(), plain(box).ravel()])

    def snapshot_of(self, state: np.ndarray) -> Snapshot:
        return self.codec.unpack(state)

    def current_snapshot(self) -> Snapshot:
        return self.snapshot_of(self.dynamics.state())

    def _read_values(self) -> np.ndarray:
        if not self.has_forces:
            return self.milestones.values(self.current_snapshot())
        energies = list(map(self.dynamics.energy, self._cv_groups))
        return energies / self.milestones.partition.scales

    def values(self, states: np.ndarray) -> np.ndarray:
        rows = [self.load(state) for state in states]
        return np.reshape(rows, (len(states), len(self.milestones.cvs)))

    def half_kick(self, state: np.ndarray) -> np.ndarray:
        """``dt f / 2m``: what on-step velocities have over lagging ones."""
        self.dynamics.load(state)
        self.force_evaluations += 1
        return 0.5 * self.dt * self.inverse_masses * self.dynamics.forces(self.physical_groups)

    def reverse(self, states: np.ndarray) -> np.ndarray:
        states = states.copy()
        for state in states:
            velocities = split_state(state, self.dynamics.atoms)[1]
            if self.traits.lags:
                velocities += 2 * self.half_kick(state)
            velocities *= -1
        return states

    def from_on_step(self, state: np.ndarray) -> np.ndarray:
        """On-step velocities, put on the constraints and into the integrator's own convention."""
        if self.engine.system.getNumConstraints():
            self.dynamics.load(state)
            self.dynamics.context.applyVelocityConstraints(1e-8)
            state = self.dynamics.state()
        if self.traits.lags:
            split_state(state, self.dynamics.atoms)[1][:] -= self.half_kick(state)
        return state

    def maxwell(self) -> np.ndarray:
        noise = self.rng.standard_normal((self.dynamics.atoms, 3))
        return noise * np.sqrt(self.inverse_masses * self.kt)

    def thermalise(self, state: np.ndarray) -> np.ndarray:
        state = state.copy()
        split_state(state, self.dynamics.atoms)[1][:] = self.maxwell()
        return self.from_on_step(state)

    def load(self, state: np.ndarray) -> np.ndarray:
        self.dynamics.load(state)
        return self._read_values()

    def step(self, frames: int = 1) -> np.ndarray:
        assert not self.watches, "a watching integrator moves by `stay`"
        self.dynamics.step(frames * self.steps_per_frame)
        self.force_evaluations += frames * self.steps_per_frame
        return self._read_values()

    def stay(self, home: Restraint, cell: int, values: np.ndarray, limit: int) -> Stay:
        if not self.watches:
            return super().stay(home, cell, values, limit)
        watcher, axes = self.dynamics.integrator, range(len(values))
        variables: dict[str, float] = {
            "ms_running": 1,
            "ms_left": min(limit, 10**7),
            "ms_residence": 0,
            "ms_phase": 0,
        }
        variables |= expressions.restraint_variables(self.cells, home)
        variables |= expressions.cell_variables(self.cells, cell)
        variables |= {f"ms_s{axis}": values[axis] for axis in axes}
        for name, value in variables.items():
            watcher.setGlobalVariableByName(name, value)
        read, poll = watcher.getGlobalVariableByName, 16
        while read("ms_running") > 0.5:
            self.dynamics.step(poll * self.steps_per_frame)
            poll = min(2 * poll, 128)
        frames = round(variables["ms_left"] - read("ms_left"))
        self.force_evaluations += frames * self.steps_per_frame
        before, after = (np.array([read(f"ms_{k}{a}") for a in axes]) for k in ("before", "s"))
        return Stay(frames, read("ms_residence"), before, after)

    def unload(self) -> np.ndarray:
        return self.checked(self.dynamics.state())

    def checked(self, state: np.ndarray) -> np.ndarray:
        if not np.abs(split_state(state, self.dynamics.atoms)[1]).max() < _EXPLODED:
            raise not_finite("in OpenMM (the system blew up)")
        return state

    def _watched(self, initial: np.ndarray) -> Isomers:
        if self._isomers is None:
            topology = getattr(self.engine.topology, "mdtraj", None)
            positions = split_state(initial, self.dynamics.atoms)[0]
            self._isomers = Isomers(topology, positions, self.milestones.cvs)
        return self._isomers

    def _positions(self, states: np.ndarray) -> np.ndarray:
        return states.reshape(len(states), -1, 3)[:, : self.dynamics.atoms]

    def flipped_isomers(self, states: np.ndarray, initial: np.ndarray) -> dict[str, float]:
        return self._watched(initial).flipped(self._positions(states)) if len(states) else {}

    def is_flipped(self, states: np.ndarray, initial: np.ndarray) -> np.ndarray:
        return self._watched(initial).flips(self._positions(states), TURNING).any(axis=1)
