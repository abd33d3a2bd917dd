"""OPS states, as the milestones on their edges."""

import itertools
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import openpathsampling as paths

from ..errors import MilestoningError
from ..hints import CV
from ..kinetics.labels import Labels, as_labels, label_of, listing
from .cells import locate
from .identity import cv_identity
from .milestones import (
    LevelMilestones,
    MilestoneCell,
    Milestones,
    VolumeMilestones,
    VoronoiMilestones,
)
from .partition import Partition
from .regions import Regions
from .shapes import either, is_same, is_within
from .volumes import ShapeReader, flattened, leaves, period_of

logger = logging.getLogger(__name__)
Ends: TypeAlias = "Labels | paths.Volume | Iterable[str | paths.Volume]"
AxisOf = Callable[[CV], int]


class NoEdgeError(MilestoningError):
    """The edge of a state is not made of milestones."""


def _holds(volume: paths.Volume, partition: Partition, axis_of: AxisOf, point: np.ndarray) -> bool:
    """Whether a volume holds a point of CV space, found without a snapshot."""
    if isinstance(volume, paths.volume.VolumeCombination):
        parts = (_holds(v, partition, axis_of, point) for v in (volume.volume1, volume.volume2))
        return bool(volume.fnc(*parts))
    if isinstance(volume, paths.volume.NegatedVolume):
        return not _holds(volume.volume, partition, axis_of, point)
    if isinstance(volume, (paths.FullVolume, paths.EmptyVolume)):
        return bool(volume(None))
    if isinstance(volume, MilestoneCell) and _is_cell_of(volume, partition, axis_of):
        return bool(locate(partition.cells, point / partition.scales) == volume.index)
    is_range = isinstance(volume, paths.CVDefinedVolume)
    if is_range and (axis := axis_of(volume.collectivevariable)) < len(point):
        stand_in = object.__new__(type(volume))
        vars(stand_in).update(vars(volume), collectivevariable=np.float64)
        return bool(stand_in(point[axis]))
    raise NoEdgeError("is not defined by ranges of the milestones' own CVs")


def _is_cell_of(cell: MilestoneCell, partition: Partition, axis_of: AxisOf) -> bool:
    own, axes = cell.milestones, list(range(len(partition.scales)))
    return own.partition.describe() == partition.describe() and [*map(axis_of, own.cvs)] == axes


def _cells_between_levels(partition: Partition, holds: Callable[[float], bool]) -> list[bool]:
    levels, period = partition.points[:, 0], partition.periods[0]
    span = levels[-1] - levels[0]
    edges = [levels[-1] - period, *levels] if period else [levels[0] - span, *levels]
    edges += [] if period else [levels[-1] + span]
    inside = []
    for cell, (low, high) in enumerate(itertools.pairwise(edges)):
        # An outer cell is judged at its level alone: a state may end short of infinity.
        fractions = np.linspace(1e-6, 1 - 1e-6, 50)
        if not period and cell in (0, len(levels)):
            near = fractions[-1] if cell == 0 else fractions[0]
            if holds(low + near * (high - low)):
                fractions = np.array([near])
        if len(found := {holds(low + f * (high - low)) for f in fractions}) > 1:
            raise NoEdgeError(f"ends inside cell {cell}")
        inside.append(found.pop())
    return inside


def _volume_cells(volume: paths.Volume, partition: Regions, reader: ShapeReader) -> list[bool]:
    """A state must claim first, or be cut only by volumes inside it."""
    parts = list(leaves(volume))
    if all(
        isinstance(p, MilestoneCell) and _is_cell_of(p, partition, reader.axis_of) for p in parts
    ):
        return [any(part.index == cell for part in parts) for cell in range(partition.n_cells)]
    shape = reader.read(volume)
    within = [is_within(own, shape) for own in partition.shapes]
    if not is_same(either(*itertools.compress(partition.shapes, within)), shape):
        raise NoEdgeError("is none of the volumes that make the milestones")
    return [False] * partition.first_volume + within


def edge_labels(volume: paths.Volume, partition: Partition, reader: ShapeReader) -> tuple[str, ...]:
    """Of the milestones between the cells inside a volume and those outside it."""

    def holds(*point: float) -> bool:
        return _holds(volume, partition, reader.axis_of, np.array(point))

    if isinstance(partition, Regions):
        inside = _volume_cells(volume, partition, reader)
    elif partition.are_levels:
        inside = _cells_between_levels(partition, holds)
    else:
        inside = [holds(*anchor) for anchor in partition.points]
    faces = [
        face
        for face in itertools.combinations(range(partition.n_cells), 2)
        if inside[face[0]] != inside[face[1]] and partition.touch(face)
    ]
    if not faces:
        raise NoEdgeError("has no milestone on its edge")
    return tuple(map(label_of, faces))


class _StoredReader(ShapeReader):
    """A file knows a CV by its definition, or its name and arguments."""

    def __init__(self, identities: Sequence[str]) -> None:
        super().__init__()
        self._identities = list(identities)

    def axis_of(self, cv: CV) -> int:
        if (identity := cv_identity(cv)) not in self._identities:
            self._identities.append(identity)
        return self._identities.index(identity)


def stored_labels(
    volume: paths.Volume, partition: Partition, cvs: Sequence[str]
) -> tuple[str, ...]:
    """For a study that has been run, and so can take no new milestone."""
    try:
        return edge_labels(volume, partition, _StoredReader(cvs))
    except NoEdgeError as reason:
        raise MilestoningError(
            f"the state {volume.name!r} {reason}, so this study did not record when it was "
            "entered: run one with that state in its network"
        ) from None


def _with_periods(milestones: Milestones, states: Sequence[paths.Volume]) -> Milestones:
    """A periodic state knows what the milestones on its CV may not have been told."""
    partition, reader = milestones.partition, ShapeReader(milestones.cvs)
    periods = partition.periods.copy()
    for leaf in (leaf for state in states for leaf in leaves(state) if period_of(leaf)):
        if (axis := reader.axis_of(leaf.collectivevariable)) < len(periods):
            if periods[axis] and not np.isclose(periods[axis], period_of(leaf), rtol=1e-3):
                raise MilestoningError(
                    f"CV {milestones.cvs[axis].name!r} has the period {period_of(leaf):g} in a "
                    f"state, but {periods[axis]:g} in the milestones"
                )
            periods[axis] = periods[axis] or period_of(leaf)
    if (periods == partition.periods).all():
        return milestones
    logger.warning("The milestones take their period, %s, from the states.", periods.tolist())
    if not partition.are_levels:
        return VoronoiMilestones(milestones.cvs, partition.points, [*periods], partition.scales)
    levels = partition.points[:, 0]
    if len(levels) == 2:  # a ring needs three
        levels = np.append(levels, (levels.sum() + periods[0]) / 2)
    return LevelMilestones(milestones.cvs[0], levels, periods[0])


def _as_they_are(milestones: Milestones, states: Sequence[paths.Volume]) -> list[tuple[str, ...]]:
    partition = milestones.partition
    found = [edge_labels(state, partition, ShapeReader(milestones.cvs)) for state in states]
    for state in () if partition.are_levels or isinstance(partition, Regions) else states:
        if not all(isinstance(leaf, MilestoneCell) for leaf in leaves(state)):
            logger.warning(
                "State %r is taken as the Voronoi cells whose anchors it holds. To keep its own "
                "edge, give the milestones in a list: MilestoningNetwork([milestones], ...).",
                state.name,
            )
    return found


def _edges(given: object, states: list[paths.Volume]) -> tuple[Milestones, list[tuple[str, ...]]]:
    """The milestones, with the states among them if their edges are not milestones already."""
    if isinstance(given, VolumeMilestones):
        if all(isinstance(leaf, MilestoneCell) for state in states for leaf in leaves(state)):
            return given, _as_they_are(given, states)
        milestones = given.with_states(states)
    elif isinstance(given, Milestones):
        try:
            return (ground := _with_periods(given, states)), _as_they_are(ground, states)
        except NoEdgeError:
            milestones = VolumeMilestones([ground], states)
    else:
        parts = [_with_periods(v, states) if type(v) in _GROUNDS else v for v in flattened(given)]
        milestones = VolumeMilestones(parts, states)
    cells = milestones.state_cells
    faces = ([f for f in milestones.partition.faces_of(c) if not set(f) <= {*cells}] for c in cells)
    return milestones, [tuple(map(label_of, own)) for own in faces]


_GROUNDS = LevelMilestones, VoronoiMilestones


def parts_of(end: Ends, role: str) -> list["paths.Volume | tuple[str, ...]"]:
    """Each volume is a state, and all the labels together are one."""
    if isinstance(end, paths.Volume):
        return [end]
    items = [end] if isinstance(end, str) or not isinstance(end, Iterable) else list(end)
    volumes = [item for item in items if isinstance(item, paths.Volume)]
    if not volumes:
        return [as_labels(items if isinstance(end, Iterator) else end, role)]
    labels = [item for item in items if not isinstance(item, paths.Volume)]
    return volumes + ([as_labels(labels, role)] if labels else [])


class State(NamedTuple):
    name: str
    labels: tuple[str, ...]


def resolve(given: object, ends: dict[str, Ends]) -> tuple[Milestones, dict[str, list[State]]]:
    """The milestones that these states need, and for each role its states."""
    parts = {role: parts_of(end, role) for role, end in ends.items()}
    volumes = [part for own in parts.values() for part in own if isinstance(part, paths.Volume)]
    milestones, edges = _edges(given, volumes)
    letters = (chr(65 + n % 26) * (n // 26 + 1) for n in itertools.count())
    spare = (name for name in letters if name not in [volume.name for volume in volumes])
    found: dict[str, list[State]] = {role: [] for role in ends}
    for role, part in ((role, part) for role, own in parts.items() for part in own):
        if isinstance(part, paths.Volume):
            found[role].append(State(part.name if part.is_named else next(spare), edges.pop(0)))
        else:
            labels = tuple(map(label_of, map(milestones.partition.face, part)))
            found[role].append(State(listing(labels), labels))
    return milestones, found
