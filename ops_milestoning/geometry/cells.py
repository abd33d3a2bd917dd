"""Cell arithmetic on scaled CV values, compiled so that every back end shares it."""

import math
from typing import NamedTuple

import numpy as np

from ..compiling import compiled, inlined
from ..kinetics.legs import Restraint
from .depths import claimant, distance_to_claim, next_claimant, surface_gap, wrap


class Cells(NamedTuple):
    """A partition of CV space.

    With ``are_levels``, ``points`` is one column of levels, and level ``i`` lies between
    cells ``i`` and ``i + 1`` (on a ring, the last one leads back to cell 0). Otherwise its
    rows are Voronoi anchors. A period of 0 means that the CV is not periodic.

    These are the ground cells, on the first CVs. Each of the ``volumes``, a table of
    `geometry.depths`, takes a further cell out of them. ``n_cells`` counts both.
    """

    points: np.ndarray
    periods: np.ndarray
    are_levels: bool
    volumes: np.ndarray
    n_cells: int


@inlined
def ground_count(cells: Cells) -> int:
    return len(cells.points) + int(cells.are_levels and cells.periods[0] == 0)


@inlined
def squared_distance(cells: Cells, anchor: int, values: np.ndarray) -> float:
    total = 0.0
    for axis in range(cells.points.shape[1]):
        difference = values[axis] - cells.points[anchor, axis]
        if cells.periods[axis] > 0:
            difference = wrap(difference, cells.periods[axis])
        total += difference * difference
    return total


@inlined
def ground_cell(cells: Cells, values: np.ndarray) -> int:
    count = len(cells.points)
    if cells.are_levels:
        value, period, first = values[0], cells.periods[0], cells.points[0, 0]
        if period > 0:
            value -= period * math.floor((value - first) / period)
        cell = 0
        while cell < count and value >= cells.points[cell, 0]:
            cell += 1
        return cell % count if period > 0 else cell
    nearest, least = 0, math.inf
    for anchor in range(count):
        distance = squared_distance(cells, anchor, values)
        if distance < least:
            nearest, least = anchor, distance
    return nearest


@compiled
def locate(cells: Cells, values: np.ndarray) -> int:
    """The cell that holds a point."""
    cell = claimant(cells.volumes, values) if len(cells.volumes) else -1
    return cell if cell >= 0 else ground_cell(cells, values)


@compiled
def locate_all(cells: Cells, values: np.ndarray, found: np.ndarray) -> None:
    for frame in range(len(values)):
        found[frame] = locate(cells, values[frame])


@compiled
def next_cell(cells: Cells, cell: int, last: int, before: np.ndarray, after: np.ndarray) -> int:
    """The cell after ``cell`` on the straight line between two frames, which ends in ``last``."""
    count = len(cells.points)
    if max(cell, last) >= ground_count(cells):
        following = next_claimant(cells.volumes, cell, before, after)
        if following >= 0:
            return following
        if min(cell, last) < ground_count(cells):
            return last
        # Any ground cell between two volumes will do, if it is the same on the way back.
        return min(ground_cell(cells, before), ground_cell(cells, after))
    if cells.are_levels:
        if cells.periods[0] == 0:
            return cell + 1 if last > cell else cell - 1
        rising = wrap(after[0] - before[0], cells.periods[0]) > 0
        return (cell + (1 if rising else count - 1)) % count
    own_before = squared_distance(cells, cell, before)
    own_after = squared_distance(cells, cell, after)
    following, earliest = last, math.inf
    for anchor in range(count):
        lead_after = squared_distance(cells, anchor, after) - own_after
        if lead_after < 0:
            lead_before = squared_distance(cells, anchor, before) - own_before
            if lead_before > lead_after and lead_before / (lead_before - lead_after) < earliest:
                following, earliest = anchor, lead_before / (lead_before - lead_after)
    return following


@inlined
def level_between(cells: Cells, low: int, high: int) -> float:
    return cells.points[low if high == low + 1 else high, 0]


@inlined
def anchor_distance(cells: Cells, low: int, high: int) -> float:
    return math.sqrt(squared_distance(cells, low, cells.points[high]))


@compiled
def gap(cells: Cells, low: int, high: int, values: np.ndarray) -> float:
    """Signed distance from a point to the plane of the face between two cells."""
    if high >= ground_count(cells):
        return surface_gap(cells.volumes, low, high, values)
    if cells.are_levels:
        return wrap(values[0] - level_between(cells, low, high), cells.periods[0])
    lead = squared_distance(cells, low, values) - squared_distance(cells, high, values)
    return lead / (2 * anchor_distance(cells, low, high))


@inlined
def off_centre(cells: Cells, home: Restraint, values: np.ndarray) -> float:
    """From the centre of a restraint; on a ring the short way round, so that it never jumps."""
    along = gap(cells, home.low, home.high, values) - home.offset
    is_level = cells.are_levels and home.high < ground_count(cells)
    return wrap(along, cells.periods[0]) if is_level and home.offset != 0 else along


@compiled
def distance_to_cell(cells: Cells, cell: int, values: np.ndarray) -> float:
    """Roughly; it is continuous, and 0 inside."""
    distance, count = distance_to_claim(cells.volumes, cell, values), len(cells.points)
    if cell >= ground_count(cells) or ground_cell(cells, values) == cell:
        return distance
    if cells.are_levels:
        period = cells.periods[0]
        below = (cell - 1) % count if period > 0 else max(cell - 1, 0)
        first = abs(wrap(values[0] - cells.points[below, 0], period))
        second = abs(wrap(values[0] - cells.points[min(cell, count - 1), 0], period))
        return max(distance, min(first, second))
    for other in range(count):
        if other != cell:
            distance = max(distance, gap(cells, cell, other, values))
    return distance


@compiled
def overshoot(cells: Cells, low: int, high: int, values: np.ndarray) -> float:
    """Roughly how far a point lies outside two cells; exactly 0 inside them."""
    cell = locate(cells, values)
    if cell == low or cell == high:  # noqa: SIM109 - plain comparisons compile faster
        return 0.0
    if len(cells.volumes):
        nearer = min(distance_to_cell(cells, low, values), distance_to_cell(cells, high, values))
        return max(nearer, 1e-300)
    if cells.are_levels:
        return abs(gap(cells, low, high, values))
    return min(abs(gap(cells, low, cell, values)), abs(gap(cells, high, cell, values)))
