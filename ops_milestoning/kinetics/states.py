"""The states of the kinetic model, and which transitions between them were seen.

State ``m`` pools all visits to milestone ``m``. Two-step kinetics adds a state for each
pair (previous, current) that has data; a pair without any takes its milestone's pooled state.
The idea is that of partial-path transition interface sampling.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..errors import DisconnectedError, MilestoningError
from .elimination import EliminationOrder, graph, summing
from .labels import listing
from .visits import Visits

MAX_MILESTONES = 20_000


class StateSpace:
    """Visits fall into *kinds* (previous, current, next), and kinds feed *entries* of K."""

    def __init__(
        self,
        visits: Visits,
        reactant: np.ndarray,
        product: np.ndarray,
        two_step: bool,
        inferred: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        """``inferred`` transitions, from and to, get kinds although they have no rows."""
        self.labels, self.reactant, self.product = visits.labels, reactant, product
        count = self.n_milestones = len(visits.labels)
        if count > MAX_MILESTONES:
            raise MilestoningError(f"there are {count} milestones; the limit is {MAX_MILESTONES}")
        # Injected visits come from a milestone of their own, numbered `count`.
        origin = np.where(visits.injected, count, visits.previous if two_step else visits.milestone)
        codes = (origin.astype(np.int64) * count + visits.milestone) * count + visits.next
        kinds, self.kind_of_row = np.unique(codes, return_inverse=True)
        self._set_kinds(kinds, kinds[:0])
        self._orders: dict[bytes, EliminationOrder] = {}
        pairs = np.unique(self.kind_pair[self.kind_origin != self.kind_current])
        seen = len(pairs)
        while True:
            self._lay_out(pairs)
            if not (closed := self._closed_pairs()).any():
                break
            pairs = pairs[~closed]
        self.n_pairs_pooled = seen - len(pairs)
        # Added last: a loop whose only way out is a tiny inferred one is still closed.
        if inferred is not None:
            self._set_kinds(kinds, self._kinds_for(*inferred))
            self._lay_out(pairs)

    def _set_kinds(self, seen: np.ndarray, inferred: np.ndarray) -> None:
        self.kind_pair, self.kind_next = divmod(np.concatenate([seen, inferred]), self.n_milestones)
        self.kind_origin, self.kind_current = divmod(self.kind_pair, self.n_milestones)
        self.n_kinds = len(self.kind_pair)
        self.kind_is_inferred = np.arange(self.n_kinds) >= len(seen)

    def _kinds_for(self, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Each of these transitions, after each origin that its milestone has had."""
        count = self.n_milestones
        pairs = np.unique(self.kind_pair[self.kind_next != self.kind_current])
        pair, link = (summing(pairs % count, count).T @ summing(source, count)).nonzero()
        return np.sort(pairs[pair] * count + target[link])

    def _lay_out(self, pairs: np.ndarray) -> None:
        count = self.n_milestones
        self.milestone = np.concatenate([np.arange(count), pairs % count])
        self.size = len(self.milestone)
        self.is_injected = np.concatenate([np.zeros(count, bool), pairs // count == count])

        def state_of(pair: np.ndarray) -> np.ndarray:
            return np.where(
                np.isin(pair, pairs), count + np.searchsorted(pairs, pair), pair % count
            )

        own = state_of(self.kind_pair)
        pooled, paired = np.flatnonzero(self.kind_origin < count), np.flatnonzero(own >= count)
        kind = np.concatenate([pooled, paired])
        source = np.concatenate([self.kind_current[pooled], own[paired]])
        onward = state_of(self.kind_current * count + self.kind_next)[kind]
        target = np.where((self.kind_next == self.kind_current)[kind], source, onward)
        codes, entry = np.unique(source * self.size + target, return_inverse=True)
        self.source, self.target = divmod(codes, self.size)
        self.feeds = sparse.csr_array(
            (np.ones(len(kind)), (entry, kind)), (len(codes), self.n_kinds)
        )
        self.by_source, self.by_target = (summing(e, self.size) for e in (self.source, self.target))
        self.by_milestone = summing(self.milestone, count)

    def _closed_pairs(self) -> np.ndarray:
        """Thinly sampled pairs that only lead to each other, although their milestones go on."""
        closed = np.zeros(self.size, bool)
        for end in (self.product, self.reactant):
            arrives = self.reaching(end[self.milestone] & ~self.is_injected)
            closed |= ~arrives & self._milestones_reaching(end)[self.milestone]
        return (closed & ~self.is_injected)[self.n_milestones :]

    def _milestones_reaching(self, end: np.ndarray) -> np.ndarray:
        return _closure(self.kind_next, self.kind_current, end)

    def reaching(self, goal: np.ndarray, stop: np.ndarray | None = None) -> np.ndarray:
        """The states with a path into ``goal`` that leaves no state of ``stop``."""
        usable = slice(None) if stop is None else ~stop[self.source]
        return _closure(self.target[usable], self.source[usable], goal)

    def reached_from(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        usable = ~stop[self.source]
        return _closure(self.source[usable], self.target[usable], start)

    def states_of(self, milestones: np.ndarray) -> np.ndarray:
        return milestones[self.milestone] & ~self.is_injected

    def order(self, transient: np.ndarray, absorbing: np.ndarray) -> EliminationOrder:
        key = transient.tobytes() + absorbing.tobytes()
        if key not in self._orders:
            if len(self._orders) > 8:
                self._orders.clear()
            self._orders[key] = EliminationOrder(self.source, self.target, transient, absorbing)
        return self._orders[key]

    def surely_absorbed(self, absorbing: np.ndarray) -> np.ndarray:
        """The other states from which every path ends in ``absorbing``."""
        return ~self.reaching(~self.reaching(absorbing), stop=absorbing) & ~absorbing

    @cached_property
    def starts(self) -> np.ndarray:
        """Where passages from the reactant begin."""
        if self.is_injected.any():
            return self.is_injected
        return self.pooled_with_data(self.reactant)

    def pooled_with_data(self, milestones: np.ndarray) -> np.ndarray:
        chosen = np.zeros(self.size, bool)
        chosen[self.source] = True
        chosen[self.n_milestones :] = False
        return chosen & milestones[self.milestone]

    @cached_property
    def recurrent(self) -> np.ndarray:
        """The largest set of states that all reach each other and touch the reactant."""
        edges = graph(self.source, self.target, self.size)
        component = csgraph.connected_components(edges, connection="strong")[1]
        candidates = component[self.states_of(self.reactant)]
        return component == candidates[np.bincount(component)[candidates].argmax()]

    def check_connected(self, dead_ends: dict[str, int]) -> None:
        """Raise the message that says where to sample, unless every passage reaches the product."""
        product = self.states_of(self.product)
        if self.starts.any() and self.surely_absorbed(product)[self.starts].all():
            return
        reached = self.reached_from(self.starts, stop=product)
        stuck = np.unique(self.milestone[reached & ~self.reaching(product)])
        stuck = stuck if len(stuck) else np.flatnonzero(self.reactant)
        beyond = self._milestones_reaching(self.product)
        # The frontier: milestones that the product's side has reached, or else the furthest ones.
        frontier = np.intersect1d(stuck, self.kind_next[beyond[self.kind_current]])
        if not len(frontier):
            edges = graph(self.kind_current, self.kind_next, self.n_milestones)
            hops = csgraph.dijkstra(
                edges, indices=np.flatnonzero(self.reactant), unweighted=True, min_only=True
            )
            frontier = stuck[hops[stuck] == hops[stuck].max()]
        names = sorted({*(self.labels[i] for i in frontier), *dead_ends})
        ends = [listing(np.array(self.labels)[end]) for end in (self.reactant, self.product)]
        raise DisconnectedError(
            f"the network is disconnected: the sampled transitions do not always lead from "
            f"{ends[0]} to the product {ends[1]}. Sample more on {listing(names)}, or add "
            "milestones next to them",
            names,
        )


def _closure(source: np.ndarray, target: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The seeds, and everything that transitions lead to from them."""
    size, first = len(seeds), np.flatnonzero(seeds)
    ends = np.concatenate([source, np.full(len(first), size)]), np.concatenate([target, first])
    edges = graph(*ends, size + 1)
    found = np.zeros(size + 1, bool)
    found[csgraph.breadth_first_order(edges, size, return_predecessors=False)] = True
    return found[:size]
