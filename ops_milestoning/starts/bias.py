"""The smooth bias under which walkers roam over all milestones, and how it flattens itself.

    exp(-bias / kT) = sum of h_m g_m / sum of g_m,   g_m = exp(-d_m^2 / (2 sigma^2))

``d_m`` is the distance from level, anchor or surface ``m``. The division levels the bias off beyond
them, so that it confines nothing; only behind an absorbing product a very low height makes a wall.
The idea is that of expanded ensembles, AWH and OPES.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..compiling import compiled
from ..dynamics.vector_math import exp
from ..geometry import depths
from ..geometry.depths import NO_VOLUMES, height_from, wrap
from ..geometry.partition import Partition
from ..geometry.regions import Regions
from ..geometry.sides import PRODUCT
from ..kinetics.labels import Face
from ..study.records import Roam

_SIGMA = 0.6  # of the typical cell
_LARGEST_STEP, _FLAT, _WALL = 2.0, 0.6, 30.0  # kT
# The part of the walkers' time that follows the populations; the rest is spread evenly.
_FOLLOWING = 0.25


class Bias(NamedTuple):
    """In scaled CVs. ``heights`` are the logarithms of ``h``; ``sharpness`` is 1 / (2 sigma^2).

    The ``surfaces``, a table of `geometry.depths`, have the heights after those of the centres.
    """

    centres: np.ndarray
    periods: np.ndarray
    sharpness: float
    heights: np.ndarray
    surfaces: np.ndarray = NO_VOLUMES

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each frame ``-bias / kT``, and each centre's share of that sum."""
        powers = np.empty((len(values), len(self.heights)))
        _fill_all_squares(self, np.ascontiguousarray(values), powers)
        powers *= -self.sharpness
        shapes = np.exp(powers - powers.max(axis=1, keepdims=True))
        parts = shapes * np.exp(self.heights)
        total = parts.sum(axis=1)
        return np.log(total / shapes.sum(axis=1)), parts / total[:, None]


@compiled
def _fill_squares(bias: Bias, values: np.ndarray, squares: np.ndarray) -> None:
    for centre in range(len(bias.centres)):
        square = 0.0
        for k in range(bias.centres.shape[1]):
            square += wrap(values[k] - bias.centres[centre, k], bias.periods[k]) ** 2
        squares[centre] = square
    row = np.int64(0)
    for surface in range(len(bias.centres), len(squares)):
        height, row = height_from(bias.surfaces, row, values)
        squares[surface] = height * height


@compiled
def _fill_all_squares(bias: Bias, values: np.ndarray, squares: np.ndarray) -> None:
    for frame in range(len(values)):
        _fill_squares(bias, values[frame], squares[frame])


@compiled
def bias_energy(bias: Bias, values: np.ndarray, squares: np.ndarray) -> float:
    """In kT, at one point. ``squares`` is work space, with an entry for each height."""
    _fill_squares(bias, values, squares)
    least = math.inf
    for centre in range(len(squares)):
        least = min(least, squares[centre])
    total = shapes = 0.0
    for centre in range(len(squares)):
        power = bias.sharpness * (least - squares[centre])
        total, shapes = total + exp(power + bias.heights[centre]), shapes + exp(power)
    return -math.log(total / shapes)


def walled_cells(ends: Sequence[int], is_walled: bool) -> list[int]:
    """From these two fields of a `Roam`."""
    return [cell for cell, end in enumerate(ends) if is_walled and end == PRODUCT]


def _over_volumes(partition: Regions, walled: Sequence[int]) -> Bias:
    """A wall is one more surface, a cell's width inside a walled volume."""
    cells, size = partition.cells, partition.usual_size
    walls = cells.volumes[np.isin(cells.volumes[:, depths.CELL], walled)]
    inward = size * walls[:, depths.SIGN]
    walls[:, depths.CELL] += cells.n_cells
    walls[:, depths.LOW] += inward * (walls[:, depths.FLOOR] == 0)
    walls[:, depths.HIGH] -= inward
    centres = cells.points[: 0 if partition.ground is None else None]
    heights = np.zeros(len(centres) + len(partition.shapes))
    heights = np.append(heights, np.full(len(np.unique(walls[:, depths.CELL])), -_WALL))
    surfaces = np.vstack([cells.volumes, walls])
    return Bias(centres, cells.periods, 0.5 / (_SIGMA * size) ** 2, heights, surfaces)


def flat_bias(partition: Partition, ends: Sequence[Face], walled: Sequence[int] = ()) -> Bias:
    """Levels beyond the end states get no centre, since no passage goes there.

    Walkers are held back from the ``walled`` cells.
    """
    if isinstance(partition, Regions):
        return _over_volumes(partition, walled)
    centres, periods = partition.cells.points, partition.cells.periods
    sizes, is_wall = partition.sizes, np.isin(range(len(centres)), walled)
    if partition.are_levels and periods[0]:  # a ring has no way out
        is_wall[:] = False
    elif partition.are_levels:
        first, last = min(ends)[0], max(ends)[0]
        levels = centres[first : last + 1, 0]
        sizes = np.diff(levels)
        beyond = {first: levels[0] - np.median(sizes), last + 1: levels[-1] + np.median(sizes)}
        centres = np.append(levels, [beyond[cell] for cell in beyond if cell in walled])[:, None]
        is_wall = np.arange(len(centres)) >= len(levels)
    sharpness = 0.5 / (_SIGMA * float(np.median(sizes))) ** 2
    return Bias(centres, periods, sharpness, np.where(is_wall, -_WALL, 0.0))


def next_heights(batches: Sequence[Roam]) -> tuple[np.ndarray, bool]:
    """And whether the last ones were nearly right. Walls are those that began low."""
    is_free = np.array(min(batches, key=lambda batch: batch.index).heights) == 0
    free, is_flat = _flattened(batches, is_free)
    heights = np.full(len(is_free), free.min() - _WALL)
    heights[is_free] = free
    return heights, is_flat


def _flattened(batches: Sequence[Roam], is_free: np.ndarray) -> tuple[np.ndarray, bool]:
    """From the later half of the stages, by WHAM."""
    last = max(batch.index for batch in batches)
    recent = [batch for batch in batches if batch.index >= (last + 1) // 2]
    heights = np.array([batch.heights for batch in recent])[:, is_free]
    seen = np.array([batch.seen for batch in recent])[:, is_free] + 1e-9
    now = next(np.array(batch.heights) for batch in recent if batch.index == last)[is_free]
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
