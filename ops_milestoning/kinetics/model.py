"""A kinetic model: the chain that the visits give, and its resampled copies."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ..errors import DisconnectedError
from .balance import Balance, DetailedBalance
from .chain import Chain, ratio
from .labels import check_ends, listing
from .resampling import Blocks, Resampler, make_blocks
from .reversible import Links
from .sensitivity import flux_per_weight, slopes
from .states import StateSpace
from .visits import Visits

Quantity = Callable[[Chain], np.ndarray]
_NUMBERS_AT_ONCE = 1.5e7


def _loops(visits: Visits) -> Links | None:
    links = Links(visits.milestone, visits.next, len(visits.labels))
    return links if links.has_loops else None


class Model:
    """Any quantity of a `Chain` can be evaluated, with its interval.

    ``reversible`` says that the visits sample equilibrium, so that detailed balance holds.

    Attributes
    ----------
    rows
        The rows of the given visits that were used, which are `visits`.
    samples
        The trajectories given for each milestone, used or not.
    dead_ends
        For each milestone without data, the trajectories left out because they end there.
    """

    def __init__(
        self,
        visits: Visits,
        reactant: Sequence[str],
        product: Sequence[str],
        two_step: bool,
        reversible: bool = False,
    ) -> None:
        check_ends(reactant, product)
        ends = visits.mask(reactant, "reactant"), visits.mask(product, "product")
        self.samples = visits.per_milestone(visits.count)
        usable = np.flatnonzero(visits.weight > 0)
        visits = visits if len(usable) == len(visits) else visits.take(usable)
        keep, self.dead_ends = visits.without_dead_ends(ends[1])
        self.rows, self.visits = usable[keep], visits if keep.all() else visits.take(keep)
        if not keep.any():
            names = {*reactant, *self.dead_ends}
            raise DisconnectedError(
                f"no sampled trajectory leads on to the product {listing(product)}: sample "
                f"{listing(names)}",
                sorted(names),
            )
        self.labels, self.two_step = visits.labels, two_step
        links = _loops(self.visits) if reversible else None
        unseen = None if links is None else links.unseen
        self.space = StateSpace(self.visits, *ends, two_step, unseen)
        self._balance = Balance()
        if links is not None:
            sums = self._sums(0), self._sums(1)
            self._balance = DetailedBalance(links, self.space, self.effective_samples, *sums)
        self.chain = Chain(self.space, *self.moments(1))

    def _sums(self, power: int) -> np.ndarray:
        visits = self.visits
        weighted = visits.weight * (visits.lifetime**power + (visits.spread if power == 2 else 0))
        return np.bincount(self.space.kind_of_row, weighted, self.space.n_kinds)[:, None]

    def moments(self, power: int) -> tuple[np.ndarray, ...]:
        """For each kind, as the chain takes them: the weight, and the weighted lifetime^power."""
        return self._balance.apply(self._sums(0), self._sums(power))

    @cached_property
    def row_weights(self) -> np.ndarray:
        """The weights of `visits`, as the chain takes them."""
        factors = ratio(self.moments(0)[0], self._sums(0))
        return self.visits.weight * factors[self.space.kind_of_row, 0]

    @property
    def row_flux(self) -> np.ndarray:
        """Each visit's part of the cyclic flux: ``q_a w_j / sum(w on a)``."""
        return self.row_weights * flux_per_weight(self.chain)[self.space.kind_of_row]

    def check_connected(self) -> None:
        self.space.check_connected(self.dead_ends)

    @property
    def mfpt(self) -> float:
        return float(self.chain.mfpt[0])

    @property
    def matters(self) -> np.ndarray:
        """Milestones that a tenth of the passages go through; an error on the others is small."""
        if not self.mfpt > 0:
            return self.visits.per_milestone(self.visits.count) > 0
        source, _, flux = self.chain.reactive_flux
        return np.bincount(source, flux[:, 0], len(self.labels)) > 0.1

    @cached_property
    def influence(self) -> np.ndarray:
        """``d ln(MFPT) / d ln(weight)`` for each visit."""
        if not self.mfpt > 0:
            return np.zeros(len(self.visits))
        return self.influence_of(*slopes(self.chain))

    def influence_of(self, by_weight: np.ndarray, by_time: np.ndarray) -> np.ndarray:
        """The same for any function, from its slopes in the sums that the chain takes."""
        pulled = self._balance.pull_back(by_weight, by_time)
        by_weight, by_time = (slope[self.space.kind_of_row, 0] for slope in pulled)
        return self.visits.weight * (by_weight + by_time * self.visits.lifetime)

    @cached_property
    def _resampler(self) -> Resampler:
        return Resampler(make_blocks(self.visits.draws, self.influence), self.influence)

    @property
    def blocks(self) -> Blocks:
        return self._resampler.blocks

    @property
    def relative_error(self) -> float:
        """The standard error of ln(MFPT), to first order."""
        return self._resampler.relative_error

    def variances_of(self, influence: np.ndarray) -> np.ndarray:
        return self.blocks.by_milestone(influence, self.visits.milestone, len(self.labels))

    @cached_property
    def variances(self) -> np.ndarray:
        """Each milestone's own part of the variance of ln(MFPT)."""
        return self.variances_of(self.influence)

    @cached_property
    def correlation_times(self) -> np.ndarray:
        per_row = self.blocks.correlation[self.blocks.stratum_of_row]
        ones = np.ones(len(self.visits))
        return ratio(self.visits.per_milestone(per_row), self.visits.per_milestone(ones))

    @cached_property
    def effective_samples(self) -> np.ndarray:
        """Kish's ``(sum w)^2 / sum w^2`` over whole samples."""
        visits = self.visits
        if visits.count.max() > 1:
            squares = visits.per_milestone(visits.weight**2 / np.maximum(visits.count, 1))
            return np.nan_to_num(ratio(visits.per_milestone(visits.weight) ** 2, squares))
        columns = visits.sample, visits.walker, visits.stratum, visits.milestone
        order = np.lexsort(columns)
        opens = np.any([np.diff(column[order], prepend=-1) != 0 for column in columns], axis=0)
        weight = np.add.reduceat(visits.weight[order], np.flatnonzero(opens))
        sums = [
            np.bincount(visits.milestone[order][opens], weight**p, len(self.labels)) for p in (1, 2)
        ]
        return np.nan_to_num(ratio(sums[0] ** 2, sums[1]))

    def replicates(self, blocks: Blocks) -> Iterator[tuple[np.ndarray, Chain]]:
        """Random weights of the blocks, whose first rows are the visits, and their chain."""
        space, block_of_row = self.space, blocks.of_row[: len(self.visits)]
        shape, places = (space.n_kinds, blocks.counts.sum()), (space.kind_of_row, block_of_row)
        summands = self.visits.weight, self.visits.weight * self.visits.lifetime
        tables = [sparse.csr_array((part, places), shape) for part in summands]
        product = space.states_of(space.product)
        size = max(space.order(space.surely_absorbed(product), product).size, shape[1], space.size)
        total = 1000 if space.size < 100 else 400 if space.size < 1000 else 200
        chunks = int(np.ceil(total / np.clip(_NUMBERS_AT_ONCE // size, 1, total)))
        # A fixed seed: the same file always gives the same interval.
        rng, each = np.random.default_rng(0), total // chunks
        for draw in (blocks.draw(rng, each) for _ in range(chunks)):
            yield draw, Chain(space, *self._balance.apply(*(table @ draw for table in tables)))

    @cached_property
    def _replicates(self) -> list[Chain]:
        return [chain for _, chain in self.replicates(self.blocks)]

    def evaluate(self, quantity: Quantity, scale: str = "log") -> np.ndarray:
        """The estimate and the two ends of its 95 % interval, along a new first axis."""
        estimate = quantity(self.chain)[..., 0]
        if np.isnan(estimate).all() or self.blocks.counts.max() < 2:
            return np.stack([estimate, estimate * np.nan, estimate * np.nan])
        replicates = np.concatenate([quantity(chain) for chain in self._replicates], axis=-1)
        return self._resampler.with_interval(estimate, replicates, scale)
