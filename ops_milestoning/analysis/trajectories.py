"""Long trajectories that the user already has, cut into visits by levels or anchors."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import MilestoningError
from ..geometry.cells import locate_all, next_cell
from ..geometry.partition import Partition
from ..kinetics.sequences import Counted, SequenceCounter
from ..kinetics.weights import face_code
from ..storage.reading import SUFFIXES, is_open_storage
from ..storage.series import ArraySeries, Chunk, Series, TextSeries
from .estimates import Estimate, Question, from_long_trajectories
from .findings import Finding

_COORDINATE_FORMATS = {
    ".dcd", ".xtc", ".trr", ".h5", ".ncdf", ".netcdf", ".pdb", ".gro", ".xyz", ".mdcrd", ".crd",
    ".lammpstrj", ".dtr", ".arc", ".gsd", ".lh5", ".cif",
}  # fmt: skip


@dataclass(frozen=True)
class SeriesOptions:
    """How to find cells in a long trajectory. The arguments are those of `analyze`."""

    milestones: Any = None
    levels: Any = None
    anchors: Any = None
    periods: Any = None
    scales: Any = None
    cvs: Sequence[Any] | None = None
    topology: Any = None
    timestep: float | None = None

    @property
    def width(self) -> int:
        return self.partition(None).points.shape[1]

    def partition(self, file_periods: list[float | None] | None) -> Partition:
        if sum(given is not None for given in (self.milestones, self.levels, self.anchors)) > 1:
            raise MilestoningError("give only one of milestones, levels and anchors")
        if self.milestones is not None:
            return self.milestones.partition
        periods = file_periods if self.periods is None else self.periods
        periods = [periods] if isinstance(periods, (int, float)) else periods
        if self.anchors is not None:
            return Partition.from_anchors(self.anchors, periods, self.scales)
        if periods is not None and len(periods) != 1:
            raise MilestoningError("levels lie on one CV, so they take one period")
        return Partition.from_levels(self.levels, (periods[0] or None) if periods else None)


def _ops_series(source: Any, options: SeriesOptions) -> Iterator[Series]:
    """Opening an OPS file in full runs the code of any function CV stored in it."""
    import openpathsampling as paths

    from ..storage.frames import SnapshotSeries
    from ..storage.ops_files import open_storage

    with open_storage(None if isinstance(source, paths.Trajectory) else source) as storage:
        cvs = options.milestones.cvs if options.milestones else options.cvs
        if not cvs:
            raise MilestoningError("say which of the file's CVs to use with --cv")
        stored = {cv.name: cv for cv in storage.cvs} if storage else {}
        if unknown := [cv for cv in cvs if isinstance(cv, str) and cv not in stored]:
            raise MilestoningError(f"no CV {unknown[0]!r} is stored, only: {', '.join(stored)}")
        if storage and len(storage.steps):
            raise MilestoningError(
                "this file holds path-sampling steps, whose trajectories are selected and so say "
                "nothing of passage times; pass an unbiased trajectory itself"
            )
        cvs = [stored[cv] if isinstance(cv, str) else cv for cv in cvs]
        for index, trajectory in enumerate(storage.trajectories if storage else [source]):
            if len(trajectory):
                series = SnapshotSeries(f"trajectory {index}", trajectory, cvs)
                series.periods = [getattr(cv, "period", None) for cv in cvs]
                yield series


def _coordinate_series(path: Path, options: SeriesOptions) -> Series:
    from ..storage.frames import MDTrajSeries, cv_from_text, load_topology

    topology = load_topology(options.topology or path)
    cvs = options.milestones.cvs if options.milestones else options.cvs
    if not cvs:
        raise MilestoningError(f"say what to measure in {path}, as in --cv dihedral:4,6,8,14")
    cvs = [cv_from_text(cv, topology) if isinstance(cv, str) else cv for cv in cvs]
    return MDTrajSeries(path, topology, cvs)


def _series_of(source: Any, options: SeriesOptions) -> Iterator[Series]:
    path = Path(source) if isinstance(source, (str, os.PathLike)) else None
    suffix = path.suffix.lower() if path else ""
    if path and not path.exists():
        raise MilestoningError(f"there is no file {path}")
    if isinstance(source, np.ndarray) or suffix == ".npy":
        yield ArraySeries(path or source, options.cvs, options.width)
    elif path and (suffix in _COORDINATE_FORMATS or options.topology is not None):
        yield _coordinate_series(path, options)
    elif path and suffix not in SUFFIXES:
        yield TextSeries(path, options.cvs, options.width)
    elif path or is_open_storage(source) or hasattr(source, "as_proxies"):
        yield from _ops_series(source, options)
    else:
        raise MilestoningError(f"cannot read {type(source).__name__} as a trajectory")


class _Reader:
    """Streams every source once, and keeps only their crossings."""

    def __init__(self, options: SeriesOptions, question: Question) -> None:
        self.options, self.question = options, question
        self.pieces: list[tuple[int, np.ndarray, np.ndarray, float]] = []
        self.notes: list[str] = []
        self.units: dict[str | None, str] = {}
        self.frames = self.changes = self.skips = self._trajectory = 0
        self._partition: Partition | None = None

    def _cells_of(self, series: Series, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        if self._partition is None:
            self._partition = self.options.partition(series.periods)
            asked = self.question
            for label in (*asked.reactant, *asked.product, *(asked.subset or ())):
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
            times = chunk.times * (self.options.timestep or 1)
            faces = face_code(crossings[:, 1], crossings[:, 2])
            self.pieces.append((self._trajectory, faces, times[crossings[:, 0]], float(times[-1])))
        self.notes += series.notes
        self.units.setdefault(None if self.options.timestep else series.time_unit, series.name)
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

    def count(self, question: Question) -> Counted:
        counter = SequenceCounter(question.reactant, question.product, question.subset)
        for piece in self.pieces:
            counter.add(*piece)
        return counter.finish()

    def findings(self) -> Iterator[Finding]:
        text = f"Read {self.frames:,} frames, with {self.changes:,} changes of cell."
        yield Finding("input", text, "Check that this is all of your data.", is_warning=False)
        for note in self.notes:
            yield Finding("input", note, "Check that this is what happened.")
        if self.skips:
            text = (
                f"{self.skips} of {self.changes} changes of cell skipped a cell, so the frames may "
                "also miss short visits. Each face between two frames counts as crossed."
            )
            advice = "Save frames more often; and give the period if the CV is an angle."
            yield Finding("skipped cells", text, advice, self.skips > 0.01 * self.changes)


def from_trajectories(
    sources: Sequence[Any], options: SeriesOptions, question: Question
) -> Estimate:
    if options.timestep is not None and not 0 < options.timestep < np.inf:
        raise MilestoningError(f"the timestep must be positive, not {options.timestep}")
    reader = _Reader(options, question)
    for source in sources:
        for series in _series_of(source, options):
            reader.read(series)
    if not reader.frames:
        raise MilestoningError("the input holds no frames")
    try:
        estimate = from_long_trajectories(reader.count, question, is_cyclic=False)
    except MilestoningError as error:
        read = " ".join(finding.text for finding in reader.findings())
        raise MilestoningError(f"{error}. {read}") from None
    findings = (*reader.findings(), *estimate.findings)
    return replace(estimate, findings=findings, time_unit=next(iter(reader.units)))
