"""Which cells lie behind the reactant or the product, so that geometry tells which came last."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ..kinetics.labels import Face
from .partition import Partition
from .regions import Regions

BETWEEN, REACTANT, PRODUCT = -1, 0, 1


def _closed_cells(partition: Regions, ends: set[Face]) -> list[int]:
    """Volumes all of whose faces are ends, but for those with each other."""
    volumes = range(partition.first_volume, partition.n_cells)
    bordered = [cell for cell in volumes if (0, cell) in ends]
    return [
        cell
        for cell in bordered
        if all(face in ends or set(face) <= set(bordered) for face in partition.faces_of(cell))
    ]


def sides_of(partition: Partition, reactant: Sequence[Face], product: Sequence[Face]) -> np.ndarray:
    """For each cell: `BETWEEN` if both ends can be reached from it without crossing the other."""
    cells, ends = range(partition.n_cells), {*reactant, *product}
    regions = DisjointSet(cells)
    if isinstance(partition, Regions):  # two states are not meant to touch
        ends |= set(itertools.combinations(_closed_cells(partition, ends), 2))
    for face in set(partition.direct_faces) - ends:
        regions.merge(*face)
    for face in (
        ()
        if partition.are_levels and not len(partition.cells.volumes)
        else itertools.combinations(cells, 2)
    ):
        if face not in ends and not regions.connected(*face) and partition.touch(face):
            regions.merge(*face)
    region = np.array([regions[cell] for cell in cells])
    by_reactant, by_product = (np.isin(region, region[np.ravel(f)]) for f in (reactant, product))
    return np.where(by_reactant == by_product, BETWEEN, by_product * 1)


def owners_of(partition: Partition, states: Sequence[Sequence[Face]]) -> np.ndarray:
    """For each cell the number of the state that it lies behind, or `BETWEEN`."""
    owners = np.full(partition.n_cells, BETWEEN)
    for number, own in enumerate(states):
        others = [face for state in states if state is not own for face in state]
        owners[sides_of(partition, own, others) == REACTANT] = number
    return owners


def far_ends(owners: np.ndarray, states: Sequence[Sequence[Face]]) -> np.ndarray:
    """The cells between which round trips count: those behind a state, or else those beside it."""
    ends = owners.copy()
    for number, own in enumerate(states):
        if number not in owners:
            others = [face for state in states if state is not own for face in state]
            ends[np.setdiff1d(own, others)] = number
    return ends
