"""Reweighting the kinds of visits so that equilibrium data obey detailed balance.

A ridge may be entered once in a million visits and yet carry many passages. Its exits are easy
to sample, and at equilibrium they tell how often the same ways are taken inwards. An entry that
was never seen becomes a kind of its own, which borrows the origins and times of its milestone.
"""

import numpy as np
from scipy import sparse

from .elimination import summing
from .reversible import Links
from .states import StateSpace

# A link that a replicate all but cuts would drown in the rounding of the others.
_LEAST_REPLICATE = 1e-4


class Balance:
    """Maps sums over the rows of each kind to the sums that the chain uses. This one keeps them."""

    def apply(self, weight: np.ndarray, *others: np.ndarray) -> tuple[np.ndarray, ...]:
        """``others`` are further weighted sums, such as the time."""
        return weight, *others

    def pull_back(self, by_weight: np.ndarray, by_time: np.ndarray) -> tuple[np.ndarray, ...]:
        """From a function's slopes in the chain's sums to its slopes in the given ones."""
        return by_weight, by_time


class DetailedBalance(Balance):
    """``weight`` and ``time`` are the point estimate's sums, as columns."""

    def __init__(
        self,
        links: Links,
        space: StateSpace,
        effective_samples: np.ndarray,
        weight: np.ndarray,
        time: np.ndarray,
    ) -> None:
        self._links, self._link = links, links.index(space.kind_current, space.kind_next)
        # One more row collects the kinds on no link, which keep their weights.
        self._by_link = summing(self._link % (len(links) + 1), len(links) + 1)[: len(links)]
        self._borrow = _borrowing(space)
        total = np.bincount(space.kind_current, weight[:, 0], space.n_milestones)
        self._per_weight = (effective_samples[links.source] / total[links.source])[:, None]
        self._counts = self._per_weight * (self._by_link @ weight)
        self._odds = links.log_odds(self._counts)
        self._sums = weight, time

    def _factors(self, weight: np.ndarray) -> np.ndarray:
        counts = self._per_weight * (self._by_link @ weight)
        counts = np.maximum(counts, _LEAST_REPLICATE * self._counts)
        fitted = self._links.fitted(counts, self._links.log_odds(counts, self._odds))
        factors = fitted / (self._per_weight * (self._by_link @ (self._borrow @ weight)))
        return np.vstack([factors, np.ones((1, weight.shape[1]))])[self._link]

    def apply(self, weight: np.ndarray, *others: np.ndarray) -> tuple[np.ndarray, ...]:
        factors = self._factors(weight)
        return tuple(factors * (self._borrow @ sums) for sums in (weight, *others))

    def pull_back(self, by_weight: np.ndarray, by_time: np.ndarray) -> tuple[np.ndarray, ...]:
        links, by_link, borrow = self._links, self._by_link, self._borrow
        factors = self._factors(self._sums[0])
        weight, time = (borrow @ sums for sums in self._sums)
        by_log_factor = by_link @ (factors * (by_weight * weight + by_time * time))
        by_fitted = by_log_factor / links.fitted(self._counts, self._odds)
        by_count = links.pull_back(self._counts, self._odds, by_fitted)
        by_borrowed = factors * by_weight - by_link.T @ (by_log_factor / (by_link @ weight))
        return (
            borrow.T @ by_borrowed + by_link.T @ (self._per_weight * by_count),
            borrow.T @ (factors * by_time),
        )


def _borrowing(space: StateSpace) -> sparse.csr_array:
    """A kind that was seen stands for itself, an inferred one for the finished ones of its pair."""
    pairs, pair = np.unique(space.kind_pair, return_inverse=True)
    members, inferred = summing(pair, len(pairs)), space.kind_is_inferred
    lends = ~inferred & (space.kind_next != space.kind_current)
    borrowed = (members * inferred).T @ (members * lends)
    return sparse.csr_array(borrowed + sparse.diags(~inferred * 1.0))
