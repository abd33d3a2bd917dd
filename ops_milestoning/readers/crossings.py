"""Series of CV values, cut into crossings of milestones."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import MilestoningError
from ..geometry.cells import locate_all, next_cell
from ..geometry.partition import Partition, Periods
from ..kinetics.units import SECONDS
from ..kinetics.weights import face_code
from .clocks import Trajectory, timed
from .repeats import SeenFrames
from .series import Note, Series, chunks

_SAMPLED = 2000


class Cut(NamedTuple):
    """One trajectory's crossings; and the times and scaled CVs of its first and last frames."""

    name: str
    faces: np.ndarray
    times: np.ndarray
    span: tuple[float, float]
    first: np.ndarray
    last: np.ndarray
    step: float


class Read(NamedTuple):
    """What one source gave."""

    file: str
    columns: list[str]
    frames: int
    time_step: float | None
    time_unit: str | None


def _hidden_period(values: np.ndarray) -> float | None:
    """Of a CV that jumps from end to end: 360 or 2 pi, or 0 if it is neither."""
    span, largest, typical = float(values.max()) - float(values.min()), 0.0, 0.0
    for rows in chunks(len(values)) if len(values) > 2 else ():
        moves = np.abs(np.diff(values[rows].astype(float)))
        largest, typical = max(largest, moves.max()), max(typical, float(np.median(moves)))
    for period in (360, 2 * math.pi):
        if 0.85 * period < largest <= span <= 1.0001 * period and typical < period / 8:
            return period
    return 0.0 if largest > 0.95 * span > 20 * typical and len(values) > 50 else None


def _over_levels(partition: Partition, values: np.ndarray, period: float) -> np.ndarray:
    """Rows of frame and face. With a period a step takes the short way, whatever it skips."""
    levels, count = partition.points[:, 0], len(partition.points)
    turns = np.floor((values - levels[0]) / period) if period else np.zeros(len(values))
    places = np.searchsorted(levels, values - turns * period, "right") + count * turns.astype(int)
    moves = np.diff(places) - (
        count * np.rint(np.diff(values) / period).astype(int) if period else 0
    )
    frames = np.repeat(np.arange(len(moves)), np.abs(moves))
    nth = np.arange(len(frames)) - np.searchsorted(frames, frames)
    level = (places[frames] + np.where(moves[frames] > 0, nth, -1 - nth)) % count
    return np.column_stack([frames + 1, face_code(level, (level + 1) % partition.n_cells)])


def _over_cells(partition: Partition, values: np.ndarray) -> np.ndarray:
    cells, found = np.empty(len(values), np.int64), []
    locate_all(partition.cells, values, cells)
    for frame in np.flatnonzero(np.diff(cells)) + 1:
        cell, last = cells[frame - 1], cells[frame]
        while cell != last:
            following = next_cell(partition.cells, cell, last, values[frame - 1], values[frame])
            found.append((frame, cell, cell := following))
    frames, *pair = np.array(found, np.int64).reshape(-1, 3).T
    return np.column_stack([frames, face_code(*pair)])


class CrossingReader:
    """Keeps only the crossings of each source, and a few of its frames to draw.

    ``cut`` gives the cells for the periods that a file states; ``labels`` must be their faces.
    """

    partition: Partition

    def __init__(
        self, cut: Callable[[Periods], Partition], labels: Sequence[str], timestep: float | None
    ) -> None:
        self._cut, self._labels, self._timestep = cut, labels, timestep
        self.cuts, self.sources, self.notes = list[Cut](), list[Read](), list[Note]()
        self.sampled: list[np.ndarray] = []
        self.changes = self.skips = 0
        self._seen, self._cv_units = SeenFrames(), dict[int, tuple[str, str]]()

    def _check(self, series: Series) -> None:
        if not self.sources:
            self.partition = self._cut(series.periods)
            for label in self._labels:
                self.partition.face(label)
        if series.values.shape[1] != len(self.partition.scales):
            raise MilestoningError(f"the milestones need {len(self.partition.scales)} CV(s)")
        for rows in chunks(len(series.values)):
            if not (is_finite := np.isfinite(series.values[rows]).all(axis=1)).all():
                place = series.place(rows.start + int(is_finite.argmin()))
                raise MilestoningError(f"{series.name}: a CV is NaN on {place}")
        for own, given in zip(series.periods or (), self.partition.periods, strict=False):
            if own and not np.isclose(own, given, rtol=1e-3):
                raise MilestoningError(
                    f"a CV of {series.name} has the period {own:g}, not {given:g}"
                )
        for axis, unit in enumerate(series.cv_units or ()):
            if unit and (first := self._cv_units.setdefault(axis, (unit, series.name)))[0] != unit:
                raise MilestoningError(
                    f"a CV is in {first[0]} in {first[1]}, but in {unit} in {series.name}"
                )

    def _period_of_levels(self, series: Series, trajectory: Trajectory) -> float:
        """Also notes any CV that wraps although it has no period."""
        partition, found = self.partition, self.partition.periods[0]
        for axis, name in enumerate(series.columns):
            if (
                partition.periods[axis]
                or (period := _hidden_period(trajectory.values[:, axis])) is None
            ):
                continue
            text = f"In {series.name}, {name} jumps across its whole range, as if it wraps."
            if period and partition.is_line and np.ptp(partition.points) < period:
                found, text = period, f"{text} It is taken as an angle of period {period:.4g}."
            else:
                text += " Each jump counts as crossing every milestone between."
            if (note := Note(text, "Give its period with --periods.")) not in series.notes:
                series.notes.append(note)
        return found

    def _crossings(self, trajectory: Trajectory, period: float) -> np.ndarray:
        partition, found = self.partition, []
        for rows in chunks(len(trajectory.values)):
            values = np.ascontiguousarray(trajectory.values[rows] / partition.scales, float)
            if partition.are_levels and not len(partition.cells.volumes):
                found.append(_over_levels(partition, values[:, 0], period))
            else:
                found.append(_over_cells(partition, values))
            counts = np.unique(found[-1][:, 0], return_counts=True)[1]
            self.changes, self.skips = self.changes + len(counts), self.skips + (counts > 1).sum()
            found[-1][:, 0] += rows.start
        return np.concatenate(found)

    def _to_first_unit(self, series: Series, unit: str | None) -> float:
        if not self.sources or (first := self.sources[0]).time_unit == unit:
            return 1.0
        if unit in SECONDS and first.time_unit in SECONDS:
            return SECONDS[unit] / SECONDS[first.time_unit]
        raise MilestoningError(f"{first.file} and {series.name} count time in different units")

    def _continues(self, series: Series, trajectory: Trajectory, scale: float) -> bool:
        """Whether a file is the next part of the last one: its clock goes on from there."""
        if not self.cuts or trajectory.times is None or self.cuts[-1].name == series.name:
            return False
        last, first = self.cuts[-1], trajectory.values[0] / self.partition.scales
        steps = (trajectory.times[0] * scale - last.span[1]) / last.step
        is_same = abs(steps) < 0.01 and np.array_equal(first, last.last)
        # Only the cell is known to be safe; a later start elsewhere may be another run.
        cells = np.empty(2, np.int64)
        locate_all(self.partition.cells, np.array([first, last.last], float), cells)
        is_next = abs(steps - 1) < 0.01 and cells[0] == cells[1]
        return bool(last.span[1] > last.span[0] and (is_same or is_next))

    def read(self, series: Series) -> None:
        self._check(series)
        trajectories, step, scale, unit = timed(series, self._timestep)
        factor = self._to_first_unit(series, unit)
        for trajectory in trajectories:
            values, own = trajectory
            self._seen.add(series.name, values)
            frames, faces = self._crossings(
                trajectory, self._period_of_levels(series, trajectory)
            ).T
            frames = np.append([0, len(values) - 1], frames)
            times = (frames if own is None else own[frames]) * (scale * factor)
            first, last = values[[0, -1]] / self.partition.scales
            cut = Cut(
                series.name, faces, times[2:], (times[0], times[1]), first, last, step * factor
            )
            if self._continues(series, trajectory, scale * factor):
                earlier = self.cuts.pop()
                cut = cut._replace(
                    faces=np.append(earlier.faces, faces), first=earlier.first,
                    times=np.append(earlier.times, cut.times), span=(earlier.span[0], cut.span[1]),
                )  # fmt: skip
            self.cuts.append(cut)
        self.sampled.append(np.array(series.values[:: len(series.values) // _SAMPLED + 1], float))
        count = sum(len(trajectory.values) for trajectory in trajectories)
        self.sources.append(Read(series.name, series.columns, count, step, unit))
        self.notes += series.notes
