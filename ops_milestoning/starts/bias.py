"""The smooth bias under which walkers roam over all milestones, and how it flattens itself.

    exp(-bias / kT) = sum of h_m g_m / sum of g_m,   g_m = exp(-d_m^2 / (2 sigma^2))

``d_m`` is the distance from level or anchor ``m``. The division levels the bias off beyond them,
so that it confines nothing. The idea is that of expanded ensembles, AWH and OPES.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..geometry.partition import Partition
from ..kinetics.labels import Face
from ..study.records import Roam

_SIGMA = 0.6  # of the typical cell
_LARGEST_STEP, _FLAT = 2.0, 0.6  # kT
# The part of the walkers' time that follows the populations; the rest is spread evenly.
_FOLLOWING = 0.25


class Bias(NamedTuple):
    """In scaled CVs. ``heights`` are the logarithms of ``h``; ``sharpness`` is 1 / (2 sigma^2)."""

    centres: np.ndarray
    periods: np.ndarray
    sharpness: float
    heights: np.ndarray

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each frame ``-bias / kT``, and each centre's share of that sum."""
        powers = np.zeros((len(values), len(self.centres)))
        for column, centres, period in zip(values.T, self.centres.T, self.periods, strict=True):
            offsets = column[:, None] - centres
            offsets -= period * np.rint(offsets / period) if period else 0
            powers -= self.sharpness * offsets**2
        shapes = np.exp(powers - powers.max(axis=1, keepdims=True))
        parts = shapes * np.exp(self.heights)
        total = parts.sum(axis=1)
        return np.log(total / shapes.sum(axis=1)), parts / total[:, None]


def flat_bias(partition: Partition, ends: Sequence[Face]) -> Bias:
    """Levels beyond the end states get no centre, since no passage goes there."""
    centres, periods = partition.cells.points, partition.cells.periods
    sizes = partition.sizes
    if partition.are_levels and not periods[0]:
        between = slice(min(ends)[0], max(ends)[0] + 1)
        centres, sizes = centres[between].copy(), np.diff(centres[between, 0])
    sharpness = 0.5 / (_SIGMA * float(np.median(sizes))) ** 2
    return Bias(centres, periods, sharpness, np.zeros(len(centres)))


def next_heights(batches: Sequence[Roam]) -> tuple[np.ndarray, bool]:
    """From the later half of the stages, by WHAM; and whether the last ones were nearly right."""
    last = max(batch.index for batch in batches)
    recent = [batch for batch in batches if batch.index >= (last + 1) // 2]
    heights = np.array([batch.heights for batch in recent])
    seen = np.array([batch.seen for batch in recent]) + 1e-9
    now = next(np.array(batch.heights) for batch in recent if batch.index == last)
    masses = -now
    for _ in range(100):
        exposure = np.log(seen.sum(axis=1)) - np.logaddexp.reduce(heights + masses, axis=1)
        masses = np.log(seen.sum(axis=0)) - np.logaddexp.reduce(heights + exposure[:, None], axis=0)
    wanted = (1 - _FOLLOWING) / len(masses) + _FOLLOWING * np.exp(
        masses - np.logaddexp.reduce(masses)
    )
    step = np.log(wanted) - masses - now
    step -= np.median(step)
    moved = now + np.clip(step, -_LARGEST_STEP, _LARGEST_STEP)
    return np.maximum(moved - moved.max(), -600), bool(np.abs(step).max() < _FLAT)
