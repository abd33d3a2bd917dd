"""Cell arithmetic as OpenMM expressions in the scaled CVs ``ms_s0``, ``ms_s1``, ...

They mirror `geometry.cells`. Every name begins with ``ms_``, to keep clear of a user's own.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ...geometry.cells import Cells, anchor_distance, level_between
from ...kinetics.legs import Restraint


def wrapped(difference: str, period: float) -> str:
    if not period:
        return f"({difference})"
    return f"(({difference}) - {float(period)!r}*floor(({difference})/{float(period)!r} + 0.5))"


def _squared_distance(periods: np.ndarray, point: Sequence[str]) -> str:
    terms = [
        wrapped(f"ms_s{axis} - ({coordinate})", period) + "^2"
        for axis, (coordinate, period) in enumerate(zip(point, periods, strict=False))
    ]
    return "(" + " + ".join(terms) + ")"


def _to_variable(cells: Cells, name: str) -> str:
    return _squared_distance(
        cells.periods, [f"{name}{axis}" for axis in range(cells.points.shape[1])]
    )


def squared_distances(points: np.ndarray, periods: np.ndarray) -> list[str]:
    return [_squared_distance(periods, list(map(repr, row))) for row in points.tolist()]


def off_centre(cells: Cells) -> str:
    """From the centre of a restraint on a level or a Voronoi face."""
    if cells.are_levels:
        return wrapped("ms_s0 - ms_low0 - ms_offset", cells.periods[0])
    lead = f"({_to_variable(cells, 'ms_low')} - {_to_variable(cells, 'ms_high')})"
    return f"({lead}*ms_reach - ms_offset)"


def restraint_energy(cells: Cells) -> str:
    """W/kT inside the two cells, in the variables of `restraint_variables`."""
    return f"0.5*({off_centre(cells)}*ms_stiffness)^2"


def holding_energy(cells: Cells) -> str:
    return f"{restraint_energy(cells)} + {wall_energy(cells)}"


def wall_energy(cells: Cells) -> str:
    """Half-harmonic walls in units of kT, exactly zero inside the two cells."""
    if cells.are_levels:
        return "0"
    depths = [
        f"min((ms_to_low - {other})*ms_low_reach{cell}, (ms_to_high - {other})*ms_high_reach{cell})"
        for cell, other in enumerate(squared_distances(cells.points, cells.periods))
    ]
    own = "; ".join(f"ms_to_{end} = {_to_variable(cells, f'ms_{end}')}" for end in ("low", "high"))
    return f"0.5*ms_stiffness^2*({' + '.join(f'max(0, {depth})^2' for depth in depths)}); {own}"


def bias_energy(squares: Sequence[str], sharpness: float, heights: Sequence[str]) -> str:
    """That of `starts.bias` in kT. Each sum is taken relative to about its largest term."""
    powers = [f"ms_power{index}" for index in range(len(squares))]
    lifted = [f"{power} + {height}" for power, height in zip(powers, heights, strict=True)]
    sums, definitions = [], []
    for name, terms in (("ms_top", powers), ("ms_lifted_top", lifted)):
        sums.append(f"({name} + log({' + '.join(f'exp({term} - {name})' for term in terms)}))")
        # Rounded, so that it has no derivative to work out.
        definitions.append(f"{name} = floor({reduce('max({}, {})'.format, terms)})")
    for power, square in zip(powers, squares, strict=True):
        definitions.append(f"{power} = -{sharpness!r}*{square}")
    return "; ".join([" - ".join(sums), *definitions])


def restraint_variables(cells: Cells, home: Restraint) -> dict[str, float]:
    variables = {"ms_offset": home.offset, "ms_stiffness": 1 / home.width}
    if cells.are_levels:
        return variables | {"ms_low0": level_between(cells, *home.face)}
    for name, cell in (("ms_low", home.low), ("ms_high", home.high)):
        variables |= {f"{name}{axis}": value for axis, value in enumerate(cells.points[cell])}
        for other in range(len(cells.points)):
            distance = anchor_distance(cells, cell, other)
            variables[f"{name}_reach{other}"] = 0.5 / distance if distance else 0.0
    return variables | {"ms_reach": 0.5 / anchor_distance(cells, *home.face)}


def stays_in_cell(cells: Cells) -> str:
    """1 inside the cell of `cell_variables`; 0 outside, and wherever rounding leaves doubt."""
    if cells.are_levels:
        if cells.periods[0]:
            return f"step(ms_half - abs({wrapped('ms_s0 - ms_middle', cells.periods[0])}))"
        return "step(ms_s0 - ms_bottom)*step(ms_top - ms_s0)"
    own = _to_variable(cells, "ms_anchor")
    # The cell's own anchor is told from the others by its number, not by its distance.
    tests = [
        f"max(delta(ms_cell - {cell}), step({other} - ms_own))"
        for cell, other in enumerate(squared_distances(cells.points, cells.periods))
    ]
    return f"{'*'.join(tests)}; ms_own = {own}*(1 + 1e-12)"


def cell_variables(cells: Cells, cell: int) -> dict[str, float]:
    if not cells.are_levels:
        anchor = {f"ms_anchor{axis}": value for axis, value in enumerate(cells.points[cell])}
        return anchor | {"ms_cell": cell}
    levels, period = cells.points[:, 0], cells.periods[0]
    edges = np.concatenate([[levels[-1] - period if period else -1e30], levels, [1e30]])
    bottom, top = edges[cell], edges[cell + 1]
    if period:
        return {"ms_middle": (bottom + top) / 2, "ms_half": (top - bottom) / 2 * (1 - 1e-12)}
    return {"ms_bottom": bottom, "ms_top": np.nextafter(top, -np.inf)}
