"""Trajectories that the user already has, cut into visits by levels, anchors or volumes."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np

from ..errors import DisconnectedError, MilestoningError
from ..geometry.partition import Partition, Periods
from ..hints import CV, FilePath, Numbers, Storage
from ..kinetics.sequences import Counted, SequenceCounter
from ..kinetics.visits import Visits
from ..readers.columns import read_columns
from ..readers.crossings import CrossingReader
from ..readers.series import Note, Series, from_array, from_frame
from ..readers.shots import are_shots, first_hits
from ..storage.reading import SUFFIXES, is_amber, is_open_storage
from ..study.question import Question, States
from ..views.plain import Finding, Source
from ..views.text import sources_read
from .estimates import Estimate
from .imported_tables import imported_estimate
from .long_estimates import from_long_trajectories
from .rates import with_rates
from .scenes import Sketch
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
    clock: str | None = None
    trajectories: str | None = None

    @cached_property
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

    from ..readers.frames import from_snapshots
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
                yield from_snapshots(f"trajectory {index}", trajectory, cvs)


def _coordinate_series(path: Path, options: SeriesOptions) -> Series:
    from ..readers.frames import cv_from_text, from_coordinates, load_topology

    topology = load_topology(options.topology or path)
    cvs = options.milestones.cvs if options.milestones else options.cvs
    if not cvs:
        raise MilestoningError(f"say what to measure in {path}, as in --cv dihedral:4,6,8,14")
    cvs = [cv_from_text(cv, topology) if isinstance(cv, str) else cv for cv in cvs]
    return from_coordinates(path, topology, cvs, options.timestep is not None)


def _series_of(source: Any, options: SeriesOptions) -> Iterator[Series]:
    path = Path(source) if isinstance(source, (str, os.PathLike)) else None
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix if path else ""
    if path and not path.exists():
        raise MilestoningError(f"there is no file {path}")
    if isinstance(source, np.ndarray) or suffix == ".npy":
        yield from_array(path or source, options.cvs, options.width)
    elif hasattr(type(source), "columns"):
        yield from_frame(source, options.cvs, options.width, options.clock)
    elif path and (suffix in _COORDINATE_FORMATS or options.topology or is_amber(path)):
        yield _coordinate_series(path, options)
    elif path and suffix not in SUFFIXES:
        yield read_columns(path, options.cvs, options.width, options.clock)
    elif path or is_open_storage(source) or hasattr(source, "as_proxies"):
        yield from _ops_series(source, options)
    else:
        raise MilestoningError(f"cannot read {type(source).__name__} as a trajectory")


def _findings(reader: CrossingReader, notes: Sequence[Note]) -> Iterator[Finding]:
    frames = sum(source.frames for source in reader.sources)
    text = f"Read {frames:,} frames, with {reader.changes:,} changes of cell."
    yield Finding("input", text, "Check that this is all of your data.", is_warning=False)
    # Many files with one fault make one finding.
    names = "|".join(re.escape(source.file) for source in sorted(reader.sources, reverse=True))
    alike = defaultdict(list)
    for note in notes:
        alike[re.sub(rf"{names}|[\d.]+", "", note.text)].append(note)
    for first, *others in alike.values():
        more = f" The like holds {len(others)} more time(s)." * bool(others)
        yield Finding("input", first.text + more, first.advice)
    if reader.skips:
        text = (
            f"{reader.skips} of {reader.changes} changes of cell skipped a cell, so the frames may "
            "also miss short visits. Each face between two frames counts as crossed."
        )
        advice = "Save frames more often; and give the period if the CV is an angle."
        yield Finding("skipped cells", text, advice, bool(reader.skips > 0.01 * reader.changes))


def _long(reader: CrossingReader, question: Question) -> Estimate:
    def count(asked: Question) -> Counted:
        counter = SequenceCounter(asked.reactant, asked.product, asked.subset)
        for number, cut in enumerate(reader.cuts):
            counter.add(number, cut.faces, cut.times, cut.span[1])
        return counter.finish()

    return from_long_trajectories(count, question, is_cyclic=False)


def _short(visits: Visits, question: Question) -> Estimate:
    estimate = imported_estimate(visits.including(question.reactant + question.product), question)
    return replace(estimate, name="CM of short trajectories")


def _sketch(reader: CrossingReader, is_long: bool) -> Sketch:
    """Short trajectories lie where they were started, and so give no free energy."""
    points = np.concatenate(reader.sampled) / reader.partition.scales
    names = [name.split(" (column")[0] for name in reader.sources[0].columns]
    tracks = [cut.faces[:100_000] for cut in reader.cuts[:10] if is_long]
    return Sketch(
        reader.partition.describe(), names, points, np.full(len(points), 1.0 * is_long), tracks
    )


def from_trajectories(
    sources: Sequence[Trajectory], options: SeriesOptions, question: Question, states: States
) -> Estimate:
    if options.timestep is not None and not 0 < options.timestep < np.inf:
        raise MilestoningError(f"the timestep must be positive, not {options.timestep}")
    if options.trajectories not in (None, "short", "long"):
        raise MilestoningError(f"trajectories are 'short' or 'long', not {options.trajectories!r}")
    labels = (*question.reactant, *question.product, *(question.subset or ()))
    reader = CrossingReader(options.partition, labels, options.timestep)
    for source in sources:
        for series in _series_of(source, options):
            reader.read(series)
    if not reader.sources:
        raise MilestoningError("the input holds no frames")
    read = tuple(Source(*source) for source in reader.sources)
    estimate_of, notes = partial(_long, reader), reader.notes
    is_open = options.trajectories is None and question.subset is None
    if options.trajectories == "short" or (is_open and are_shots(reader.partition, reader.cuts)):
        visits, more = first_hits(reader.partition, reader.cuts)
        estimate_of, notes = partial(_short, visits), notes + more
    try:
        estimate = estimate_of(question)
    except DisconnectedError:
        raise
    except MilestoningError as error:
        texts = [f"{line}." for line in sources_read(read)]
        texts += [finding.text for finding in _findings(reader, notes)]
        raise MilestoningError(f"{error}. {' '.join(texts)}") from None
    estimate = replace(without_unseen(estimate, reader.partition.describe()), states=states)
    if question.divides(states):
        estimate = with_rates(estimate, estimate_of, True)
    findings = (*_findings(reader, notes), *estimate.findings)
    estimate = replace(estimate, findings=findings, time_unit=read[0].time_unit, read=read)
    return replace(estimate, sketch=_sketch(reader, is_long=estimate.transitions is not None))
