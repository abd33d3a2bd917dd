"""Volumes as plain data: unions of boxes, whose sides are ranges of CVs. No OPS objects."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import MilestoningError

_MOST_BOXES = 2000


class Range(NamedTuple):
    """``low <= value < high``, modulo a ``period`` if it has one; or, if ``outside``, the rest."""

    axis: int
    low: float
    high: float
    period: float = 0.0
    outside: bool = False

    def holds(self, values: np.ndarray) -> np.ndarray:
        if self.period:
            return ((values - self.low) % self.period < self.high - self.low) != self.outside
        return ((self.low <= values) & (values < self.high)) != self.outside

    @property
    def bounds(self) -> list[float]:
        return [bound for bound in (self.low, self.high) if math.isfinite(bound)]


Box = tuple[Range, ...]
Shape = tuple[Box, ...]
NOTHING: Shape = ()
EVERYTHING: Shape = ((),)


def ranges_on(axis: int, shapes: Iterable[Shape]) -> list[Range]:
    return [side for shape in shapes for box in shape for side in box if side.axis == axis]


def samples(sides: Sequence[Range], more: Iterable[float] = ()) -> np.ndarray:
    """A value from each of the pieces into which these ranges, and ``more`` bounds, cut an axis."""
    bounds = np.array([*more, *(bound for side in sides for bound in side.bounds)])
    if period := max((side.period for side in sides), default=0):
        bounds = np.concatenate([bounds - period, bounds, bounds + period])
    bounds = np.unique(bounds)
    # Bounds that only rounding tells apart are one.
    bounds = bounds[np.diff(bounds, prepend=-np.inf) > 1e-12 * np.abs(bounds).max(initial=0)]
    if not len(bounds):
        return np.zeros(1)
    span = np.ptp(bounds) or 1.0
    return np.concatenate([[bounds[0] - span], (bounds[1:] + bounds[:-1]) / 2, [bounds[-1] + span]])


def _reduced(box: Box) -> Box | None:
    """Without the ranges that others imply; None if nothing lies in it."""
    kept: list[Range] = []
    for _, group in itertools.groupby(sorted(set(box)), lambda side: side.axis):
        values = samples(sides := list(group))
        inside = {side: side.holds(values) for side in sides}
        whole = np.all(list(inside.values()), axis=0)
        if not whole.any():
            return None
        for side in sides:
            rest = [mask for other, mask in inside.items() if other != side]
            if (np.all([np.ones_like(whole), *rest], axis=0) == whole).all():
                del inside[side]
        kept += inside
    return tuple(kept)


def either(*shapes: Shape) -> Shape:
    boxes = {box for shape in shapes for box in map(_reduced, shape) if box is not None}
    return tuple(sorted(box for box in boxes if not any(set(other) < set(box) for other in boxes)))


def both(first: Shape, second: Shape) -> Shape:
    if len(first) * len(second) > _MOST_BOXES:
        raise MilestoningError(f"a volume may be made of at most {_MOST_BOXES} boxes of CV ranges")
    return either(tuple(one + other for one in first for other in second))


def without(shape: Shape, other: Shape) -> Shape:
    for box in other:
        shape = both(shape, tuple((side._replace(outside=not side.outside),) for side in box))
    return shape


def is_within(inner: Shape, outer: Shape) -> bool:
    return not without(inner, outer)


def is_same(first: Shape, second: Shape) -> bool:
    return first == second or (is_within(first, second) and is_within(second, first))


def axes_of(shape: Shape) -> set[int]:
    return {side.axis for box in shape for side in box}


def holds(shape: Shape, points: np.ndarray) -> np.ndarray:
    """For each row of CV values."""
    found = np.zeros(len(points), bool)
    for box in shape:
        found |= np.all([~found, *(side.holds(points[:, side.axis]) for side in box)], axis=0)
    return found
