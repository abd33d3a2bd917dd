"""The OpenMM back end: the user's system and integrator, in contexts of our own."""

import numpy as np
import openmm

from ...errors import MilestoningError
from ...geometry.milestones import Milestones
from ...geometry.molecular_cvs import MolecularCV
from ...geometry.structure import structure_of
from ...geometry.units import plain, thermal_energy
from ...hints import Engine, Snapshot
from ...kinetics.legs import Restraint
from ..backend import not_finite
from ..snapshots import SnapshotCodec
from ..stepping import Stay, SteppingBackend
from . import agreement, expressions, platforms
from .context import StateContext, split_state
from .escape import can_escape
from .integrators import as_custom, traits_of
from .isomers import TURNING, Isomers
from .parameters import as_configured, context_of
from .wiring import Wiring

# Reading a CV waits for a GPU, as each step does once. In a system of this size nothing that is
# worth a milestone moves in this many steps.
_SOLVATED, GPU_STRIDE = 1000, 10
_LARGE = 5000
# Far beyond any thermal speed (nm/ps). Reference explodes without raising an error.
_EXPLODED = 1e4


class OpenMMBackend(SteppingBackend):
    """If the dynamics run ``elsewhere``, this one only plans and checks, without a GPU."""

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
        elsewhere: bool = False,
    ) -> None:
        super().__init__(milestones)
        self._users_context, self.engine = context_of(engine), as_configured(engine)
        self.codec = SnapshotCodec(template, self.engine)
        self.atoms = engine.system.getNumParticles()
        self._isomers: Isomers | None = None
        if self.atoms >= _LARGE:  # each batch stores where its walker stands
            self.is_large, self.batch_samples = True, 25
        self._learn_dynamics(kt)
        platforms.check_properties(engine.openmm_properties)
        self.platform = platforms.choose_platform(
            platform or engine.platform, self.atoms, elsewhere
        )
        is_gpu = self.platform in platforms.GPU_PLATFORMS
        self.host = platforms.without_gpu(self.atoms) if is_gpu and elsewhere else self.platform
        start = split_state(self.state_of(template), self.atoms)[::2]
        self.wiring = Wiring(milestones, self.engine, self.structure, start, is_gpu)
        self.has_forces = not self.wiring.obstacle
        self.physical_groups = self.wiring.physical_groups
        if all(isinstance(cv, MolecularCV) for cv in milestones.cvs):
            stride = stride or (GPU_STRIDE if is_gpu and self.atoms >= _SOLVATED else 1)
        self.steps_per_frame = stride or engine.n_steps_per_frame
        self.frame_time, self.time_unit = self.dt * self.steps_per_frame, "ps"
        may_watch = fast and not len(self.cells.volumes)
        self._inner_stride = self.steps_per_frame if may_watch else None
        system, integrator = self.wiring.wired(
            self.engine.system, engine.integrator, self._inner_stride
        )
        is_custom = as_custom(engine.integrator, system) is not None
        self.watches = may_watch and self.has_forces and is_custom
        self._contexts: list[tuple[int, StateContext]] = []
        self._context_seed = int(self.rng.integers(2**62))
        self.dynamics = self.new_context(system, integrator)
        self.description = f"OpenMM on {self._where()}, {self._how_it_checks(fast)}"

    def verify(self, state: np.ndarray) -> None:
        warm = state.copy()
        split_state(warm, self.atoms)[1][:] = self.maxwell(np.random.default_rng(0))
        quiet = agreement.without_noise(self.engine.system, self.engine.integrator)
        ours, theirs = (
            StateContext(*pair, self.host, self.engine.openmm_properties)
            for pair in (self.wiring.wired(*quiet, self._inner_stride), quiet)
        )
        seconds = agreement.check_steps(ours, theirs, warm)
        self.seconds_per_step = seconds if self.host == self.platform else None
        if self._users_context is not None:
            agreement.check_forces(ours, self._users_context, warm)

    def periodic_box(self, state: np.ndarray) -> np.ndarray | None:
        is_periodic = self.engine.system.usesPeriodicBoundaryConditions()
        return split_state(state, self.atoms)[2] if is_periodic else None

    def can_escape(self, state: np.ndarray, axis: int) -> bool:
        positions, _, box = split_state(state, self.atoms)
        parts = self.engine.system, self.structure, positions, box, self.kt or 0
        return can_escape(self.milestones.equivalents[axis], *parts)

    def _learn_dynamics(self, kt: float | None) -> None:
        integrator, system = self.engine.integrator, self.engine.system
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
                "its path, and times depend on how often it acts. It also takes the molecules in "
                "a CV's groups for one. Prefer NVT at the mean volume.",
            )
        structure = structure_of(self.engine)
        assert structure is not None
        self.structure, masses = structure, structure.masses
        self.inverse_masses = np.divide(1, masses, out=0 * masses, where=masses > 0)[:, None]
        pairs = [
            force.getParticleParameters(index)[:2]
            for force in system.getForces()
            if isinstance(force, openmm.DrudeForce)
            and isinstance(integrator, openmm.DrudeLangevinIntegrator)
            for index in range(force.getNumParticles())
        ]
        self.drude_pairs = np.array(pairs, int).reshape(-1, 2)

    def _where(self) -> str:
        precision = platforms.plain_names(self.engine.openmm_properties, self.platform).get(
            "Precision"
        )
        if self.host == "OpenCL" and not platforms.gpu_count(self.host):
            return "OpenCL without a GPU (platform='CPU' is faster)"
        if self.platform == "CPU" and precision == "double":
            return "CPU, which has no double precision"
        return self.platform

    def _how_it_checks(self, fast: bool) -> str:
        every = "every step" if self.steps_per_frame == 1 else f"every {self.steps_per_frame} steps"
        if self.watches:
            return f"cells checked inside the integrator {every}"
        if not self.has_forces:
            reason = self.wiring.obstacle
        elif fast and len(self.cells.volumes):
            return f"volumes checked from Python {every}"
        elif fast:
            reason = f"{type(self.engine.integrator).__name__} is driven as it is"
        else:
            reason = "fast=False was given"
        return f"cells checked from Python {every} (slow), because {reason}"

    def new_context(
        self, system: openmm.System, integrator: openmm.Integrator, role: int = 0
    ) -> StateContext:
        """A context whose seed depends on its role, and not on when it was first needed."""
        context = StateContext(system, integrator, self.host, self.engine.openmm_properties)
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
        if len(positions) != self.atoms:
            raise MilestoningError(
                f"the snapshot has {len(positions)} atoms, but the system {self.atoms}"
            )
        velocities = 0 * positions if snapshot.velocities is None else plain(snapshot.velocities)
        return np.concatenate([positions.ravel(), velocities.ravel(), plain(box).ravel()])

    def as_lean(self, states: np.ndarray) -> np.ndarray:
        return np.delete(states, np.s_[3 * self.atoms : 6 * self.atoms], axis=1).astype(np.float32)

    def from_stored(self, frames: np.ndarray) -> np.ndarray:
        if frames.dtype != np.float32:
            return frames
        positions, box = np.split(frames.astype(float), [3 * self.atoms], axis=1)
        return np.hstack([positions, 0 * positions, box])

    def snapshot_of(self, state: np.ndarray) -> Snapshot:
        return self.codec.unpack(state)

    def current_snapshot(self) -> Snapshot:
        return self.snapshot_of(self.dynamics.state())

    def _read_values(self) -> np.ndarray:
        if not self.has_forces:
            return self.milestones.values(self.current_snapshot())
        energies = list(map(self.dynamics.energy, self.wiring.cv_groups))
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
            velocities = split_state(state, self.atoms)[1]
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
            split_state(state, self.atoms)[1][:] -= self.half_kick(state)
        return state

    def maxwell(self, rng: np.random.Generator | None = None) -> np.ndarray:
        noise = (rng or self.rng).standard_normal((self.atoms, 3))
        velocities = noise * np.sqrt(self.inverse_masses * self.kt)
        if len(pairs := self.drude_pairs):  # their own vibration has a colder thermostat
            cold = thermal_energy(self.engine.integrator.getDrudeTemperature()) / (self.kt or 0)
            masses = self.structure.masses[pairs][..., None]
            centre = (masses * velocities[pairs]).sum(axis=1, keepdims=True) / masses.sum(1)[
                :, None
            ]
            velocities[pairs] = centre + np.sqrt(cold) * (velocities[pairs] - centre)
        return velocities

    def thermalise(self, state: np.ndarray) -> np.ndarray:
        state = state.copy()
        split_state(state, self.atoms)[1][:] = self.maxwell()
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
        if not np.abs(split_state(state, self.atoms)[1]).max() < _EXPLODED:
            raise not_finite("in OpenMM (the system blew up)")
        return state

    def _watched(self, initial: np.ndarray) -> Isomers:
        if self._isomers is None:
            topology = getattr(self.engine.topology, "mdtraj", None)
            positions = split_state(initial, self.atoms)[0]
            self._isomers = Isomers(topology, positions, self.milestones.equivalents)
        return self._isomers

    def _positions(self, states: np.ndarray) -> np.ndarray:
        return states.reshape(len(states), -1, 3)[:, : self.atoms]

    def flipped_isomers(self, states: np.ndarray, initial: np.ndarray) -> dict[str, float]:
        return self._watched(initial).flipped(self._positions(states)) if len(states) else {}

    def is_flipped(self, states: np.ndarray, initial: np.ndarray) -> np.ndarray:
        return self._watched(initial).flips(self._positions(states), TURNING).any(axis=1)
