"""Voronoi faces that fall into pieces, because their cells meet on both sides of a periodic CV."""

from collections import defaultdict

import numpy as np
from scipy.spatial import KDTree

from ..hints import Json
from ..kinetics.labels import label_of

_PROBES, _FEWEST_PROBES, _LEAST_SHARE = 50_000, 20, 0.1


def split_faces(description: Json) -> list[str]:
    """Those whose second piece is sizeable, for the cells that `Partition.describe` gives.

    Each probe lies beside the face of its two nearest anchors, and shows which images they are.
    """
    if "anchors" not in description or not any(description["periods"]):
        return []
    anchors, periods = (
        np.array(description[name]) / description["scales"] for name in ("anchors", "periods")
    )
    anchors -= anchors.min(axis=0)
    sizes = np.where(periods > 0, periods, anchors.max(axis=0))
    wraps = np.where(periods > 0, periods, 3 * sizes + 1)
    probes = np.random.default_rng(0).random((_PROBES, len(sizes))) * sizes
    cells = np.sort(KDTree(anchors % wraps, boxsize=wraps).query(probes, 2)[1], axis=1)
    images = np.rint((probes[:, None] - anchors[cells]) / wraps).astype(int)
    kinds, counts = np.unique(
        np.hstack([cells, images[:, 1] - images[:, 0]]), axis=0, return_counts=True
    )
    pieces = defaultdict(list)
    for (low, high, *_), count in zip(kinds.tolist(), counts.tolist(), strict=True):
        pieces[label_of((low, high))].append(count)
    return [
        label
        for label, found in pieces.items()
        if sum(found) - max(found) > max(_FEWEST_PROBES, _LEAST_SHARE * sum(found))
    ]
