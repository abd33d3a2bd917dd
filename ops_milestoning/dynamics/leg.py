"""The one definition of a leg: what each change of cell does to its row in the leg table.

Every back end only moves frames and notices changes of cell; it then calls these functions.
"""

import math

import numpy as np

from ..compiling import compiled
from ..geometry.cells import (
    Cells,
    distance_to_cell,
    gap,
    ground_count,
    locate,
    next_cell,
    off_centre,
    overshoot,
    squared_distance,
)
from ..kinetics import legs as col
from ..kinetics.legs import Restraint


@compiled
def restraint_energy(cells: Cells, home: Restraint, values: np.ndarray) -> float:
    """W/kT, with walls that are exactly zero inside the milestone's two cells."""
    along = off_centre(cells, home, values)
    is_plain = cells.are_levels and len(cells.volumes) == 0
    outside = 0.0 if is_plain else overshoot(cells, home.low, home.high, values)
    return (along * along + outside * outside) / (2 * home.width * home.width)


@compiled
def bias(cells: Cells, home: Restraint, values: np.ndarray) -> float:
    """exp(-W/kT) at a point inside the milestone's two cells."""
    along = off_centre(cells, home, values) / home.width
    return math.exp(-0.5 * along * along)


@compiled
def bias_all(cells: Cells, home: Restraint, values: np.ndarray, found: np.ndarray) -> None:
    for frame in range(len(values)):
        found[frame] = bias(cells, home, values[frame])


@compiled
def note_change(
    cells: Cells,
    home: Restraint,
    leg: np.ndarray,
    cell: int,
    last: int,
    before: np.ndarray,
    after: np.ndarray,
    until_recrossing: bool,
) -> None:
    """Book a frame that moved from ``cell`` to ``last``; frames and residence are up to date.

    A frame that jumps over cells crosses each face on the straight line between its ends.
    """
    if next_cell(cells, cell, last, before, after) != last:
        leg[col.SKIPS] += 1
    while cell != last and leg[col.OUTCOME] == col.UNFINISHED:
        following = next_cell(cells, cell, last, before, after)
        leg[col.FROM_CELL], leg[col.TO_CELL] = cell, following
        if following != home.low and following != home.high:
            leg[col.OUTCOME] = col.ARRIVED
        else:
            if leg[col.CROSSINGS] == 0:
                leg[col.FIRST_CROSSING], leg[col.APPROACH] = leg[col.FRAMES], leg[col.RESIDENCE]
            leg[col.CROSSINGS] += 1
            leg[col.LAST_CROSSING] = leg[col.FRAMES]
            moved = gap(cells, home.low, home.high, after) - gap(cells, home.low, home.high, before)
            leg[col.SLOWNESS] += 1 / abs(moved)
            if until_recrossing:
                leg[col.OUTCOME] = col.RECROSSED
        leg[col.ENTERED_FROM], cell = cell, following
    while cell != last:
        leg[col.ENTERED_FROM], cell = cell, next_cell(cells, cell, last, before, after)


@compiled
def open_leg(cells: Cells, home: Restraint, leg: np.ndarray, values: np.ndarray) -> int:
    """The start's cell. A hitting point that had jumped past its milestone's cells ends at once."""
    cell = locate(cells, values)
    if cell != home.low and cell != home.high:
        if max(cell, home.high) >= ground_count(cells):
            is_low = distance_to_cell(cells, home.low, values) < distance_to_cell(
                cells, home.high, values
            )
            leg[col.FROM_CELL], leg[col.TO_CELL] = home.low if is_low else home.high, cell
            leg[col.OUTCOME] = col.ARRIVED
            return cell
        if cells.are_levels:
            level = home.low if home.high == home.low + 1 else home.high
            above = home.high if level == home.low else home.low
            side = above if gap(cells, home.low, home.high, values) > 0 else level
            origin = cells.points[level]
        else:
            nearer = squared_distance(cells, home.low, values)
            side = home.low if nearer < squared_distance(cells, home.high, values) else home.high
            origin = cells.points[side]
        note_change(cells, home, leg, side, cell, origin, values, False)
    return cell


# Columns of a walk's table of arrivals. A visit that two frames leap over has no frame of its own.
WALKER, FRAME, LOW, HIGH, HAS_FRAME = range(5)
ARRIVAL_COLUMNS = 5


@compiled
def note_arrivals(
    cells: Cells,
    home: np.ndarray,
    goals: np.ndarray,
    cell: int,
    last: int,
    before: np.ndarray,
    after: np.ndarray,
    arrivals: np.ndarray,
) -> tuple[int, bool]:
    """From leg to leg: write each new milestone of this frame to ``arrivals`` and make it ``home``.

    Returns how many there were, and whether one of them is among the ``goals``.
    """
    count, first = 0, cell
    while cell != last:
        following = next_cell(cells, cell, last, before, after)
        low, high = min(cell, following), max(cell, following)
        if low != home[0] or high != home[1]:
            home[0], home[1] = low, high
            arrivals[count, LOW], arrivals[count, HIGH] = low, high
            arrivals[count, HAS_FRAME] = cell == first or following == last
            count += 1
            for goal in range(len(goals)):
                if goals[goal, 0] == low and goals[goal, 1] == high:
                    return count, True
        cell = following
    return count, False
