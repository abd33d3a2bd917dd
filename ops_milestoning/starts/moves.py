"""The walkers' moves between the centres of a bias: the counts ``C`` and visits ``V``.

`starts.flattening` defines the two, and fits the heights to them.
"""

import math
from typing import TypeAlias

import numpy as np
from scipy import sparse

from .bias import Bias

# Columns of the array ``moves``: the centre left, the centre reached, and ``C`` and ``V``.
FROM, TO, COUNT, VISITS = range(4)
# A frame belongs to every centre by some share. Visits below this are only such tails.
FEWEST_MOVES = 0.01
# Frames are compared an eighth of a batch apart, so that walkers have had time to move.
_LAGS_IN_A_BATCH = 8
# Only the most frequent moves are stored: this many for each centre, on average.
_MOST_PARTNERS = 50
# A walker's frames are thinned for the moves until frames times centres is at most this.
_MOST_SHARES = 100_000
# With more centres than this, sparse matrices are quicker. They leave out shares below the second.
_MANY_CENTRES = 200
_LEAST_SHARE = 1e-6

Matrix: TypeAlias = np.ndarray | sparse.csr_array


def _shares(bias: Bias, values: np.ndarray) -> tuple[Matrix, Matrix]:
    """Return each centre's share of each frame, by ``h g`` for ``C`` and by ``g`` for ``V``."""
    by_height = bias.split(values)[1]
    by_nearness = bias._replace(heights=np.zeros(len(bias.heights))).split(values)[1]
    if len(bias.heights) <= _MANY_CENTRES:
        return by_height, by_nearness
    is_kept = np.maximum(by_height, by_nearness) > _LEAST_SHARE
    return sparse.csr_array(by_height * is_kept), sparse.csr_array(by_nearness * is_kept)


def _dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _as_moves(counts: Matrix, visits: Matrix) -> np.ndarray:
    """The entries of ``C`` and ``V`` that are worth storing, as rows of the array ``moves``.

    The other counts go onto the diagonal, so that each row keeps its sum.
    """
    both_ways = _dense(visits + visits.T)
    counts = _dense(counts)
    visits = _dense(visits)
    is_kept = both_ways > FEWEST_MOVES
    surplus = np.count_nonzero(is_kept) - _MOST_PARTNERS * len(visits)
    if surplus > 0:
        is_kept = both_ways >= np.partition(both_ways[is_kept], surplus)[surplus]
    np.fill_diagonal(is_kept, True)
    left, reached = np.nonzero(is_kept)
    kept_counts = counts[left, reached]
    kept_counts[left == reached] += np.where(is_kept, 0, counts).sum(axis=1)
    return np.column_stack([left, reached, kept_counts, visits[left, reached]])


def _lagged(shares: Matrix) -> Matrix:
    lag = max(shares.shape[0] // _LAGS_IN_A_BATCH, 1)
    return shares[:-lag].T @ shares[lag:]


def centre_moves(bias: Bias, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the array ``moves`` of some walkers' scaled CVs, and the frames of each centre."""
    every = math.ceil(values.shape[1] * len(bias.heights) / _MOST_SHARES)
    walkers = [_shares(bias, own) for own in values[:, ::every]]
    counts = sum(every * _lagged(by_height) for by_height, _ in walkers)
    visits = sum(every * _lagged(by_nearness) for _, by_nearness in walkers)
    seen = sum(every * by_height.sum(axis=0) for by_height, _ in walkers)
    return _as_moves(counts, visits), np.asarray(seen)


def centre_overlaps(bias: Bias, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the same as `centre_moves` for no lag, which makes the moves those of a histogram.

    That needs walkers near equilibrium. It then uses every frame, where `centre_moves` can afford
    only a few for hundreds of centres. Frames within a sigma of each other are taken together.
    """
    values = np.concatenate(values)
    boxes = np.floor(values[:, : bias.centres.shape[1]] / bias.sigma).astype(int)
    boxes -= boxes.min(axis=0)
    codes = np.ravel_multi_index(tuple(boxes.T), boxes.max(axis=0) + 1)
    _, box, frames = np.unique(codes, return_inverse=True, return_counts=True)
    means = np.column_stack([np.bincount(box, column) / frames for column in values.T])
    by_height, by_nearness = _shares(bias, means)
    counts = (by_height.T * frames) @ by_height
    visits = (by_nearness.T * frames) @ by_nearness
    return _as_moves(counts, visits), frames @ by_height
