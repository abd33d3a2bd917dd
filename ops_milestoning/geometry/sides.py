"""Which cells lie behind the reactant or the product, so that geometry tells which came last."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ..kinetics.labels import Face
from .partition import Partition

BETWEEN, REACTANT, PRODUCT = -1, 0, 1


def sides_of(partition: Partition, reactant: Sequence[Face], product: Sequence[Face]) -> np.ndarray:
    """For each cell: `BETWEEN` if both ends can be reached from it without crossing the other."""
    cells, ends = range(partition.n_cells), {*reactant, *product}
    regions = DisjointSet(cells)
    for face in set(partition.direct_faces) - ends:
        regions.merge(*face)
    for face in () if partition.are_levels else itertools.combinations(cells, 2):
        if face not in ends and not regions.connected(*face) and partition.touch(face):
            regions.merge(*face)
    region = np.array([regions[cell] for cell in cells])
    by_reactant, by_product = (np.isin(region, region[np.ravel(f)]) for f in (reactant, product))
    return np.where(by_reactant == by_product, BETWEEN, by_product * 1)


def far_ends(sides: np.ndarray, reactant: Sequence[Face], product: Sequence[Face]) -> np.ndarray:
    """The cells between which round trips count: those behind an end, or else those beside it."""
    ends = sides.copy()
    for side, own, other in ((REACTANT, reactant, product), (PRODUCT, product, reactant)):
        if side not in sides:
            ends[np.setdiff1d(own, other)] = side
    return ends
