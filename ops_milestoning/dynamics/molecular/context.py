"""One OpenMM context that takes and gives states as rows of doubles."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import openmm
from openmm import unit

from ..backend import not_finite
from .integrators import global_names
from .platforms import plain_names


def split_state(state: np.ndarray, atoms: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Views of the positions, the velocities and the box."""
    rows = state.reshape(-1, 3)
    return rows[:atoms], rows[atoms : 2 * atoms], rows[2 * atoms :]


@contextmanager
def nan_as_message() -> Iterator[None]:
    try:
        yield
    except openmm.OpenMMException as error:
        if "NaN" in str(error):
            raise not_finite("in OpenMM") from error
        raise


class StateContext:
    """The context is made on first use, and reused."""

    def __init__(
        self,
        system: openmm.System,
        integrator: openmm.Integrator,
        platform: str,
        properties: dict[str, str],
    ) -> None:
        self.system, self.integrator = system, integrator
        self.atoms = system.getNumParticles()
        self._platform = openmm.Platform.getPlatformByName(platform)
        known = self._platform.getPropertyNames()
        self._properties = {
            k: v for k, v in plain_names(properties, platform).items() if k in known
        }
        names = global_names(integrator) if isinstance(integrator, openmm.CustomIntegrator) else []
        self._variables = {name: integrator.getGlobalVariableByName(name) for name in names}
        self._context: openmm.Context | None = None
        self._seed: int | None = None

    def reseed(self, rng: np.random.Generator) -> None:
        self._seed = int(rng.integers(1, 2**31 - 1))

    @property
    def context(self) -> openmm.Context:
        if self._seed is not None:
            for seeded in (self.integrator, *self.system.getForces()):
                if hasattr(seeded, "setRandomNumberSeed"):
                    seeded.setRandomNumberSeed(self._seed)
            # A seed only takes effect in a context that starts afresh.
            if self._context is not None:
                self._context.reinitialize()
                # That resets the variables of each atom, but not the flags that say they are set.
                for name, value in self._variables.items():
                    self.integrator.setGlobalVariableByName(name, value)
            self._seed = None
        if self._context is None:
            self._context = openmm.Context(
                self.system, self.integrator, self._platform, self._properties
            )
        return self._context

    def load(self, state: np.ndarray) -> None:
        positions, velocities, box = split_state(state, self.atoms)
        if self.system.usesPeriodicBoundaryConditions():
            self.context.setPeriodicBoxVectors(*box)
        self.context.setPositions(positions)
        self.context.setVelocities(velocities)

    def state(self) -> np.ndarray:
        state = self.context.getState(getPositions=True, getVelocities=True)
        parts = (state.getPositions, state.getVelocities, state.getPeriodicBoxVectors)
        return np.concatenate([np.asarray(part(asNumpy=True)._value).ravel() for part in parts])

    def forces(self, groups: int) -> np.ndarray:
        with nan_as_message():
            state = self.context.getState(getForces=True, groups=groups)
        return state.getForces(asNumpy=True)._value

    def energy(self, group: int) -> float:
        with nan_as_message():
            state = self.context.getState(getEnergy=True, groups=1 << group)
        return state.getPotentialEnergy().value_in_unit(unit.kilojoule_per_mole)

    def step(self, steps: int) -> None:
        with nan_as_message():
            self.integrator.step(steps)

    def step_freely(self) -> None:
        """One step, even of an integrator that stands still outside its cell."""
        if "ms_running" in self._variables:
            self.integrator.setGlobalVariableByName("ms_running", 1)
        self.step(1)
