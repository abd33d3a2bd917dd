"""Levels and Voronoi cells as plain data: checks, neighbours and sizes. No OPS objects."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import linprog

from ..errors import MilestoningError
from ..hints import Json, Numbers
from ..kinetics.labels import Face, face_of, label_of, parse_label
from ..kinetics.states import MAX_MILESTONES
from .cells import Cells, anchor_distance, locate
from .depths import NO_VOLUMES, wrap

_wrap = wrap.py_func  # type: ignore[attr-defined]
Periods = Sequence[float | None] | None


@dataclass(frozen=True, eq=False)
class Partition:
    """Cells in CV space. ``points`` and ``periods`` are in the CVs' own units."""

    points: np.ndarray
    periods: np.ndarray
    scales: np.ndarray
    are_levels: bool

    @classmethod
    def from_levels(cls, levels: Numbers, period: float | None = None) -> "Partition":
        values = _finite(levels, "levels")
        least = 2 if period is None else 3
        if values.ndim != 1 or len(values) < least:
            raise MilestoningError(f"levels must be a flat list of at least {least} numbers")
        _check_count(len(values), "levels")
        for before, after in itertools.pairwise(values):
            if before == after:
                raise MilestoningError(f"level {after:g} is repeated")
            if before > after:
                raise MilestoningError(
                    f"levels must be sorted in increasing order, but {after:g} follows {before:g}"
                )
        periods = _periods([period], 1)
        if period is not None and values[-1] - values[0] >= period * (1 - 1e-9):
            raise MilestoningError(
                f"levels {values[0]:g} to {values[-1]:g} span a whole period ({period:g}) or "
                "more: leave out a repeated end, and check degrees against radians"
            )
        return cls(values[:, None], periods, np.ones(1), True)

    @classmethod
    def from_anchors(
        cls, anchors: Numbers, periods: Periods = None, scales: "Numbers | None" = None
    ) -> "Partition":
        points = _finite(anchors, "anchors")
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or len(points) < 3:
            raise MilestoningError("anchors must be a table of at least 3 rows, a column per CV")
        _check_count(len(points) - 1, "anchors")
        width = points.shape[1]
        scales = np.ones(width) if scales is None else _finite(scales, "scales")
        if scales.shape != (width,) or (scales <= 0).any():
            raise MilestoningError(f"scales must be {width} positive numbers, one for each CV")
        partition = cls(points, _periods(periods, width), scales, False)
        if (np.abs(points) > np.where(partition.periods > 0, 2 * partition.periods, np.inf)).any():
            raise MilestoningError(
                "an anchor lies more than two periods from zero: check degrees against radians"
            )
        distances, neighbours = partition._nearest
        first = int(distances.argmin())
        if distances[first] <= 1e-12 * np.abs(partition.cells.points).max():
            first, second = sorted([first, neighbours[first]])
            raise MilestoningError(f"anchors {first} and {second} are duplicates")
        return partition

    def describe(self) -> Json:
        return {
            "levels" if self.are_levels else "anchors": self.points.tolist(),
            "periods": self.periods.tolist(),
            "scales": self.scales.tolist(),
        }

    @cached_property
    def cells(self) -> Cells:
        points = np.array(self.points / self.scales, order="C")
        return Cells(points, self.periods / self.scales, self.are_levels, NO_VOLUMES, self.n_cells)

    @property
    def n_cells(self) -> int:
        return len(self.points) + (self.are_levels and not self.periods[0])

    @property
    def is_line(self) -> bool:
        """Whether every way between two cells crosses all the milestones between them."""
        return self.are_levels and not self.periods[0]

    def marks(self, axis: int) -> np.ndarray:
        """The values of one CV by which the cells are defined."""
        return self.points[:, axis]

    def middle(self, face: Face) -> np.ndarray:
        """A face's level, or the point halfway between its anchors; scaled."""
        points = self.cells.points
        if self.are_levels:
            return points[face[0] if face[1] == face[0] + 1 else face[1]]
        return points[face[0]] + self.offset(points[face[0]], points[face[1]]) / 2

    def _distances_from(self, rows: np.ndarray) -> np.ndarray:
        squared = np.zeros((len(rows), len(self.points)))
        for column, period in zip(self.cells.points.T, self.cells.periods, strict=True):
            squared += _wrap(column[rows, None] - column, period) ** 2
        squared[np.arange(len(rows)), rows] = np.inf
        return np.sqrt(squared)

    @cached_property
    def _nearest(self) -> tuple[np.ndarray, np.ndarray]:
        """Each anchor's distance from its nearest neighbour, and which that is."""
        count = len(self.points)
        parts = map(self._distances_from, np.array_split(np.arange(count), count // 200 + 1))
        found = [(part.min(axis=1), part.argmin(axis=1)) for part in parts]
        distances, neighbours = map(np.concatenate, zip(*found, strict=True))
        return distances, neighbours

    @cached_property
    def distances(self) -> np.ndarray:
        """Scaled distances between anchors; infinite from an anchor to itself."""
        return self._distances_from(np.arange(len(self.points)))

    def offset(self, origin: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The shortest scaled vector between two points."""
        return np.array(list(map(_wrap, target - origin, self.cells.periods)))

    @cached_property
    def sizes(self) -> np.ndarray:
        """Of each cell, in scaled units."""
        if not self.are_levels:
            return self._nearest[0]
        levels, period = self.points[:, 0], self.periods[0]
        outer = levels[0] + period - levels[-1] if period else np.inf
        return np.concatenate([[outer], np.diff(levels), [outer]])[: self.n_cells]

    @property
    def usual_size(self) -> float:
        return float(np.median(self.sizes[np.isfinite(self.sizes)]))

    def spacing(self, face: Face) -> float:
        """The size of the smaller of a face's two cells."""
        return float(self.sizes[list(face)].min())

    @cached_property
    def direct_faces(self) -> list[Face]:
        """Every level; or the faces that hold their anchors' midpoint, which join all cells."""
        if self.are_levels:
            return [face_of(i, (i + 1) % self.n_cells) for i in range(len(self.points))]
        points, found = self.cells.points, []
        squared = self.distances**2
        for low in range(len(points)):
            clear = (squared[low] + squared).min(axis=1) >= squared[low] * (1 - 1e-9)
            for high in np.flatnonzero(clear[low + 1 :]) + low + 1:
                face = low, int(high)
                if locate(self.cells, self.middle(face)) in face and self.touch(face):
                    found.append(face)
        return found

    def touch(self, face: Face) -> bool:
        """Whether two cells share a face of non-zero size."""
        if self.are_levels:
            return face in self.direct_faces
        low, high = face
        points = self.cells.points
        shifts = np.array(
            list(itertools.product(*[(0, -p, p) if p else (0,) for p in self.cells.periods]))
        )
        nearest = np.array([self.offset(points[low], point) for point in points])
        others = (np.delete(nearest, face, axis=0)[:, None] + shifts).reshape(-1, points.shape[1])
        reach = anchor_distance(self.cells, low, high)
        # The largest margin by which a point of the dividing plane avoids all other cells.
        for partner in nearest[high] + shifts:
            solution = linprog(
                np.append(np.zeros(len(partner)), -1),
                A_ub=np.column_stack([2 * others / reach, np.ones(len(others))]),
                b_ub=(others**2).sum(axis=1) / reach**2,
                A_eq=[np.append(2 * partner / reach, 0)],
                b_eq=[partner @ partner / reach**2],
                bounds=[(-p / 2 / reach, p / 2 / reach) if p else (None, None)
                        for p in self.cells.periods] + [(None, 1)],
            )  # fmt: skip
            if solution.success and solution.x[-1] > 1e-6:
                return True
        return False

    def face(self, label: str) -> Face:
        """The face that a label names, or a message that says why there is none."""
        face = parse_label(label)
        if face[1] >= self.n_cells:
            raise MilestoningError(
                f"unknown milestone {label!r}: the cells are numbered 0 to {self.n_cells - 1}"
            )
        if not self.touch(face):
            raise MilestoningError(
                f"unknown milestone {label!r}: cells {face[0]} and {face[1]} do not touch"
            )
        return face

    @property
    def labels(self) -> list[str]:
        return [label_of(face) for face in self.direct_faces]


def _check_count(least: int, what: str) -> None:
    if least > MAX_MILESTONES:
        raise MilestoningError(
            f"these {what} make at least {least:,} milestones; the limit is {MAX_MILESTONES:,}"
        )


def _finite(values: object, what: str) -> np.ndarray:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise MilestoningError(f"{what} must be numbers, in rows of equal length") from None
    if not np.isfinite(array).all():
        raise MilestoningError(f"{what} must be finite numbers")
    return array


def _periods(periods: Periods, width: int) -> np.ndarray:
    if periods is None:
        return np.zeros(width)
    values = _finite([0 if period is None else period for period in periods], "periods")
    if values.shape != (width,) or (values < 0).any():
        raise MilestoningError(f"give {width} period(s): a positive number or None for each CV")
    return values
