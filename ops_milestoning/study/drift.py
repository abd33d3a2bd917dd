"""Whether roaming walkers were still relaxing after their frames began to count."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from scipy import special

from .records import Roam
from .study import Batch

# A drift is a change by this factor, in a cell with this share, that chance gives this seldom.
_FACTOR, _SHARE, _LEVEL = 1.3, 0.1, 0.005


def drifting_cell(early: np.ndarray, late: np.ndarray) -> tuple[int, float, float] | None:
    """A cell and its two shares, from the same walkers' populations by walker and cell."""
    shares = np.array([part.sum(axis=0) / part.sum() for part in (early, late)])
    first, second = (
        (part - np.outer(part.sum(axis=1), share)) / part.sum()
        for part, share in zip((early, late), shares, strict=True)
    )
    error = (first - second).std(axis=0, ddof=1) * np.sqrt(len(early))
    low, high = np.sort(shares, axis=0)
    is_large = high > _SHARE
    limit = special.stdtrit(len(early) - 1, 1 - _LEVEL / 2 / max(is_large.sum(), 1))
    found = np.flatnonzero(is_large & (high > _FACTOR * low) & (high - low > limit * error))
    return (int(found[0]), shares[0, found[0]], shares[1, found[0]]) if len(found) else None


def drift(batches: Sequence[Batch[Roam]]) -> tuple[int, float, float] | None:
    """Sets each file's first quarter of frozen frames against its last half, in whole batches."""
    for _, own in groupby(batches, lambda batch: id(batch.archive)):
        by_walker = sorted(own, key=lambda batch: batch.task.walker)
        last = by_walker[-1].task
        parts = np.zeros((2, last.walker + last.size, len(last.ends)))
        for _, group in groupby(by_walker, lambda batch: batch.task.walker):
            stages = list(group)
            frames = np.array([batch.task.frames for batch in stages])
            middles = (frames.cumsum() - frames / 2) / frames.sum()
            for batch, middle in zip(stages, middles, strict=True):
                if not 0.25 < middle <= 0.5:
                    table = batch.array("census")
                    walker, low, high = table[:, :3].astype(int).T
                    place = walker[low == high], low[low == high]
                    np.add.at(parts[int(middle > 0.5)], place, table[low == high, 3])
        if parts.any(axis=2).all() and (found := drifting_cell(*parts)):
            return found
    return None
