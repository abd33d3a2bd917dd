"""One OpenMM context that takes and gives states as rows of doubles."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import openmm
from openmm import unit

from ...errors import MilestoningError
from ...hints import Engine
from ..backend import not_finite

# Below this many atoms the Reference platform beats the CPU platform's threads.
_TINY = 150


def choose_platform(engine: Engine, name: str | None) -> str:
    """The platform asked for, else the engine's own, else the fastest for this system."""
    available = engine.available_platforms()
    name = name or engine.platform
    if name is None:
        name = max(available, key=lambda n: openmm.Platform.getPlatformByName(n).getSpeed())
        if name == "CPU" and engine.system.getNumParticles() < _TINY:
            return "Reference"
    if name not in available:
        raise MilestoningError(f"OpenMM has no platform {name!r} here, only {', '.join(available)}")
    return name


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
        self._properties = {key: value for key, value in properties.items() if key in known}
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
