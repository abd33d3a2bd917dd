"""Levels and anchors from a free energy on a grid, 2 to 3 kT apart along the ways that matter.

Anchors lie along the valleys that join the states, and the side valleys that lead to deep wells.
Their Voronoi cells are slabs across those valleys, and so fill all of the space. Positions are in
units of the grid's nodes, and free energies in kT.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from .grids import Grid

# Neighbours differ by at most this free energy, so that about a tenth of the legs climb the step.
_ENERGY_STEP = 2.5
# They lie at most this share of the grid apart, and on however steep a slope at least this share.
_LONGEST_STEP = 1 / 9
_SHORTEST_STEP = 1 / 48
# A route whose pass lies this far above the lowest one carries about 5 % as much flux.
ROUTE_MARGIN = 3.0
# The search for a further route avoids the passes found so far by this many nodes.
_PASS_RADIUS = 5.0
# This many searches can close a plateau that takes up half of the grid.
_MOST_SEARCHES = 60
# Two routes have a ridge of at least this height between them, which is well above the noise.
_RIDGE_HEIGHT = 1.5
# A well of this depth would make the legs of a slab that held it long.
_WELL_DEPTH = 3.0
# A path gets no anchors where it runs within this many nodes of an earlier one.
_SAME_VALLEY = 3.0
# A path is smoothed over this many nodes, since a kink would tilt the milestones beside it.
_SMOOTHING = 1.5


def _unknown_as_highest(energy: np.ndarray) -> np.ndarray:
    return np.asarray(np.minimum(energy, energy[np.isfinite(energy)].max()))


def _spread_along(points: np.ndarray, energy: np.ndarray, grid_size: int) -> np.ndarray:
    """Return points along a line through ``points``, with its ends, at even steps of difficulty."""
    lengths = np.linalg.norm(np.diff(points, axis=0), axis=1) / grid_size
    by_energy = np.minimum(np.abs(np.diff(energy)) / _ENERGY_STEP, lengths / _SHORTEST_STEP)
    difficulty = np.cumsum([0, *np.maximum(by_energy, lengths / _LONGEST_STEP)])
    marks = np.linspace(0, difficulty[-1], int(np.ceil(difficulty[-1])) + 1)
    return np.column_stack([np.interp(marks, difficulty, column) for column in points.T])


def levels_between(low: float, high: float, energy: np.ndarray, is_periodic: bool) -> np.ndarray:
    """Return levels from ``low`` to ``high`` on one CV. Unknown energies count as the highest."""
    energy = _unknown_as_highest(energy)
    places = np.linspace(low, high, int(np.ceil(high - low)) + 1)
    period = len(energy) if is_periodic else None
    along = np.interp(places, np.arange(len(energy)), energy, period=period)
    return _spread_along(places[:, None], along, len(energy))[:, 0]


def _is_behind_a_ridge(grid: Grid, energy: np.ndarray, node: int, others: np.ndarray) -> bool:
    """Tell whether the straight way from a node to the nearest of some others crosses a ridge."""
    offsets = grid.offsets(grid.indices[node], grid.indices[others])
    shortest = offsets[np.linalg.norm(offsets, axis=1).argmin()]
    steps = np.linspace(0, shortest, int(np.abs(shortest).max()) + 1)
    line = np.rint(grid.indices[node] + steps).astype(int)
    along = energy[np.ravel_multi_index(tuple(line.T), grid.shape, mode="wrap")]
    return bool(along.max() > max(along[0], along[-1]) + _RIDGE_HEIGHT)


def _is_another_route(
    grid: Grid, energy: np.ndarray, path: np.ndarray, routes: Sequence[np.ndarray]
) -> bool:
    """Tell whether a ridge parts some stretch of a path from all the known routes.

    Otherwise the path only runs along the flank of one of their valleys.
    """
    if not routes:
        return True
    known = np.concatenate(routes)
    return any(_is_behind_a_ridge(grid, energy, node, known) for node in path)


def _routes(grid: Grid, energy: np.ndarray, ends: Sequence[np.ndarray]) -> list[np.ndarray]:
    """List paths between two sets of nodes over ever higher passes, as far as those matter.

    Each search closes the highest point of its path, so that the next must go another way.
    """
    without_gaps = _unknown_as_highest(energy)
    energy = energy.copy()
    routes: list[np.ndarray] = []
    lowest_pass = np.inf
    for _ in range(_MOST_SEARCHES):
        path = grid.cheapest_path(energy, *ends)
        if path is None or energy[path].max() > lowest_pass + ROUTE_MARGIN:
            break
        top = path[energy[path].argmax()]
        lowest_pass = min(lowest_pass, energy[top])
        if _is_another_route(grid, without_gaps, path, routes):
            routes.append(path)
        distances = np.linalg.norm(grid.offsets(grid.indices[top], grid.indices), axis=1)
        energy[distances < _PASS_RADIUS] = np.inf
    return routes


def _valleys(grid: Grid, energy: np.ndarray, states: Sequence[np.ndarray]) -> list[np.ndarray]:
    """List the paths that need anchors, beginning with one from the reactant to the product."""
    is_in_a_state = states[0] | states[1]
    is_open = ~is_in_a_state | grid.beside(~is_in_a_state)
    # The states are joined somehow, so a gap in the frames is a high pass, and no wall.
    without_gaps = np.where(is_open, _unknown_as_highest(energy), np.inf)
    energy = np.where(is_open, energy, np.inf)
    rims = [np.flatnonzero(state & np.isfinite(energy)) for state in states]
    routes = _routes(grid, energy, rims)
    if not routes:
        return []
    home, goal = (rim[energy[rim].argmin()] for rim in rims)
    highest = energy[routes[0]].max() + ROUTE_MARGIN
    wells = [well for well in grid.wells(energy, _WELL_DEPTH) if energy[well] < highest]
    # The chain can weigh two routes against each other only if milestones join them.
    pairs = [(home, goal)]
    pairs += [pair for route in routes for pair in ((home, route[0]), (goal, route[-1]))]
    pairs += [(end, well) for end in (home, goal) for well in wells]
    joins = [
        grid.cheapest_path(without_gaps, np.array([start]), np.array([end])) for start, end in pairs
    ]
    return [path for path in [joins[0], *routes, *joins[1:]] if path is not None and len(path) > 1]


def _smoothed(grid: Grid, path: np.ndarray) -> np.ndarray:
    """Return a path's points without kinks, and without jumps where a periodic axis wraps."""
    nodes = grid.indices[path]
    steps = grid.offsets(nodes[:-1], nodes[1:])
    points = np.cumsum(np.vstack([nodes[:1], steps]), axis=0)
    # A mirror image through each end keeps the ends in place.
    padded = np.pad(points, [(len(points) - 1,) * 2, (0, 0)], "reflect", reflect_type="odd")
    return ndimage.gaussian_filter1d(padded, _SMOOTHING, axis=0)[len(points) - 1 : 1 - len(points)]


def anchors_between(grid: Grid, energy: np.ndarray, states: Sequence[np.ndarray]) -> np.ndarray:
    """Return anchors (anchors, axes), given the masks of the nodes in the reactant and the product.

    There are none if no known nodes join the two.
    """
    anchors = [np.empty((0, len(grid.shape)))]
    covered = np.empty((0, len(grid.shape)))
    for path in _valleys(grid, energy, states):
        points = _smoothed(grid, path)
        spread = _spread_along(points, _unknown_as_highest(energy)[path], max(grid.shape))
        distances = np.linalg.norm(grid.offsets(spread[:, None], covered), axis=2)
        is_new = distances.min(axis=1, initial=np.inf) > _SAME_VALLEY
        anchors.append(spread[is_new])
        if is_new.any():
            covered = np.vstack([covered, points])
    return np.concatenate(anchors)


def levels_around(
    bounds: np.ndarray, is_in_a_state: np.ndarray, energy: np.ndarray, is_periodic: bool
) -> np.ndarray:
    """Return the ``bounds``, with levels in each interval between them that lies in no state."""
    intervals = zip(itertools.pairwise(bounds), is_in_a_state, strict=True)
    parts = [
        [low] if is_inside else levels_between(low, high, energy, is_periodic)[:-1]
        for (low, high), is_inside in intervals
    ]
    return np.concatenate([*parts, [] if is_periodic else bounds[-1:]])
