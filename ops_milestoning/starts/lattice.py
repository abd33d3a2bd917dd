"""A roaming bias whose centres form a regular lattice in one to three CVs.

Its Gaussians factorise by CV, so the bias of hundreds of centres is quick to tabulate.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..geometry.grids import Grid
from ..geometry.partition import Partition
from ..study.header import Placement
from .bias import Bias, Table
from .centres import WALL, sharpness_for

# For one, two and three CVs: the table's knots for each step of the lattice.
_KNOTS_PER_STEP = (48, 8, 4)
# The table reaches this many steps beyond the lattice: far enough for a wall to have its effect,
# and on a periodic CV to keep the ends of a spline out of use.
_MARGIN_AT_A_WALL = 12
_MARGIN = 3
# The standard deviation of an anchor's neighbourhood, in steps.
_VALLEY_WIDTH = 1.2


class Lattice:
    """The centres of a ``placement``, in the scaled CVs of a study's ``partition``.

    Attributes
    ----------
    firsts, step, shape
        The first centre on each CV, the spacing on all of them, and the number of centres on each.
    is_free
        For each centre, in C order, whether it is no part of a wall.
    """

    def __init__(self, placement: Placement, partition: Partition) -> None:
        axes = placement.axes
        scales = partition.scales[: len(axes)]
        self._wall = placement.wall
        self._anchors = np.reshape(placement.points, (-1, len(axes))) / scales
        self._all_periods = partition.cells.periods
        self._periods = self._all_periods[: len(axes)]
        self.step = float(axes[0].step / scales[0])
        self.firsts = np.array([axis.first for axis in axes]) / scales
        self.shape = (axes[0].count + abs(self._wall), *(axis.count for axis in axes[1:]))
        is_free = np.ones(self.shape, bool)
        if self._wall:
            is_free[0 if self._wall < 0 else -1] = False
            self.firsts[0] += self.step * min(self._wall, 0)
        self.is_free = is_free.ravel()
        self.flat_heights = np.where(self.is_free, 0, -WALL)

    @cached_property
    def grid(self) -> Grid:
        """The centres as a graph."""
        return Grid(self.shape, self._periods > 0)

    def finer_grid(self, division: int) -> Grid:
        """A grid over the same range, with ``division`` nodes for each step."""
        is_periodic = self._periods > 0
        shape = division * np.array(self.shape) - np.where(is_periodic, 0, division - 1)
        return Grid(shape.tolist(), is_periodic)

    def nearest(
        self, values: np.ndarray, grid: Grid | None = None, division: int = 1
    ) -> np.ndarray:
        """Return each frame's nearest centre, or its nearest node of a `finer_grid`."""
        grid = grid or self.grid
        places = (values[:, : len(self.shape)] - self.firsts) * division / self.step
        indices = np.rint(places).astype(int)
        last = np.array(grid.shape) - 1
        indices = np.where(grid.is_periodic, indices % grid.shape, np.clip(indices, 0, last))
        return np.asarray(np.ravel_multi_index(tuple(indices.T), grid.shape))

    def covers(self, values: np.ndarray, division: int) -> np.ndarray:
        """Tell which frames lie within half a node of the range of a `finer_grid`."""
        places = (values[:, : len(self.shape)] - self.firsts) / self.step
        slack = 0.5 / division
        is_inside = (places > -slack) & (places < np.array(self.shape) - 1 + slack)
        return (is_inside | (self._periods > 0)).all(axis=1)

    def energies(self, heights: np.ndarray, knots: Sequence[np.ndarray]) -> np.ndarray:
        """Return the bias of `starts.bias` in kT, on the grid with these ``knots`` on each CV."""
        factors = np.exp(heights).reshape(self.shape)
        for axis, values in enumerate(knots):
            offsets = values[:, None] - self.firsts[axis] - self.step * np.arange(self.shape[axis])
            period = self._periods[axis]
            if period:
                offsets -= period * np.rint(offsets / period)
            powers = -sharpness_for(self.step) * offsets**2
            shapes = np.exp(powers - powers.max(axis=1, keepdims=True))
            shapes /= shapes.sum(axis=1, keepdims=True)
            # Contracting the first axis puts the knots last, so the axes end up in their order.
            factors = np.tensordot(factors, shapes, (0, 1))
        return -np.log(factors)

    def _knots(self, axis: int) -> np.ndarray:
        margin = _MARGIN_AT_A_WALL if self._wall and axis == 0 else _MARGIN
        start = 0.0 if self._periods[axis] else self.firsts[axis]
        per_step = _KNOTS_PER_STEP[len(self.shape) - 1]
        numbers = np.arange(-margin * per_step, (self.shape[axis] + margin) * per_step + 1)
        return start + self.step * numbers / per_step

    def bias(self, heights: np.ndarray) -> Bias:
        """Return the bias with these heights, and its table."""
        knots = list(map(self._knots, range(len(self.shape))))
        centres = np.ascontiguousarray(self.firsts + self.step * self.grid.indices)
        table = Table.of(self.energies(heights, knots), knots)
        return Bias(centres, self._all_periods, sharpness_for(self.step), heights, table=table)

    def valleys(self, log_z: np.ndarray) -> np.ndarray | None:
        """Return each centre's closeness to the anchors and to the lowest ways between them.

        Walkers should favour those, and above all their narrow passes. Two routes may be joined
        only inside an end state, where no anchor lies. ``log_z`` has the free centres' populations.
        The result is None without anchors.
        """
        if len(self.shape) == 1 or not len(self._anchors):
            return None
        energy = np.full(len(self.is_free), np.inf)
        energy[self.is_free] = -log_z
        is_on_a_way = self.grid.joining(energy, np.unique(self.nearest(self._anchors)))
        offsets = self.grid.offsets(self.grid.indices[is_on_a_way, None], self.grid.indices)
        return np.exp(-0.5 * (offsets**2).sum(axis=2) / _VALLEY_WIDTH**2).max(axis=0)

    def heated(self, heights: np.ndarray, heat: float) -> np.ndarray:
        """Return the heights that flatten about the same landscape at ``heat`` times its kT."""
        free = heights[self.is_free] / heat
        hot = np.full(math.prod(self.shape), free.min() - WALL)
        hot[self.is_free] = free
        return hot
