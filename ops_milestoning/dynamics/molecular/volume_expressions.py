"""`geometry.depths` as OpenMM expressions, in the variables of `expressions`."""

import itertools
import math
from functools import reduce

import numpy as np

from ...geometry import depths
from ...geometry.cells import Cells, ground_count
from ...kinetics.legs import Restraint
from . import expressions


def _beyond(row: list[float]) -> str:
    value, low, high = f"ms_s{int(row[depths.AXIS])}", row[depths.LOW], row[depths.HIGH]
    if period := row[depths.PERIOD]:
        turned = expressions.wrapped(f"{value} - ({(low + high) / 2!r})", period)
        parts = [f"abs({turned}) - ({(high - low) / 2!r})"]
    else:
        parts = [f"{value} - ({high!r})"] * math.isfinite(high)
        parts += [f"({low!r}) - {value}"] * (math.isfinite(low) and not row[depths.FLOOR])
    return f"({row[depths.SIGN]!r})*({reduce('max({}, {})'.format, parts)})"


def heights_over(table: np.ndarray) -> dict[int, str]:
    """For the cell of each volume, in the table's order."""
    found = {}
    for cell, rows in itertools.groupby(table.tolist(), lambda row: int(row[depths.CELL])):
        boxes: list[list[str]] = [[]]
        for row in rows:
            boxes[-1].append(_beyond(row))
            boxes += [[]] if row[depths.CLOSES] else []
        sides = [reduce("max({}, {})".format, box) for box in boxes[:-1]]
        found[cell] = reduce("min({}, {})".format, sides)
    return found


def holding_energy(cells: Cells) -> str:
    """W/kT, with walls that keep a walker on the side of each volume that its two cells are on."""
    heights = heights_over(cells.volumes)
    along = [f"ms_on{cell}*ms_over{cell}" for cell in heights] + ["(ms_ground - 1)*ms_offset"]
    along += [f"ms_ground*{expressions.off_centre(cells)}"] if len(cells.points) > 1 else []
    walls = (
        " + ".join(f"max(0, ms_{end}_side{cell}*ms_over{cell})^2" for cell in heights)
        for end in ("low", "high")
    )
    energy = f"0.5*ms_stiffness^2*(({' + '.join(along)})^2 + min({', '.join(walls)}))"
    return "; ".join([energy, *(f"ms_over{cell} = {text}" for cell, text in heights.items())])


def restraint_variables(cells: Cells, home: Restraint) -> dict[str, float]:
    order = list(dict.fromkeys(cells.volumes[:, depths.CELL].astype(int).tolist()))
    is_ground = home.high < ground_count(cells)
    variables = {}
    if len(cells.points) > 1:
        variables = expressions.restraint_variables(
            cells, home if is_ground else Restraint(0, 1, 1)
        )
    variables |= {"ms_offset": home.offset, "ms_stiffness": 1 / home.width, "ms_ground": is_ground}
    first = next((cell for cell in order if cell in home.face), None)
    variables |= {f"ms_on{c}": (c == first) * (1 if c == home.low else -1) for c in order}
    for end, own in zip(("low", "high"), home.face, strict=True):
        rank = order.index(own) if own in order else len(order)
        for place, cell in enumerate(order):
            variables[f"ms_{end}_side{cell}"] = (place == rank) - (place < rank)
    return variables
