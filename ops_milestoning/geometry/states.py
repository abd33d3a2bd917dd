"""The milestones that bound an OPS state volume."""

import itertools
import logging

import numpy as np
import openpathsampling as paths

from ..errors import MilestoningError
from ..kinetics.labels import label_of
from .cells import locate
from .milestones import MilestoneCell, Milestones

logger = logging.getLogger(__name__)


def _holds(volume: paths.Volume, milestones: Milestones, point: np.ndarray) -> bool:
    """Whether a volume holds a point of CV space, found without a snapshot."""
    if isinstance(volume, paths.volume.VolumeCombination):
        parts = (_holds(part, milestones, point) for part in (volume.volume1, volume.volume2))
        return bool(volume.fnc(*parts))
    if isinstance(volume, paths.volume.NegatedVolume):
        return not _holds(volume.volume, milestones, point)
    if isinstance(volume, (paths.FullVolume, paths.EmptyVolume)):
        return bool(volume(None))
    if isinstance(volume, MilestoneCell) and volume.milestones == milestones:
        partition = milestones.partition
        return bool(locate(partition.cells, point / partition.scales) == volume.index)
    if isinstance(volume, paths.CVDefinedVolume):
        for cv, value in zip(milestones.cvs, point, strict=True):
            if cv.__uuid__ == volume.collectivevariable.__uuid__:
                stand_in = object.__new__(type(volume))
                vars(stand_in).update(vars(volume), collectivevariable=np.float64)
                return bool(stand_in(value))
    raise MilestoningError(
        f"state {volume.name!r} is not defined by ranges of the milestones' own CVs, so its "
        "edge is no milestone: name the milestones by their labels"
    )


def _cells_between_levels(volume: paths.Volume, milestones: Milestones) -> list[bool]:
    levels, period = milestones.partition.points[:, 0], milestones.partition.periods[0]
    span = levels[-1] - levels[0]
    edges = [levels[-1] - period, *levels] if period else [levels[0] - span, *levels]
    edges += [] if period else [levels[-1] + span]
    inside = []
    for cell, (low, high) in enumerate(itertools.pairwise(edges)):
        # An outer cell is judged at its level alone: a state may end short of infinity.
        fractions = np.linspace(1e-6, 1 - 1e-6, 50)
        if not period and cell in (0, len(levels)):
            near = fractions[-1] if cell == 0 else fractions[0]
            if _holds(volume, milestones, np.array([low + near * (high - low)])):
                fractions = np.array([near])
        found = {_holds(volume, milestones, np.array([low + f * (high - low)])) for f in fractions}
        if len(found) > 1:
            raise MilestoningError(
                f"state {volume.name!r} ends inside cell {cell}: add a level at its edge"
            )
        inside.append(found.pop())
    return inside


def bounding_labels(volume: paths.Volume, milestones: Milestones) -> list[str]:
    """Labels of the milestones between the cells inside a volume and those outside it."""
    partition = milestones.partition
    if partition.are_levels:
        inside = _cells_between_levels(volume, milestones)
    else:
        inside = [_holds(volume, milestones, anchor) for anchor in partition.points]
        if "[" in str(volume).replace(str(milestones), ""):
            logger.warning(
                "State %r is taken as the Voronoi cells whose anchors it holds: %s.",
                volume.name,
                np.flatnonzero(inside).tolist(),
            )
    faces = [
        face
        for face in itertools.combinations(range(partition.n_cells), 2)
        if inside[face[0]] != inside[face[1]] and partition.touch(face)
    ]
    if not faces:
        raise MilestoningError(f"no milestone lies on the edge of state {volume.name!r}")
    return [label_of(face) for face in faces]
