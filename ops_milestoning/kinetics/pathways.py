"""Net flux from reactant to product, and the routes that carry it."""

import heapq
import itertools
from collections.abc import Iterator

import numpy as np

from .chain import Chain

# The net flux of each link, by its two milestones.
Fluxes = dict[int, dict[int, float]]


def net_flux(chain: Chain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(from, to, flux): passages that take a link, less those that take it backwards."""
    source, target, flux = chain.reactive_flux
    codes, opposite = (
        a * chain.space.n_milestones + b for a, b in ((source, target), (target, source))
    )
    place = np.minimum(np.searchsorted(codes, opposite), len(codes) - 1)
    return source, target, flux - np.where((codes[place] == opposite)[:, None], flux[place], 0)


def _widest_path(fluxes: Fluxes, starts: np.ndarray, goals: np.ndarray) -> tuple[list[int], float]:
    queue = [(-np.inf, int(start), int(start)) for start in np.flatnonzero(starts)]
    came_from: dict[int, int] = {}
    while queue:
        negative_width, node, parent = heapq.heappop(queue)
        if node in came_from:
            continue
        came_from[node] = parent
        if goals[node]:
            path = [node]
            while came_from[path[-1]] != path[-1]:
                path.append(came_from[path[-1]])
            return path[::-1], -negative_width
        for other, flux in fluxes.get(node, {}).items():
            heapq.heappush(queue, (max(negative_width, -flux), other, node))
    return [], 0.0


def dominant_pathways(chain: Chain) -> Iterator[tuple[list[int], float]]:
    """Routes by falling share: the one with the widest bottleneck, then the widest of the rest."""
    fluxes: Fluxes = {}
    for source, target, flux in zip(*net_flux(chain), strict=True):
        if flux[0] > 0:
            fluxes.setdefault(int(source), {})[int(target)] = float(flux[0])
    while True:
        path, width = _widest_path(fluxes, chain.space.reactant, chain.space.product)
        if width < 1e-9:
            return
        yield path, width
        for source, target in itertools.pairwise(path):
            fluxes[source][target] -= width


def route_shares(chain: Chain, routes: list[list[int]]) -> np.ndarray:
    """What each route in turn can carry of the net flux that the earlier ones left."""
    source, target, flux = net_flux(chain)
    row_of = {
        link: row for row, link in enumerate(zip(source.tolist(), target.tolist(), strict=True))
    }
    shares = []
    for route in routes:
        rows = [row_of[link] for link in itertools.pairwise(route)]
        shares.append(np.maximum(flux[rows].min(axis=0), 0))
        flux[rows] -= shares[-1]
    return np.array(shares)
