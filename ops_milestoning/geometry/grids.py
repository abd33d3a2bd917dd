"""A free energy on a regular grid as a graph: its passes, its wells and its cheapest paths.

Nodes are numbered in C order. A free energy is in kT, and is infinite where it is not known.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import csgraph


class Grid:
    """The nodes of an array of this ``shape``, each joined to all that touch it."""

    def __init__(self, shape: Sequence[int], is_periodic: np.ndarray) -> None:
        self.shape = tuple(shape)
        self.is_periodic = np.array(is_periodic)
        # Each node's index along each axis, with shape (nodes, axes).
        self.indices = np.indices(self.shape).reshape(len(self.shape), -1).T
        edges = []
        for step in itertools.product((-1, 0, 1), repeat=len(self.shape)):
            reached = self.indices + step
            is_inside = (self.is_periodic | ((reached >= 0) & (reached < self.shape))).all(axis=1)
            if any(step):
                targets = np.ravel_multi_index(reached[is_inside].T, self.shape, mode="wrap")
                edges.append(np.column_stack([np.flatnonzero(is_inside), targets]))
        self.edges = np.concatenate(edges)

    def offsets(self, origin: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Return the shortest vectors between points that are given in units of the nodes."""
        difference = target - origin
        turns = np.where(self.is_periodic, np.rint(difference / self.shape), 0)
        return difference - turns * self.shape

    def beside(self, nodes: np.ndarray) -> np.ndarray:
        """Return the mask of the nodes that touch any in the mask ``nodes``."""
        found = np.zeros(len(nodes), bool)
        found[self.edges[nodes[self.edges[:, 0]], 1]] = True
        return found

    def passes(self, energy: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Return for each node the highest energy on its lowest way from the mask ``starts``."""
        levels = np.where(starts, energy, np.inf)
        source, target = self.edges.T
        while True:
            lowered = levels.copy()
            np.minimum.at(lowered, target, np.maximum(levels[source], energy[target]))
            if np.array_equal(lowered, levels, equal_nan=True):
                return levels
            levels = lowered

    def wells(self, energy: np.ndarray, depth: float) -> list[int]:
        """Return the bottoms of the wells that hold at least ``depth`` before they spill over."""
        passes = energy[self.edges].max(axis=1)
        basins = DisjointSet(range(len(energy)))
        bottom_of = list(range(len(energy)))
        bottoms = []
        for edge in np.argsort(passes, kind="stable")[: np.isfinite(passes).sum()]:
            first, second = (basins[node] for node in self.edges[edge].tolist())
            if first != second:
                deeper, shallower = sorted([bottom_of[first], bottom_of[second]], key=energy.item)
                if passes[edge] - energy[shallower] >= depth:
                    bottoms.append(shallower)
                basins.merge(first, second)
                bottom_of[basins[first]] = deeper
        return bottoms

    def _steps(self, energy: np.ndarray) -> sparse.csr_array:
        """Return the cost of each step between nodes of known energy.

        A step costs its length times ``exp(energy / 2)``. Without the 2 this would be its
        resistance to the flux, but the steps beyond a high barrier would then be lost in rounding.
        """
        edges = self.edges[np.isfinite(energy[self.edges]).all(axis=1)]
        source, target = edges.T
        lengths = np.linalg.norm(self.offsets(self.indices[source], self.indices[target]), axis=1)
        costs = lengths * np.exp((energy[edges].mean(axis=1) - energy.min()) / 2)
        ends = source.astype(np.int32), target.astype(np.int32)
        return sparse.csr_array((costs, ends), (len(energy), len(energy)))

    def joining(self, energy: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Return the mask of ``nodes``, and of the cheapest path between every two of them."""
        _, trees = csgraph.dijkstra(self._steps(energy), indices=nodes, return_predecessors=True)
        is_on_a_path = np.zeros(len(energy), bool)
        # Each tree holds the step back towards one of the nodes. All others follow it there.
        for before in trees:
            front = nodes
            while len(front):
                is_on_a_path[front] = True
                front = np.unique(before[front])
                front = front[front >= 0]
        return is_on_a_path

    def cheapest_path(
        self, energy: np.ndarray, starts: np.ndarray, goals: np.ndarray
    ) -> np.ndarray | None:
        """Return the nodes of a path that keeps to the valleys, or None if there is none."""
        graph = self._steps(energy)
        if not (graph.nnz and len(starts) and len(goals)):
            return None
        totals, before, _ = csgraph.dijkstra(
            graph, indices=starts, min_only=True, return_predecessors=True
        )
        path = [goals[totals[goals].argmin()]]
        if not np.isfinite(totals[path[0]]):
            return None
        while before[path[-1]] >= 0:
            path.append(before[path[-1]])
        return np.array(path[::-1])
