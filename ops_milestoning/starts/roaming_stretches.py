"""Roaming for any engine and any CV: unbiased stretches, accepted by the change in the bias."""

import math

import numpy as np

from ..dynamics.stepping import SteppingBackend
from .bias import Bias, bias_energy
from .roaming import Journey, Roamer
from .stretches import Stretcher

_FRAMES, _PATIENCE = 10, 200_000  # of the engine's frames
_TARGET_ACCEPTANCE = 0.75


class StretchRoamer(Roamer):
    """``tuning`` is the mean length of a stretch. A roaming frame is one or a few of them."""

    backend: SteppingBackend
    first_frames, thinning = 16, 4

    def __init__(self, backend: SteppingBackend) -> None:
        super().__init__(backend)
        self.frame_cost = _FRAMES * backend.steps_per_frame
        self.patience = _PATIENCE * backend.steps_per_frame

    def point_cost(self, spacing: int | None) -> int:
        return 4 * self.frame_cost

    def roam(self, states: np.ndarray, tuning: np.ndarray, bias: Bias, frames: int) -> Journey:
        backend, squares = self.backend, np.empty(len(bias.heights))
        length, accepted = float(tuning[0]) if len(tuning) else _FRAMES / 2, []
        visited = np.empty((len(states), frames, states.shape[1]))
        values = np.empty((len(states), frames, len(bias.periods)))
        for state, path, seen in zip(states, visited, values, strict=True):
            walker = Stretcher(backend, state, lambda cvs: bias_energy(bias, cvs, squares))
            # Longer stretches than a frame's cost are stored several times, which keeps it.
            tries = np.diff(np.floor(np.arange(frames + 1) * _FRAMES / (length + 0.5)))
            for frame, count in enumerate(tries.astype(int)):
                accepted += [walker.try_one(length) for _ in range(count)]
                path[frame], seen[frame] = walker.state, walker.values
        length *= math.exp(2 * (np.mean(accepted or [False]) - _TARGET_ACCEPTANCE))
        return Journey(visited, values, np.clip([length], 0.5, 4 * _FRAMES))
