"""OPS volumes, read as shapes over their CVs."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import openpathsampling as paths
from openmm import unit

from ..errors import MilestoningError
from ..hints import CV, Snapshot
from .equivalents import equivalent
from .molecular_cvs import DihedralCV
from .regions import INSIDE, OUTSIDE
from .shapes import EVERYTHING, NOTHING, Range, Shape, axes_of, both, either, is_within, without

logger = logging.getLogger(__name__)
_COMBINATIONS: dict[type, Callable[[Shape, Shape], Shape]] = {
    paths.UnionVolume: either,
    paths.IntersectionVolume: both,
    paths.RelativeComplementVolume: without,
    paths.SymmetricDifferenceVolume: lambda a, b: either(without(a, b), without(b, a)),
}


class Indicator:
    """Stands in as the CV of a volume that is not made of CV ranges."""

    def __init__(self, volume: paths.Volume) -> None:
        self.volume, self.__uuid__ = volume, volume.__uuid__
        self.name = volume.name if volume.is_named else type(volume).__name__

    def measure(self, snapshot: Snapshot) -> float:
        return INSIDE if self.volume(snapshot) else OUTSIDE


def flattened(things: object) -> Iterator[paths.Volume]:
    """The volumes in interface sets and lists, to any depth."""
    if isinstance(things, paths.Volume):
        yield things
    elif isinstance(things, Iterable) and not isinstance(things, str):
        for thing in things:
            yield from flattened(thing)
    else:
        raise MilestoningError(
            "milestones must be LevelMilestones, VoronoiMilestones, OPS volumes, interface sets "
            f"or a TIS network, not {things!r}"
        )


def leaves(volume: paths.Volume) -> Iterator[paths.Volume]:
    if type(volume) in _COMBINATIONS:
        yield from (leaf for part in (volume.volume1, volume.volume2) for leaf in leaves(part))
    elif type(volume) is paths.volume.NegatedVolume:
        yield from leaves(volume.volume)
    else:
        yield volume


def period_of(volume: paths.Volume) -> float:
    """What a periodic range says of its CV; 0 if nothing."""
    if not (isinstance(volume, paths.PeriodicCVDefinedVolume) and volume.wrap):
        return 0.0
    length = volume.period_max - volume.period_min
    return float(length._value if unit.is_quantity(length) else length)


def _range(volume: paths.CVDefinedVolume, axis: int) -> Shape:
    low, high, period = float(volume.lambda_min), float(volume.lambda_max), period_of(volume)
    if period:
        length = (high - low) % period
        return ((Range(axis, low, low + length, period),),) if length else NOTHING
    outside = low > high and isinstance(volume, paths.PeriodicCVDefinedVolume)
    low, high = (high, low) if outside else (low, high)
    if isinstance(equivalent(volume.collectivevariable), DihedralCV):
        # The same snapshots, with no jump in the distance to the surface.
        low, high, period = max(low, -math.pi), min(high, math.pi), 2 * math.pi
    if low >= high or 0 < period <= high - low:
        return EVERYTHING if (low < high) != outside else NOTHING
    return either(((Range(axis, low, high, period, outside),),))


class ShapeReader:
    """Numbers the CVs as it meets them, after those that it was given."""

    def __init__(self, cvs: Sequence[CV] = ()) -> None:
        self.cvs = list(cvs)

    def axis_of(self, cv: CV) -> int:
        """OPS would take two CVs of one name for the same; our own are their definitions."""
        for axis, known in enumerate(self.cvs):
            if known.__uuid__ == cv.__uuid__ or (hasattr(cv, "definition") and cv == known):
                return axis
        self.cvs.append(cv)
        return len(self.cvs) - 1

    def read(self, volume: paths.Volume) -> Shape:
        kind = type(volume)
        if kind in _COMBINATIONS:
            return _COMBINATIONS[kind](self.read(volume.volume1), self.read(volume.volume2))
        if kind is paths.volume.NegatedVolume:
            return without(EVERYTHING, self.read(volume.volume))
        # A range over a whole period gives itself a class of this name.
        if kind in (paths.FullVolume, paths.EmptyVolume) or kind.__name__ == "MonkeyPatch":
            return EVERYTHING if volume(None) else NOTHING
        if kind in (paths.CVDefinedVolume, paths.PeriodicCVDefinedVolume):
            return _range(volume, self.axis_of(volume.collectivevariable))
        return ((Range(self.axis_of(Indicator(volume)), -math.inf, 0.0),),)


def without_unused(
    cvs: Sequence[CV], shapes: Sequence[Shape], kept: int
) -> tuple[list[CV], list[Shape]]:
    """Renumbered, without those CVs after the first ``kept`` on which no shape depends."""
    used = sorted(set(range(kept)).union(*map(axes_of, shapes)))
    return [cvs[axis] for axis in used], [
        tuple(tuple(side._replace(axis=used.index(side.axis)) for side in box) for box in shape)
        for shape in shapes
    ]


def claiming_order(shapes: Sequence[Shape], states: Sequence[int]) -> list[int]:
    """States first, and then from the inside out, so that each set keeps its inner shells."""
    inside = np.array([[a != b and is_within(a, b) for a in shapes] for b in shapes])
    depth = np.zeros(len(shapes), int)
    for _ in shapes:
        depth = (inside * (depth + 1)).max(axis=1)
    return [*states, *(int(i) for i in np.argsort(depth, kind="stable") if i not in states)]


def check_sense(
    volumes: Sequence[paths.Volume], shapes: Sequence[Shape], states: list[int]
) -> None:
    """What the ranges of the CVs alone can tell. Volumes on different CVs are checked in a run."""
    for index, (volume, shape) in enumerate(zip(volumes, shapes, strict=True)):
        if not shape or is_within(EVERYTHING, shape):
            which = "every" if shape else "no"
            raise MilestoningError(f"the volume {volume.name!r} holds {which} snapshot")
        for state in (state for state in states if state != index):
            is_inside, names = is_within(shape, shapes[state]), (volume.name, volumes[state].name)
            is_cut = axes_of(shape) == axes_of(shapes[state]) and both(shape, shapes[state])
            if index in states and (is_inside or is_cut):
                raise MilestoningError(
                    f"the states {names[0]!r} and {names[1]!r} overlap; no snapshot may be in both"
                )
            if is_inside:
                logger.warning("Volume %r lies inside the state %r, and is no milestone.", *names)
