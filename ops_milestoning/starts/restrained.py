"""Start points from restrained or constrained Langevin dynamics in OpenMM."""

from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np
import openmm

from ..dynamics.molecular import expressions, volume_expressions
from ..dynamics.molecular.backend import OpenMMBackend
from ..dynamics.molecular.context import StateContext, split_state
from ..dynamics.molecular.integrators import copy_of, plain_thermostat
from ..geometry.cells import level_between
from ..geometry.molecular_cvs import DistanceCV
from ..geometry.units import plain
from ..kinetics.legs import Restraint, StartPoints
from .sampling import Sampler, Walker, rigid_points, with_a_stable_step

PUSHING_FORCE = "ops_milestoning: force on the CVs"
# The walkers' friction, in 1/ps. It can be low, as velocities are drawn afresh for every point.
FRICTION = 1.0
# A loaded state is brought onto its constraints to this relative tolerance.
CONSTRAINT_TOLERANCE = 1e-8
# Each kind of context has a role, from which its random seed is derived.
_RESTRAINED_ROLE = 1
_CONSTRAINED_ROLE = 2
ROAMING_ROLE = 3
# A constraint's length changes by at most this many nm at a time, with this many integration steps
# in between. A longer jump can blow the system up.
_LENGTH_CHANGE = 0.01
_STEPS_PER_LENGTH = 50
# A start point is set back from its milestone by this many nm, which single precision can resolve.
_NUDGE = 2e-6


class PushedDynamics:
    """This makes copies of the user's system with an added energy of the CVs, and their contexts.

    ``groups`` is the bit mask of the force groups that move them: the user's, and the added one.
    """

    def __init__(self, backend: OpenMMBackend) -> None:
        self.backend = backend
        self._added_group = backend.wiring.free_groups[0]
        self.groups = backend.physical_groups | (1 << self._added_group)

    def system_with(
        self,
        energy: str,
        parameters: Iterable[str],
        functions: Mapping[str, openmm.TabulatedFunction] | None = None,
    ) -> openmm.System:
        """Return a copy of the system with an added ``energy``, an OpenMM expression in kT.

        It may use the scaled CVs ``ms_s0``, ``ms_s1`` and so on, the global ``parameters``, which
        begin at zero, and the tabulated ``functions``.
        """
        backend = self.backend
        system = copy_of(backend.engine.system)
        scales = backend.milestones.partition.scales.tolist()
        total, *definitions = energy.split(";")
        definitions += [f"ms_s{axis} = ms_cv{axis}/{scale!r}" for axis, scale in enumerate(scales)]
        force = openmm.CustomCVForce(";".join([f"{backend.kt!r}*({total})", *definitions]))
        for axis, cv in enumerate(backend.milestones.equivalents):
            force.addCollectiveVariable(f"ms_cv{axis}", cv.force(system))
        for name in parameters:
            force.addGlobalParameter(name, 0)
        for name, function in (functions or {}).items():
            force.addTabulatedFunction(name, function)
        force.setName(PUSHING_FORCE)
        force.setForceGroup(self._added_group)
        system.addForce(force)
        backend.wiring.add_ties(system)
        return system

    def context(self, system: openmm.System, role: int, heat: float = 1.0) -> StateContext:
        """Make a context that runs Langevin dynamics at the user's temperature and time step.

        ``heat`` multiplies the temperature, and shortens the step so that atoms move as far in one.
        """
        backend = self.backend
        integrator = plain_thermostat(backend.engine.integrator, heat * (backend.kt or 0), FRICTION)
        integrator.setStepSize(integrator.getStepSize() / heat**0.5)
        integrator.setIntegrationForceGroups(self.groups)
        return backend.new_context(system, integrator, role)


class RestrainedSampler(Sampler):
    """This sampler does umbrella sampling in OpenMM. ``spacing`` counts integration steps."""

    backend: OpenMMBackend
    default_spacing = 500

    def __init__(self, backend: OpenMMBackend) -> None:
        super().__init__(backend)
        cells = backend.cells
        self._pushed = PushedDynamics(backend)
        self._formulas = volume_expressions if len(cells.volumes) else expressions
        energy = self._formulas.holding_energy(cells)
        # The parameters have the same names for every restraint, so one context serves them all.
        names = self._formulas.restraint_variables(cells, Restraint(0, 1, 1.0))
        system = self._pushed.system_with(energy, names)
        self._restrained = self._pushed.context(system, _RESTRAINED_ROLE)

    def _move(self, context: StateContext, state: np.ndarray, steps: int) -> np.ndarray:
        """Advance a state, keeping its isomer if that was asked for."""
        advance = partial(self._advance, context, steps)
        return self.unflipped(partial(with_a_stable_step, advance), state)

    def _advance(
        self, context: StateContext, steps: int, state: np.ndarray, step_share: float
    ) -> np.ndarray:
        """Run from fresh velocities, and return a state whose velocities are on-step.

        The integrator's own velocities lag the positions by half a step, ``dt F / (2 m)``.
        """
        backend = self.backend
        groups = self._pushed.groups
        backend.require(steps)
        backend.force_evaluations += steps + 2  # Each half kick needs the forces too.
        whole_step = plain(context.integrator.getStepSize())
        half_kick = 0.5 * whole_step * step_share * backend.inverse_masses
        context.load(state.copy())
        context.context.applyConstraints(CONSTRAINT_TOLERANCE)
        context.context.setVelocities(backend.maxwell() - half_kick * context.forces(groups))
        context.integrator.setStepSize(whole_step * step_share)
        try:
            context.step(steps)
        finally:
            context.integrator.setStepSize(whole_step)
        moved = backend.checked(context.state())
        _, velocities, _ = split_state(moved, context.atoms)
        velocities += half_kick * context.forces(groups)
        return moved

    def run(
        self, walker: Walker, restraint: Restraint, count: int, spacing: int, tune: bool = False
    ) -> tuple[np.ndarray, Walker]:
        """Return ``count`` states for the user's integrator, and the walker after them."""
        parameters = self._formulas.restraint_variables(self.backend.cells, restraint)
        for name, value in parameters.items():
            self._restrained.context.setParameter(name, value)
        state = walker.state
        states = []
        for _ in range(count):
            state = self._move(self._restrained, state, spacing)
            states.append(self.backend.from_on_step(state.copy()))
        return np.array(states), Walker(states[-1])


def can_constrain(backend: OpenMMBackend) -> bool:
    """Tell whether an OpenMM constraint can hold a walker exactly on a milestone.

    The CV must be the distance between two otherwise free atoms, whose metric factor is constant.
    """
    cv = backend.milestones.equivalents[0]
    system = backend.engine.system
    is_atom_distance = isinstance(cv, DistanceCV) and len(cv.atoms) == 2
    if not (backend.milestones.partition.is_line and is_atom_distance):
        return False
    constrained_atoms = {
        atom
        for index in range(system.getNumConstraints())
        for atom in system.getConstraintParameters(index)[:2]
    }
    return (
        backend.traits.has_inertia
        and not backend.drude_pairs.size
        and backend.steps_per_frame == 1
        and not system.usesPeriodicBoundaryConditions()  # Constraints ignore periodic images.
        and constrained_atoms.isdisjoint(cv.atoms)
        and bool(backend.inverse_masses[list(cv.atoms)].all())
    )


class RigidDistanceSampler(RestrainedSampler):
    """This sampler steers under the restraint, then holds the distance with a constraint."""

    def __init__(self, backend: OpenMMBackend) -> None:
        super().__init__(backend)
        self._atoms = list(backend.milestones.equivalents[0].atoms)
        # Opposite impulses along the bond change the two atoms' velocities in this proportion.
        self._mobility = backend.inverse_masses[self._atoms] * [[-1], [1]]
        # The metric factor of a distance is z = 1/m1 + 1/m2.
        self._metric = float(np.abs(self._mobility).sum())
        system = copy_of(backend.engine.system)
        self._constraint = system.addConstraint(*self._atoms, 1.0)  # `_set_length` replaces the 1.
        self._constrained = self._pushed.context(system, _CONSTRAINED_ROLE)

    def _set_length(self, length: float) -> None:
        self._constrained.system.setConstraintParameters(self._constraint, *self._atoms, length)
        # Reseeding reinitialises the context, without which OpenMM would keep the old length.
        self._constrained.reseed(self.backend.rng)

    def _approach(self, state: np.ndarray, level: float) -> np.ndarray:
        """Bring the constraint to ``level`` in small changes, and return the state by then."""
        distance = self.backend.values(state[None])[0, 0]
        stages = int(abs(level - distance) / _LENGTH_CHANGE)
        for length in np.linspace(distance, level, stages + 2)[1:-1]:
            self._set_length(length)
            state = self._move(self._constrained, state, _STEPS_PER_LENGTH)
        self._set_length(level)
        return state

    def _difference(self, vectors: np.ndarray) -> np.ndarray:
        """Return the second atom's row of ``vectors`` (atoms, 3) less the first atom's."""
        first, second = vectors[self._atoms]
        return second - first

    def _release(self, state: np.ndarray, level: float) -> tuple[np.ndarray, float]:
        """Turn a constrained state into a start point; also return the distance's signed speed."""
        backend = self.backend
        released = state.copy()
        positions, velocities, _ = split_state(released, self._constrained.atoms)
        bond = self._difference(positions)
        length = np.linalg.norm(bond)
        # This displacement lengthens the bond by 1, and leaves the centre of mass in place.
        lengthening = self._mobility * bond / length / self._metric

        # The constraint took one degree of freedom from the velocities: give it back.
        present_speed = self._difference(velocities) @ bond / length
        thermal_speed = backend.rng.normal(scale=np.sqrt(self._metric * (backend.kt or 0)))
        velocities[self._atoms] += (thermal_speed - present_speed) * lengthening

        # What counts is the last step's displacement, which lags the on-step velocity.
        speed = self._difference(velocities - backend.half_kick(released)) @ bond / length
        positions[self._atoms] += (level - np.sign(speed) * _NUDGE - length) * lengthening
        return backend.from_on_step(released), speed

    def equilibrate(self, walker: Walker, restraint: Restraint, count: int, spacing: int) -> Walker:
        """Discard ``count`` points, drawn under the constraint."""
        if count:
            _, walker = self.draw(walker, restraint, count, spacing)
        return walker

    def draw(
        self, walker: Walker, restraint: Restraint, count: int, spacing: int
    ) -> tuple[StartPoints, Walker]:
        """Return ``count`` start points on the milestone, and the walker after them."""
        level = level_between(self.backend.cells, *restraint.face)
        state = self._approach(walker.state, level)
        states = np.empty((count, len(state)))
        speeds = np.empty(count)
        for index in range(count):
            state = self._move(self._constrained, state, spacing)
            states[index], speeds[index] = self._release(state, level)
        return rigid_points(states, self._metric, speeds), Walker(state)
