"""Cells that volumes take out of levels, of Voronoi cells, or of all CV space. No OPS objects."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..hints import Json
from ..kinetics.labels import Face, face_of
from . import depths
from .cells import Cells, locate
from .partition import Partition
from .shapes import Box, Range, Shape, axes_of, holds, ranges_on, samples

# A volume that is not made of CV ranges has an axis of its own, with these two values. They put
# the restraint of its surface over all of its inside.
INSIDE, OUTSIDE = -0.25, 3.0
_HAIR = 1e-9


def _has_floor(side: Range) -> bool:
    return side.low == 0 and not side.period and side.high < math.inf


def _surfaces(side: Range) -> list[float]:
    return side.bounds[_has_floor(side) :]


def _spacing(sides: Sequence[Range]) -> float:
    """The usual distance between the surfaces on an axis."""
    bounds = np.unique([bound for side in sides for bound in _surfaces(side)])
    steps = np.diff(bounds)
    if len(steps := steps[steps > _HAIR * np.abs(bounds).max()]):
        return float(np.median(steps))
    return float(abs(bounds[0])) or 1.0


@dataclass(frozen=True, eq=False)
class Regions(Partition):
    """``shapes[i]`` is the cell ``i`` after those of the ``ground``, or after cell 0 without one.

    A point belongs to the first of them, in this ``order``, that holds it. ``opaque`` axes only
    say whether one volume holds a snapshot. On ``signed`` ones a force may push the CV below 0.
    """

    ground: Partition | None = None
    shapes: tuple[Shape, ...] = ()
    order: tuple[int, ...] = ()
    opaque: tuple[int, ...] = ()
    signed: tuple[int, ...] = ()

    @classmethod
    def over(
        cls,
        ground: Partition | None,
        shapes: Sequence[Shape],
        order: Sequence[int],
        opaque: Sequence[int] = (),
        signed: Sequence[int] = (),
    ) -> "Regions":
        """Further CVs are scaled so that their surfaces lie as far apart as the ground's."""
        points = np.zeros((1, 0)) if ground is None else ground.points
        periods, scales = ([], []) if ground is None else ([*ground.periods], [*ground.scales])
        unit = 1.0 if ground is None else ground.usual_size
        for axis in range(len(scales), max(map(max, map(axes_of, shapes))) + 1):
            sides = ranges_on(axis, shapes)
            periods.append(max(side.period for side in sides))
            scales.append((1.0 if axis in opaque else _spacing(sides)) / unit)
        return cls(
            points, np.array(periods, float), np.array(scales, float),
            ground is not None and ground.are_levels, ground, tuple(shapes), tuple(order),
            tuple(opaque), tuple(signed),
        )  # fmt: skip

    def describe(self) -> Json:
        def spelt(side: Range) -> list[object]:
            return [None if abs(entry) == math.inf else entry for entry in side]

        return {
            "ground": self.ground and self.ground.describe(),
            "volumes": [[list(map(spelt, box)) for box in shape] for shape in self.shapes],
            **{name: list(getattr(self, name)) for name in ("order", "opaque", "signed")},
        }

    @property
    def first_volume(self) -> int:
        return 1 if self.ground is None else self.ground.n_cells

    @property
    def n_cells(self) -> int:
        return self.first_volume + len(self.shapes)

    @property
    def usual_size(self) -> float:
        return 1.0 if self.ground is None else self.ground.usual_size

    @property
    def is_line(self) -> bool:
        return False

    def _rows(self, index: int) -> Iterator[list[float]]:
        for box in self.shapes[index]:
            for place, side in enumerate(box, 1):
                low, high, period = np.array(side[1:4]) / self.scales[side.axis]
                is_floor = _has_floor(side) and side.axis not in self.signed
                # As in OPS a range holds its lower bound, and not its upper one.
                shift = 1e-13 * max(
                    [self.usual_size, *np.abs(side.bounds) / self.scales[side.axis]]
                )
                bounds = low - shift, high - shift
                marks = -1 if side.outside else 1, is_floor, place == len(box)
                yield [self.first_volume + index, side.axis, *bounds, period, *marks]

    @cached_property
    def cells(self) -> Cells:
        table = np.array([row for index in self.order for row in self._rows(index)], float)
        points = np.zeros((1, 0)) if self.ground is None else self.ground.cells.points
        return Cells(points, self.periods / self.scales, self.are_levels, table, self.n_cells)

    def marks(self, axis: int) -> np.ndarray:
        own = self.points[:, axis : axis + 1].ravel()
        sides = ranges_on(axis, self.shapes)
        return np.array([*own, *(bound for side in sides for bound in _surfaces(side))])

    @cached_property
    def sizes(self) -> np.ndarray:
        """A volume's is the distance to the next surface on its CVs, within limits."""
        sizes = [np.inf] if self.ground is None else self.ground.sizes.tolist()
        for shape in self.shapes:
            least = self.usual_size
            for side in itertools.chain(*shape):
                apart = np.abs(self.marks(side.axis)[:, None] - _surfaces(side))
                apart /= self.scales[side.axis]
                least = apart[apart > _HAIR * self.usual_size].min(initial=least)
            sizes.append(max(least, 0.3 * self.usual_size))
        return np.array(sizes)

    def touch(self, face: Face) -> bool:
        """CVs may depend on each other in any way, so only a run tells which volumes touch."""
        return face[1] >= self.first_volume or (self.ground is not None and self.ground.touch(face))

    def surface_of(self, face: Face) -> int:
        """The cell of the volume on whose surface a face lies, or -1 for one of the ground."""
        cells = (self.first_volume + index for index in self.order)
        return next((cell for cell in cells if cell in face), -1)

    def faces_of(self, cell: int) -> list[Face]:
        """All that a volume's cell could have, the likely ones first."""
        faces = [face_of(cell, other) for other in range(self.n_cells) if other != cell]
        return sorted(faces, key=lambda face: face not in self.direct_faces)

    @cached_property
    def _far_point(self) -> np.ndarray:
        """One that few volumes hold. A distance is not negative, so high values come first."""
        point = np.zeros(len(self.scales))
        for axis in range(len(point)):
            values = samples(sides := ranges_on(axis, self.shapes))[::-1]
            held = [side._replace(outside=False).holds(values) for side in sides]
            point[axis] = values[np.sum([0 * values, *held], axis=0).argmin()]
        return point

    def _across(self, point: np.ndarray, step: np.ndarray) -> Face:
        """The cells on both sides of a point, in scaled CVs."""
        nudge = 1e-6 * self.usual_size * step / np.linalg.norm(step)
        return face_of(locate(self.cells, point - nudge), locate(self.cells, point + nudge))

    def _faces_around(self, box: Box) -> Iterator[Face]:
        middle, width = self._far_point.copy(), self.points.shape[1]
        for axis in axes_of((box,)):
            values = samples(ranges_on(axis, [(box,)]), self.marks(axis))
            own = (tuple(side._replace(axis=0) for side in box if side.axis == axis),)
            inside = values[holds(own, values[:, None])]
            middle[axis] = inside[len(inside) // 2]
        for side in box:
            for bound in _surfaces(side):
                step = np.arange(len(middle)) == side.axis
                face = self._across(np.where(step, bound, middle) / self.scales, step * 1.0)
                if face[0] >= self.first_volume or axes_of((box,)) >= set(range(width)):
                    yield face

    @cached_property
    def direct_faces(self) -> list[Face]:
        """Those that the ranges of the CVs foretell. Some may turn out not to exist."""
        found, hidden = set[Face](), set(self.opaque)
        cells = [self.first_volume + index for index in self.order]
        opaque = [c for c in cells if axes_of(self.shapes[c - self.first_volume]) <= hidden]
        for cell, shape in enumerate(self.shapes, self.first_volume):
            if cell in opaque[:-1]:  # taken to lie within the next
                found.add(face_of(cell, opaque[opaque.index(cell) + 1]))
            else:
                found.update(face for box in shape for face in self._faces_around(box))
        for face in self.ground.direct_faces if self.ground else ():
            point = self._far_point / self.scales
            on_face = self.ground.middle(face)  # type: ignore[union-attr]
            point[: len(on_face)] = on_face
            if depths.clearance(self.cells.volumes, point) > 1e-6 * self.usual_size:
                found.update([face] * (depths.claimant(self.cells.volumes, point) < 0))
        return sorted(face for face in found if face[0] != face[1])


def partition_from(description: Json) -> Partition:
    """The inverse of `Partition.describe`."""
    if "volumes" not in description:
        are_levels = "levels" in description
        names = "levels" if are_levels else "anchors", "periods", "scales"
        points, periods, scales = (np.array(description[name], float) for name in names)
        return Partition(points, periods, scales, are_levels)

    def side(axis: int, low: float | None, high: float | None, period: float, out: bool) -> Range:
        return Range(axis, -math.inf if low is None else low, math.inf if high is None else high,
                     period, out)  # fmt: skip

    shapes = [tuple(tuple(side(*s) for s in box) for box in v) for v in description["volumes"]]
    ground = description["ground"] and partition_from(description["ground"])
    return Regions.over(ground, shapes, *(description[n] for n in ("order", "opaque", "signed")))
