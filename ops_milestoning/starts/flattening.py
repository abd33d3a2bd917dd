"""Heights for the roaming bias, from the walkers' moves between its centres.

A histogram gives the free energy only once walkers have crossed the whole range many times. Their
moves give it as soon as they go back and forth between neighbours, at any barrier height. Let
``C_mn`` count the moves from centre ``m`` to ``n`` under one bias, and let ``C_m`` be a row's sum.
If ``Z_m`` is the centre's population without the bias, detailed balance says

    h_n Z_n / (h_m Z_m) = (C_mn / C_m) / (C_nm / C_n)

Each such pair under each bias is one measurement of ``ln Z_n - ln Z_m``, and least squares joins
them. The idea is that of transition-matrix Monte Carlo, DHAM and TRAM.

In ``C`` a frame belongs to each centre by that centre's share of the bias, ``h_m g_m``. A centre
that is far too high then claims frames that never came near it, and one that is far too low claims
none of those that did. So a measurement's variance, ``1 / V_mn + 1 / V_nm``, comes from the visits
``V``, in which a frame is shared by ``g_m`` alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..kinetics.numerics import TINY
from .centres import WALL
from .moves import COUNT, FEWEST_MOVES, FROM, TO, VISITS

# This weak pull towards the last estimate holds together parts that no walker has joined.
_PULL = 1e-4
# The part of the walkers' time that follows the populations; the rest is spread evenly.
_FOLLOWING = 0.25
# Favoured centres may lie this many kT above a ceiling.
_FAVOURED_RISE = 3.0
# A centre is wanted if it is to get this part of the mean share.
_WANTED_SHARE = 0.5
# Lower heights would underflow.
_LOWEST_HEIGHT = -600.0


class Epoch(NamedTuple):
    """The moves of all walkers under one bias, as rows of the array ``moves``."""

    heights: np.ndarray
    moves: np.ndarray


class Flattened(NamedTuple):
    """New heights, and the ``log_scale`` with which frames under them weigh 1 on average.

    ``is_wanted`` marks the centres that walkers should visit: no walls, and none above a ceiling.
    """

    heights: np.ndarray
    log_scale: float
    is_wanted: np.ndarray


def _both_ways(
    left: np.ndarray, reached: np.ndarray, is_measured: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of the measured moves to a higher centre, and of each one's way back.

    A move whose way back was not measured is left out. There are ``size`` centres.
    """
    upward = np.flatnonzero(is_measured & (left < reached))
    downward = np.flatnonzero(is_measured & (left > reached))
    # A move and its way back have the same number here.
    pair = np.minimum(left, reached) * size + np.maximum(left, reached)
    _, up, down = np.intersect1d(pair[upward], pair[downward], return_indices=True)
    return upward[up], downward[down]


def _measurements(epoch: Epoch, is_free: np.ndarray) -> tuple[np.ndarray, ...]:
    """Pairs of centres ``m`` and ``n``, each with ``ln Z_n - ln Z_m`` and one over its variance."""
    size = len(is_free)
    moves = epoch.moves
    log_totals = np.log(np.bincount(moves[:, FROM].astype(int), moves[:, COUNT], size) + TINY)
    # Several batches may have a row for the same move, and those rows are summed.
    all_codes = (moves[:, FROM] * size + moves[:, TO]).astype(int)
    codes, code_of = np.unique(all_codes, return_inverse=True)
    counts = np.bincount(code_of, moves[:, COUNT], len(codes))
    visits = np.bincount(code_of, moves[:, VISITS], len(codes))
    left, reached = np.divmod(codes, size)
    is_measured = (counts > 0) & (visits > 0) & is_free[reached]
    up, down = _both_ways(left, reached, is_measured, size)
    m = left[up]
    n = reached[up]
    biased = np.log(counts[up]) - log_totals[m] - np.log(counts[down]) + log_totals[n]
    precisions = visits[up] * visits[down] / (visits[up] + visits[down])
    return m, n, biased - epoch.heights[n] + epoch.heights[m], precisions


def log_populations(epochs: Sequence[Epoch], is_free: np.ndarray) -> np.ndarray:
    """``ln Z`` of the centres that are no walls, from epochs in the order in which they ran.

    Early epochs weigh less, since the walkers were further from equilibrium. A centre that no
    walker has come near is taken to be as rare as the rarest one, which draws walkers to it.
    """
    size = len(is_free)
    frames = np.cumsum([epoch.moves[:, VISITS].sum() for epoch in epochs])
    recency = (frames / max(frames[-1], 1)) ** 2
    parts = [_measurements(epoch, is_free) for epoch in epochs]
    m, n, differences, precisions = map(np.concatenate, zip(*parts, strict=True))
    weights = precisions * np.repeat(recency, [len(part[0]) for part in parts])
    links = np.bincount(m * size + n, weights, size**2).reshape(size, size).astype(float)
    links += links.T
    last = -epochs[-1].heights
    misfits = weights * (differences - (last[n] - last[m]))
    # The normal equations of the changes from the last estimate.
    pulls = _PULL * (np.minimum(links.sum(axis=1), 1) + _PULL)
    normal = np.diag(links.sum(axis=1) + pulls) - links
    forces = np.bincount(n, misfits, size) - np.bincount(m, misfits, size)
    estimate = last + np.linalg.solve(normal, forces)
    is_known = np.bincount(np.append(m, n), np.tile(precisions, 2), size) > FEWEST_MOVES
    if is_known.any():
        estimate[~is_known] = estimate[is_known].min()
    return estimate[is_free] - special.logsumexp(estimate[is_free])


def _evenly_up_to(ceiling: float, log_z: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
    shares = weights * np.exp(np.minimum(log_z - log_z.max() + ceiling, 0))
    return shares / shares.sum()


def flattened(
    log_z: np.ndarray,
    is_free: np.ndarray,
    ceiling: float = np.inf,
    favoured: np.ndarray | None = None,
) -> Flattened:
    """The bias under which walkers would visit all free centres about equally.

    ``log_z`` is from `log_populations`. Centres that lie more than ``ceiling`` kT above the lowest
    are raised no further than that. If some are ``favoured``, half of the even share goes by those
    weights.
    """
    even = _evenly_up_to(ceiling, log_z, 1.0)
    if favoured is not None:
        even = (even + _evenly_up_to(ceiling + _FAVOURED_RISE, log_z, favoured[is_free])) / 2
    wanted = (1 - _FOLLOWING) * even + _FOLLOWING * np.exp(log_z)
    free = np.log(wanted + TINY) - log_z
    highest = free.max()
    free = np.maximum(free - highest, _LOWEST_HEIGHT)
    heights = np.full(len(is_free), free.min() - WALL)
    heights[is_free] = free
    is_wanted = is_free.copy()
    is_wanted[is_free] = wanted > _WANTED_SHARE * wanted.mean()
    return Flattened(heights, float(-highest), is_wanted)
