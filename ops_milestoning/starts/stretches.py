"""Start points for any engine and any CV, with no gradient.

Unbiased dynamics keeps the Boltzmann distribution. Accepting a stretch of it with
``min(1, exp(-dW/kT))``, and reversing time on rejection, keeps the restrained one.
"""

import math

import numpy as np

from ..dynamics.backend import not_finite
from ..dynamics.leg import restraint_energy
from ..dynamics.stepping import SteppingBackend
from ..kinetics.labels import label_of
from ..kinetics.legs import Restraint
from .sampling import Sampler, Walker

_TARGET_ACCEPTANCE = 0.5
_LONGEST = 1000.0


class StretchSampler(Sampler):
    """``tuning`` is the mean length of a stretch, in frames."""

    backend: SteppingBackend

    def run(
        self, walker: Walker, home: Restraint, count: int, spacing: int, tune: bool = False
    ) -> tuple[np.ndarray, Walker]:
        backend, rng = self.backend, self.backend.rng
        state, length = walker.state, walker.tuning or 2.0
        energy = restraint_energy(backend.cells, home, backend.values(state[None])[0])
        states = np.repeat(state[None], count, axis=0)
        for index in range(count):
            for _ in range(spacing):
                fresh = backend.thermalise(state)
                state = state if fresh is None else fresh
                backend.load(state)
                # A fixed length could resonate with a vibration and never leave its orbit.
                values = backend.step(math.ceil(length * rng.uniform(0.5, 1.5)))
                trial = backend.unload()
                if not np.isfinite(values).all():
                    raise not_finite(f"near milestone {label_of(home.face)}")
                trial_energy = restraint_energy(backend.cells, home, values)
                accepted = rng.exponential() > trial_energy - energy
                if accepted:
                    state, energy = trial, trial_energy
                elif fresh is None:
                    state = backend.reverse(state[None])[0]
                if tune:
                    length *= math.exp(0.2 * (accepted - _TARGET_ACCEPTANCE))
                    length = min(max(length, 0.5), _LONGEST)
            # The velocities that led to an accepted point are not independent of the last point.
            fresh = backend.thermalise(state)
            states[index] = state if fresh is None else fresh
        return states, Walker(state, length)
