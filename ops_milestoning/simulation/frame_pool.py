"""The stored frames of roaming walkers, from which start points are chosen by weight."""

import numpy as np

from ..dynamics.leg import bias_all
from ..geometry.cells import Cells, locate_all
from ..geometry.depths import CELL, surface_gap
from ..kinetics.choosing import systematic
from ..kinetics.labels import Face, face_of
from ..kinetics.legs import Restraint
from ..study.archive import Archive
from ..study.burn_in import settled_roams

_WALKER, _WEIGHT, _CELL, _VALUES = 0, 1, 2, slice(3, None)
# Frames stand in for a restrained walker if each is used at most 8 times, or if there are 50.
_MOST_USES, _PLENTY = 8, 50
_MOST_SEARCHED = 1000


def _effective(weights: np.ndarray) -> float:
    return float(1 / ((weights / weights.sum()) ** 2).sum()) if weights.any() else 0.0


class FramePool:
    def __init__(self, archive: Archive, cells: Cells) -> None:
        self.keys = tuple(batch.key for batch in settled_roams(archive))
        tables = [archive.array(key, "frame_table") for key in self.keys]
        self._cells = cells
        self._table = np.concatenate([np.empty((0, 3 + len(cells.periods))), *tables])
        self._firsts = np.cumsum([0, *map(len, tables)])

    def inside(self, cell: int) -> np.ndarray:
        """Each frame's weight as an equilibrium point of a cell."""
        return self._table[:, _WEIGHT] * (self._table[:, _CELL] == cell)

    def near(self, home: Restraint) -> np.ndarray:
        """Each frame's weight as a point under a milestone's restraint."""
        weights = self.inside(home.low) + self.inside(home.high)
        rows = np.flatnonzero(weights)
        window = np.empty(len(rows))
        bias_all(self._cells, home, np.array(self._table[rows, _VALUES], order="C"), window)
        weights[rows] *= window
        return weights

    @property
    def values(self) -> np.ndarray:
        return self._table[:, _VALUES]

    def likely_face(self, cell: int) -> Face | None:
        """Of a volume: that with the cell which would claim most of the frames at its surface."""
        rows = np.flatnonzero(self._table[:, _CELL] == cell)
        points = np.array(self.values[rows[:: len(rows) // _MOST_SEARCHED + 1]], order="C")
        if not len(points):
            return None
        table = self._cells.volumes
        heights = [surface_gap(table, cell, cell, point) for point in points]
        outer, found = (
            points[np.argsort(heights)[-_PLENTY:]],
            np.empty(min(len(points), _PLENTY), np.int64),
        )
        locate_all(self._cells._replace(volumes=table[table[:, CELL] != cell]), outer, found)
        return face_of(cell, int(np.bincount(found).argmax()))

    def any_in(self, face: Face) -> bool:
        return bool(np.isin(self._table[:, _CELL], face).any())

    @staticmethod
    def suffice(weights: np.ndarray, count: int) -> bool:
        return _effective(weights) >= np.clip(count / _MOST_USES, 1.5, _PLENTY)

    def choose(self, weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Rows of batch, row and walker, in random order."""
        rows = rng.permutation(systematic(weights * (count / weights.sum()), rng))
        rows = np.resize(rows, count)  # rounding can lose the last one
        batch = np.searchsorted(self._firsts, rows, side="right") - 1
        return np.column_stack(
            [batch, rows - self._firsts[batch], self._table[rows, _WALKER].astype(int)]
        )
