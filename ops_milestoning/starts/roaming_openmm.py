"""Roaming in OpenMM, on any platform: Langevin dynamics under the bias as a `CustomCVForce`."""

import numpy as np

from ..dynamics.molecular.backend import OpenMMBackend
from ..dynamics.molecular.context import StateContext
from ..dynamics.molecular.expressions import bias_energy, squared_distances
from ..dynamics.molecular.volume_expressions import heights_over
from .bias import Bias
from .restrained import PushedDynamics
from .roaming import Journey, Roamer


class OpenMMRoamer(Roamer):
    backend: OpenMMBackend
    _pushed: tuple[PushedDynamics, StateContext] | None = None

    def __init__(self, backend: OpenMMBackend) -> None:
        super().__init__(backend)
        if backend.is_large:  # a frame is then dear to fetch and to hold
            self.frame_cost, self.first_frames = 500, 4

    def _context(self, bias: Bias) -> StateContext:
        names = [f"ms_height{centre}" for centre in range(len(bias.heights))]
        if self._pushed is None:
            squares = squared_distances(bias.centres, bias.periods)
            squares += [f"({height})^2" for height in heights_over(bias.surfaces).values()]
            energy = bias_energy(squares, bias.sharpness, names)
            dynamics = PushedDynamics(self.backend)
            self._pushed = dynamics, dynamics.context(dynamics.system_with(energy, names), role=3)
        for name, height in zip(names, bias.heights, strict=True):
            self._pushed[1].context.setParameter(name, height)
        return self._pushed[1]

    def roam(self, states: np.ndarray, tuning: np.ndarray, bias: Bias, frames: int) -> Journey:
        backend, context = self.backend, self._context(bias)
        visited = np.empty((len(states), frames, states.shape[1]))
        for state, path in zip(states, visited, strict=True):
            context.load(state)
            context.context.applyConstraints(1e-8)
            for frame in range(frames):
                context.step(self.frame_cost)
                path[frame] = backend.checked(context.state())
        backend.force_evaluations += len(states) * frames * self.frame_cost
        return Journey(visited, np.array([backend.values(path) for path in visited]), tuning)
