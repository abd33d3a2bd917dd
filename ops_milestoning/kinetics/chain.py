"""K and the lifetimes, and all that follows from them. The last axis runs over replicates."""

from functools import cached_property

import numpy as np

from .elimination import Factors, summing
from .states import StateSpace


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """NaN, quietly, where there is nothing to divide by."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(bottom > 0, top / bottom, np.nan)


class Chain:
    """A semi-Markov chain from the summed ``weight`` and weighted ``time`` of each kind of visit.

    A quantity that the data do not determine is NaN.
    """

    def __init__(self, space: StateSpace, weight: np.ndarray, time: np.ndarray) -> None:
        self.space, flow = space, space.feeds @ weight
        self.state_weight = space.by_source @ flow
        self.probability = flow / self.state_weight[space.source]
        self.entry_time = ratio(space.feeds @ time, flow)
        self.lifetime = space.by_source @ (self.probability * self.entry_time)
        self._product = space.states_of(space.product)
        self._reactant = space.states_of(space.reactant)

    def factors(self, absorbing: np.ndarray) -> tuple[Factors, np.ndarray]:
        """The solver for these absorbing states, and the states that it covers."""
        covered = self.space.surely_absorbed(absorbing)
        return Factors(self.space.order(covered, absorbing), self.probability), covered

    def step_into(self, states: np.ndarray) -> np.ndarray:
        """Each state's probability to go there next."""
        return self.space.by_source @ (self.probability * states[self.space.target, None])

    def _distribution(self, states: np.ndarray) -> np.ndarray:
        """Passages begin on several milestones in proportion to their equilibrium flux."""
        space, weights = self.space, np.ones_like(self.lifetime)
        if space.is_injected[states].any():
            weights = self.state_weight
        elif states.sum() > 1:
            is_visited = self.equilibrium_flux[space.milestone[states]] > 0
            # Where trajectories go to the product and back, a face that none reaches is not used.
            if is_visited.all() or (is_visited.any() and (space.recurrent & self._product).any()):
                weights = self.equilibrium_flux[space.milestone]
        weights = np.where(states[:, None], weights, 0)
        return ratio(weights, weights.sum(axis=0))

    @cached_property
    def start(self) -> np.ndarray:
        return self._distribution(self.space.starts)

    def passage_time(self, start: np.ndarray, milestones: np.ndarray) -> np.ndarray:
        """The absorbing equation, ``(I - K) tau = t``. The goal's own lifetime is not counted."""
        factors, covered = self.factors(self.space.states_of(milestones))
        if not covered[start[:, 0] != 0].all():
            return np.full(start.shape[1], np.nan)
        return (start * factors.collect(self.lifetime)).sum(axis=0)

    @cached_property
    def mfpt(self) -> np.ndarray:
        return self.passage_time(self.start, self.space.product)

    @cached_property
    def reverse_mfpt(self) -> np.ndarray:
        start = self._distribution(self.space.pooled_with_data(self.space.product))
        return self.passage_time(start, self.space.reactant)

    @cached_property
    def cyclic_flux(self) -> np.ndarray:
        """``q = q K`` for each state, when the product's flux, set to 1, returns to the start."""
        return self.factors(self._product)[0].visits(self.start)

    @property
    def cyclic_mfpt(self) -> np.ndarray:
        """Population over flux: ``sum(q t) / q_product``."""
        into_product = (self.cyclic_flux * self.step_into(self._product)).sum(axis=0)
        return ratio((self.cyclic_flux * self.lifetime).sum(axis=0), into_product)

    def rate_into(self, milestones: np.ndarray) -> np.ndarray:
        """The rate constant of those passages that end on this part of the product."""
        arrivals = self.cyclic_flux * self.step_into(self.space.states_of(milestones))
        return ratio(arrivals.sum(axis=0), self.mfpt)

    @cached_property
    def stationary(self) -> np.ndarray:
        """Each state's share of all visits at equilibrium."""
        space = self.space
        pivot = np.arange(space.size) == space.recurrent.argmax()
        factors = Factors(space.order(space.recurrent & ~pivot, pivot), self.probability)
        leaving = space.by_target @ (self.probability * pivot[space.source, None])
        flux = factors.visits(leaving) + pivot[:, None]
        return flux / flux.sum(axis=0)

    @cached_property
    def equilibrium_flux(self) -> np.ndarray:
        """Each milestone's share of all visits, with no boundary condition."""
        return self.space.by_milestone @ self.stationary

    @property
    def population(self) -> np.ndarray:
        """The time for which each milestone is the last one crossed, in one visit to any."""
        return self.space.by_milestone @ (self.stationary * self.lifetime)

    @property
    def free_energy(self) -> np.ndarray:
        """``-ln`` of the probability that a milestone is the last one crossed, in kT."""
        population = self.population
        return -np.log(ratio(np.where(population > 0, population, np.nan), population.sum(axis=0)))

    def _between_ends(self) -> tuple[Factors, np.ndarray]:
        return self.factors(self._reactant | self._product)

    @cached_property
    def state_committor(self) -> np.ndarray:
        factors, covered = self._between_ends()
        committor = factors.collect(self.step_into(self._product))
        committor[~covered] = np.nan
        committor[self._reactant], committor[self._product] = 0, 1
        return committor

    @property
    def committor(self) -> np.ndarray:
        """The probability to reach the product before the reactant."""
        return self.state_committor[: self.space.n_milestones]

    def _visits_since(self, factors: Factors, flux: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The part of a flux whose last end state was ``end``."""
        own = np.where(end[:, None], flux, 0)
        return own + factors.visits(
            self.space.by_target @ (self.probability * own[self.space.source])
        )

    @cached_property
    def share_from_reactant(self) -> np.ndarray:
        """The paper's R: the share of equilibrium visits that came from the reactant.

        This equals its 3x3 reduction for every milestone at once, since returns to a
        milestone multiply both parts of its flux alike. If no trajectory came back from
        the product, time reversal gives R as one minus the committor.
        """
        if not (self.space.recurrent & self._product).any():
            return 1 - self.committor
        factors = self._between_ends()[0]
        outbound, returning = (
            self.space.by_milestone @ self._visits_since(factors, self.stationary, end)
            for end in (self._reactant, self._product)
        )
        return ratio(outbound, outbound + returning)

    def between_milestones(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sums over the entries that join the same two milestones: from, to, sum."""
        space, count = self.space, self.space.n_milestones
        codes = space.milestone[space.source] * count + space.milestone[space.target]
        links, link = np.unique(codes, return_inverse=True)
        return links // count, links % count, summing(link, len(links)) @ entries

    @cached_property
    def transitions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One-step K as (from, to, probability), over the finished trajectories."""
        space = self.space
        counted = (space.source < space.n_milestones) & (space.source != space.target)
        finishes = space.by_source @ (self.probability * counted[:, None])
        shares = np.where(counted[:, None], ratio(self.probability, finishes[space.source]), 0)
        source, target, probability = self.between_milestones(shares)
        seen = probability[:, 0] > 0
        return source[seen], target[seen], probability[seen]

    @property
    def milestone_lifetime(self) -> np.ndarray:
        """Time over finished visits, so an unfinished trajectory's time still counts."""
        moves = (self.space.source != self.space.target)[:, None]
        finishes = self.space.by_source @ (self.probability * moves)
        return ratio(self.lifetime, finishes)[: self.space.n_milestones]

    @property
    def reactive_flux(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How often one passage goes from one milestone to another after leaving the reactant."""
        space = self.space
        leaving = self._reactant | space.is_injected
        visits = self._visits_since(self._between_ends()[0], self.cyclic_flux, leaving)
        # An injected state is transient for the solver, but nothing leads into it.
        onward = np.nan_to_num(self.state_committor)[space.target]
        return self.between_milestones(visits[space.source] * self.probability * onward)
