"""How far a point lies from the surface of a volume, compiled so that every back end shares it.

A volume is a union of boxes, and a box the intersection of ranges of scaled CVs. A table has a row
for each range. Its volumes come in the order in which they claim a point.
"""

import math

import numpy as np

from ..compiling import compiled, inlined

CELL, AXIS, LOW, HIGH, PERIOD = range(5)
SIGN = 5  # -1 for the outside of the range
FLOOR = 6  # 1 if the range begins at 0, as that of a distance does, where it then has no surface
CLOSES = 7  # 1 for the last range of a box
COLUMNS = 8
NO_VOLUMES = np.zeros((0, COLUMNS))


@inlined
def wrap(difference: float, period: float) -> float:
    """The nearest image of a difference."""
    inverse = 1.0 / period if period > 0 else 0.0
    return difference - period * np.rint(difference * inverse)


@inlined
def _beyond(table: np.ndarray, row: int, values: np.ndarray) -> float:
    value, low, high = values[int(table[row, AXIS])], table[row, LOW], table[row, HIGH]
    if table[row, PERIOD] > 0:
        beyond = abs(wrap(value - (low + high) / 2, table[row, PERIOD])) - (high - low) / 2
    elif table[row, FLOOR] > 0 and value >= low:
        beyond = value - high
    else:
        beyond = max(low - value, value - high)
    return table[row, SIGN] * beyond


@inlined
def height_from(table: np.ndarray, row: int, values: np.ndarray) -> tuple[float, int]:
    """Of a point over the volume that begins on this row, negative inside; and the next row."""
    cell, least, most = table[row, CELL], math.inf, -math.inf
    while row < len(table) and table[row, CELL] == cell:
        most = max(most, _beyond(table, row, values))
        if table[row, CLOSES] > 0:
            least, most = min(least, most), -math.inf
        row += 1
    return least, row


@compiled
def claimant(table: np.ndarray, values: np.ndarray) -> int:
    """The cell of the first volume that holds a point, or -1."""
    row = np.int64(0)
    while row < len(table):
        cell = int(table[row, CELL])
        height, row = height_from(table, row, values)
        if height < 0:
            return cell
    return -1


@compiled
def surface_gap(table: np.ndarray, low: int, high: int, values: np.ndarray) -> float:
    """Two cells meet on the surface of the one that claims first. Negative on ``low``'s side."""
    row = np.int64(0)
    while table[row, CELL] != low and table[row, CELL] != high:
        row += 1
    height = height_from(table, row, values)[0]
    return height if table[row, CELL] == low else -height


@compiled
def distance_to_claim(table: np.ndarray, cell: int, values: np.ndarray) -> float:
    """To being in a cell's own volume, if it has one, and in none that claims before it."""
    row, distance = np.int64(0), 0.0
    while row < len(table):
        is_own = table[row, CELL] == cell
        height, row = height_from(table, row, values)
        if is_own:
            return max(distance, height)
        distance = max(distance, -height)
    return distance


@compiled
def clearance(table: np.ndarray, values: np.ndarray) -> float:
    """A distance within which a point keeps its claimant."""
    row, least = np.int64(0), math.inf
    while row < len(table):
        first = row
        height, row = height_from(table, row, values)
        least = min(least, abs(height))
        for term in range(first, row):
            if table[term, FLOOR] > 0:
                least = min(least, abs(values[int(table[term, AXIS])] - table[term, LOW]))
        if height < 0:
            break
    return least


@inlined
def _stay(
    table: np.ndarray, row: int, before: np.ndarray, after: np.ndarray
) -> tuple[float, float, int]:
    """When a step, from time 0 to 1, enters and leaves a volume; and the next row."""
    first = height_from(table, row, before)[0]
    second, row = height_from(table, row, after)
    if (first < 0) == (second < 0):
        return (-1.0 if first < 0 else 2.0), 2.0, row
    time = first / (first - second)
    return (-1.0, time, row) if first < 0 else (time, 2.0, row)


@compiled
def next_claimant(table: np.ndarray, cell: int, before: np.ndarray, after: np.ndarray) -> int:
    """The cell of the volume that takes over from ``cell`` between two frames, or -1."""
    row, time = np.int64(0), 2.0
    while row < len(table):
        is_own = table[row, CELL] == cell
        enters, leaves, row = _stay(table, row, before, after)
        if is_own:
            time = min(time, leaves)
            break
        time = min(time, enters) if enters >= 0 else time
    row = np.int64(0)
    while row < len(table):
        other = int(table[row, CELL])
        enters, leaves, row = _stay(table, row, before, after)
        if enters <= time < leaves:
            return other
    return -1
