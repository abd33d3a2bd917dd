"""The milestones that a survey's record stands for, in a study that was given only two states."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import openpathsampling as paths

from ..errors import MilestoningError
from ..geometry.cvs import DirectionCV, PositionCV
from ..geometry.identity import cv_identity
from ..geometry.milestones import (
    LevelMilestones,
    Milestones,
    VolumeMilestones,
    VoronoiMilestones,
    check_cv,
)
from ..geometry.molecular_cvs import DihedralCV, DistanceCV, ForceCV
from ..geometry.regions import Regions
from ..geometry.shapes import axes_of
from ..hints import CV
from ..study.header import Axis, Placement

# The sources of an axis, beside the names of the classes below.
STATES = "states"
CANDIDATES = "candidates"
_CLASSES = {
    kind.__name__: kind for kind in (PositionCV, DirectionCV, DihedralCV, DistanceCV, ForceCV)
}
# A survey needs only CVs and states, so this many points stand in for the milestones.
_STAND_INS = 3
_CELLS = 20


class TwoStates(NamedTuple):
    """All that a user gave: two states, and perhaps the CVs to choose from.

    ``alone`` has the two states as its volumes, and so holds their CVs.
    """

    reactant: paths.Volume
    product: paths.Volume
    cvs: tuple[CV, ...] | None
    alone: VolumeMilestones

    @classmethod
    def checked(cls, reactant: object, product: object, cvs: object = None) -> "TwoStates":
        """Check the arguments of `MilestoningNetwork.between`."""
        for role, state in (("reactant", reactant), ("product", product)):
            if not isinstance(state, paths.Volume):
                raise MilestoningError(
                    f"the {role} must be one OPS volume, such as a CVDefinedVolume, not {state!r}"
                )
        candidates = None
        if cvs is not None:
            candidates = tuple(cvs) if isinstance(cvs, (list, tuple)) else (cvs,)
            for cv in candidates:
                check_cv(cv)
        return cls(reactant, product, candidates, VolumeMilestones([], [reactant, product]))

    @property
    def regions(self) -> Regions:
        """The two states as plain data."""
        return self.alone.partition

    @property
    def has_ranges(self) -> bool:
        """Whether ranges of CVs say where the product lies, so that walkers can be led there."""
        return bool(axes_of(self.regions.shapes[1]) - set(self.regions.opaque))

    @property
    def identity(self) -> tuple[str, ...]:
        """The texts by which a file knows the candidates."""
        return tuple(map(cv_identity, self.cvs or ()))

    def cv_of(self, axis: Axis) -> CV:
        """Return the CV that an axis of a placement names."""
        if axis.source == STATES:
            return self.alone.cvs[axis.which]
        if axis.source == CANDIDATES:
            return (self.cvs or ())[axis.which]
        return _CLASSES[axis.source].from_dict(axis.arguments or {})

    def milestones(self, placement: Placement) -> Milestones:
        """Return the levels or Voronoi cells of a placement, or stand-ins if it has none yet."""
        axes = placement.axes
        cvs = list(map(self.cv_of, axes))
        points = np.array(placement.points) if placement.points else _stand_ins(axes)
        periods = [axis.period for axis in axes]
        if len(axes) == 1:
            return LevelMilestones(cvs[0], points[:, 0], periods[0])
        return VoronoiMilestones(cvs, points, periods, [axis.step for axis in axes])


def _stand_ins(axes: Sequence[Axis]) -> np.ndarray:
    """Return a few points as far apart as milestones usually are, to give walkers a scale."""
    points = np.tile([axis.first for axis in axes], (_STAND_INS, 1))
    points[:, 0] += axes[0].step * axes[0].count * (0.5 + np.arange(_STAND_INS) / _CELLS)
    return points
