"""Long trajectories that the user already has, cut into visits by levels or anchors."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np

from ..errors import MilestoningError
from ..geometry.partition import Partition, Periods
from ..hints import CV, FilePath, Numbers, Storage
from ..kinetics.sequences import Counted, SequenceCounter
from ..readers.crossings import CrossingReader
from ..readers.series import ArraySeries, Series, TextSeries
from ..storage.reading import SUFFIXES, is_open_storage
from ..study.question import Question, States
from ..views.plain import Finding
from .estimates import Estimate
from .long_estimates import from_long_trajectories
from .rates import with_rates
from .surfaces import without_unseen

if TYPE_CHECKING:
    import mdtraj
    import openpathsampling as paths

    from ..geometry.milestones import Milestones

Trajectory: TypeAlias = "Storage | np.ndarray | paths.Trajectory"
_COORDINATE_FORMATS = {
    ".dcd", ".xtc", ".trr", ".h5", ".ncdf", ".netcdf", ".pdb", ".gro", ".xyz", ".mdcrd", ".crd",
    ".lammpstrj", ".dtr", ".arc", ".gsd", ".lh5", ".cif",
}  # fmt: skip


@dataclass(frozen=True)
class SeriesOptions:
    """How to find cells in a long trajectory. The arguments are those of `analyze`."""

    milestones: "Milestones | None" = None
    levels: "Numbers | None" = None
    anchors: "Numbers | None" = None
    periods: Periods | float = None
    scales: "Numbers | None" = None
    cvs: "Sequence[CV | str] | None" = None
    topology: "FilePath | mdtraj.Topology | None" = None
    timestep: float | None = None

    @property
    def width(self) -> int:
        return len(self.partition(None).scales)

    def partition(self, file_periods: Periods) -> Partition:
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
        return Partition.from_levels(
            cast(Numbers, self.levels), (periods[0] or None) if periods else None
        )


def _ops_series(source: Any, options: SeriesOptions) -> Iterator[Series]:
    """Opening an OPS file in full runs the code of any function CV stored in it."""
    import openpathsampling as paths

    from ..readers.frames import SnapshotSeries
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
    from ..readers.frames import MDTrajSeries, cv_from_text, load_topology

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


def _findings(reader: CrossingReader) -> Iterator[Finding]:
    text = f"Read {reader.frames:,} frames, with {reader.changes:,} changes of cell."
    yield Finding("input", text, "Check that this is all of your data.", is_warning=False)
    for note in reader.notes:
        yield Finding("input", note, "Check that this is what happened.")
    if reader.skips:
        text = (
            f"{reader.skips} of {reader.changes} changes of cell skipped a cell, so the frames may "
            "also miss short visits. Each face between two frames counts as crossed."
        )
        advice = "Save frames more often; and give the period if the CV is an angle."
        yield Finding("skipped cells", text, advice, reader.skips > 0.01 * reader.changes)


def from_trajectories(
    sources: Sequence[Trajectory], options: SeriesOptions, question: Question, states: States
) -> Estimate:
    if options.timestep is not None and not 0 < options.timestep < np.inf:
        raise MilestoningError(f"the timestep must be positive, not {options.timestep}")
    labels = (*question.reactant, *question.product, *(question.subset or ()))
    reader = CrossingReader(options.partition, labels, options.timestep)

    def count(asked: Question) -> Counted:
        counter = SequenceCounter(asked.reactant, asked.product, asked.subset)
        for piece in reader.pieces:
            counter.add(*piece)
        return counter.finish()

    for source in sources:
        for series in _series_of(source, options):
            reader.read(series)
    if not reader.frames:
        raise MilestoningError("the input holds no frames")
    try:
        estimate = from_long_trajectories(count, question, is_cyclic=False)
    except MilestoningError as error:
        read = " ".join(finding.text for finding in _findings(reader))
        raise MilestoningError(f"{error}. {read}") from None
    estimate = replace(without_unseen(estimate, options.partition(None).describe()), states=states)
    if question.divides(states):
        estimate = with_rates(
            estimate, partial(from_long_trajectories, count, is_cyclic=False), True
        )
    findings = (*_findings(reader), *estimate.findings)
    return replace(estimate, findings=findings, time_unit=next(iter(reader.units)))
