"""The most likely transition counts that obey detailed balance.

At equilibrium as much flux goes from one milestone to another as comes back. Given the counts
of both ways together, their split is then a Bradley-Terry model with one strength for each
milestone. This is the reversible maximum-likelihood estimator of Markov state models
(Trendelkamp-Schroer, Wu, Paul and Noe, 2015). The last axis of counts runs over replicates.
"""

import numpy as np
from scipy import special
from scipy.sparse import csgraph

from ..errors import MilestoningError
from .elimination import EliminationOrder, Factors, graph, summing

_MOST_STEPS, _TOLERANCE = 500, 1e-6


class Links:
    """Both ways of every transition that was seen between milestones that reach each other."""

    def __init__(self, source: np.ndarray, target: np.ndarray, size: int) -> None:
        self._size = size
        seen = np.unique((source.astype(np.int64) * size + target)[source != target])
        start, end = divmod(seen, size)
        groups, group = csgraph.connected_components(graph(start, end, size), connection="strong")
        inner = group[start] == group[end]
        self._codes = np.union1d(seen[inner], (end * size + start)[inner])
        self.source, self.target = divmod(self._codes, size)
        self.unseen = divmod(np.setdiff1d(self._codes, seen), size)
        # Without a loop any counts are balanced already.
        self.has_loops = len(self._codes) // 2 > size - groups
        self._back = self.index(self.target, self.source)
        self._by_source = summing(self.source, size)
        self._is_grounded = np.isin(np.arange(size), np.unique(group, return_index=True)[1])
        self._order: EliminationOrder | None = None

    def __len__(self) -> int:
        return len(self._codes)

    def index(self, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The link of each transition, or -1."""
        codes = source.astype(np.int64) * self._size + target
        return np.where(np.isin(codes, self._codes), np.searchsorted(self._codes, codes), -1)

    def _drops(self, stiffness: np.ndarray, push: np.ndarray) -> np.ndarray:
        """Solve the graph's Laplace equation for ``push``; the difference along each link."""
        if self._order is None:
            grounded = self._is_grounded
            self._order = EliminationOrder(self.source, self.target, ~grounded, grounded)
        levels = Factors(self._order, stiffness).collect(self._by_source @ push)
        return levels[self.source] - levels[self.target]

    def log_odds(self, counts: np.ndarray, guess: np.ndarray | float = 0.0) -> np.ndarray:
        """For each link, the fitted ln(its count / the count of the way back)."""
        odds, active = np.zeros_like(counts) + guess, np.arange(counts.shape[1])
        for _ in range(_MOST_STEPS):
            own, share = counts[:, active], special.expit(odds[:, active])
            back, rest = own[self._back], share[self._back]
            step = self._drops((own + back) * share * rest, own * rest - back * share)
            largest = np.maximum(np.abs(step).max(axis=0), 1e-300)
            # Newton's step, shortened like this, always raises a logistic likelihood.
            odds[:, active] += step * np.log1p(largest) / largest
            if not len(active := active[largest > _TOLERANCE]):
                return odds
        raise MilestoningError(
            "the weights are too uneven to impose detailed balance: take more samples"
        )

    def fitted(self, counts: np.ndarray, odds: np.ndarray) -> np.ndarray:
        """Each milestone keeps its total count."""
        return (counts + counts[self._back]) * special.expit(odds)

    def pull_back(self, counts: np.ndarray, odds: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """From a function's slope in the fitted counts to its slope in the given ones."""
        share, back = special.expit(odds), self._back
        stiffness = self.fitted(counts, odds) * share[back]
        drops = self._drops(stiffness, stiffness * (slope - slope[back]))
        return slope * share + (slope[back] + drops) * share[back]
