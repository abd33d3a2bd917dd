"""Series of CV values, cut into crossings of milestones by levels or anchors."""

from collections.abc import Callable, Sequence

import numpy as np

from ..errors import MilestoningError
from ..geometry.cells import locate_all, next_cell
from ..geometry.partition import Partition, Periods
from ..kinetics.weights import face_code
from .series import Chunk, Series


class CrossingReader:
    """Streams every source once, and keeps only their crossings.

    ``cut`` gives the cells for the periods that a file states; ``labels`` must be their faces.
    """

    def __init__(
        self, cut: Callable[[Periods], Partition], labels: Sequence[str], timestep: float | None
    ) -> None:
        self._cut, self._labels, self._timestep = cut, labels, timestep
        self.pieces: list[tuple[int, np.ndarray, np.ndarray, float]] = []
        self.notes: list[str] = []
        self.units: dict[str | None, str] = {}
        self.frames = self.changes = self.skips = self._trajectory = 0
        self._partition: Partition | None = None

    def _cells_of(self, series: Series, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        if self._partition is None:
            self._partition = self._cut(series.periods)
            for label in self._labels:
                self._partition.face(label)
        if chunk.values.shape[1] != len(self._partition.scales):
            raise MilestoningError(f"the milestones need {len(self._partition.scales)} CV(s)")
        if not (is_finite := np.isfinite(chunk.values).all(axis=1)).all():
            raise MilestoningError(
                f"{series.name}: a CV is NaN at time {chunk.times[~is_finite][0]:g}"
            )
        values = np.ascontiguousarray(chunk.values / self._partition.scales)
        cells = np.empty(len(values), np.int64)
        locate_all(self._partition.cells, values, cells)
        return values, cells

    def _crossings(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Rows of (frame, cell, cell), with every face on the line between two frames."""
        assert self._partition is not None
        found: list[tuple[int, int, int]] = []
        for frame in np.flatnonzero(np.diff(cells)) + 1:
            cell, last, before = cells[frame - 1], cells[frame], len(found)
            while cell != last:
                following = next_cell(
                    self._partition.cells, cell, last, values[frame - 1], values[frame]
                )
                found.append((frame, cell, cell := following))
            self.changes, self.skips = self.changes + 1, self.skips + (len(found) > before + 1)
        return np.array(found, np.int64).reshape(-1, 3)

    def read(self, series: Series) -> None:
        last: Chunk | None = None
        for chunk in series.chunks():
            self.frames += len(chunk.times)
            if last is None or chunk.is_new:
                self._trajectory += 1
            else:
                chunk = Chunk(
                    np.append(last.times[-1], chunk.times),
                    np.vstack([last.values[-1], chunk.values]),
                )
            crossings, last = self._crossings(*self._cells_of(series, chunk)), chunk
            times = chunk.times * (self._timestep or 1)
            faces = face_code(crossings[:, 1], crossings[:, 2])
            self.pieces.append((self._trajectory, faces, times[crossings[:, 0]], float(times[-1])))
        self.notes += series.notes
        self.units.setdefault(None if self._timestep else series.time_unit, series.name)
        if len(self.units) > 1:
            raise MilestoningError(
                f"{' and '.join(self.units.values())} count time in different units"
            )
        self._check_period(series)

    def _check_period(self, series: Series) -> None:
        assert self._partition is not None
        for own, given in zip(series.periods or (), self._partition.periods, strict=False):
            if own and not np.isclose(own, given, rtol=1e-3):
                raise MilestoningError(
                    f"a CV of {series.name} has the period {own:g}, not {given:g}"
                )
