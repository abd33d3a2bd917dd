"""Intervals by a Bayesian bootstrap over blocks of samples.

Every block gets a random positive weight, so no replicate loses a rare transition, and one
seen k times varies as a gamma variable of shape k. Whole samples stay together, with their
mirror images and descendants. A block is a whole walker if it roams, and else a run of samples
that is longer than their correlation. Where walkers disagree, each one's blocks also vary together.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from .elimination import summing

MOST_BLOCKS, FEWEST_BLOCKS = 64, 4
# The stratum of walkers that travel over all milestones.
ROAMING = 1 << 62
# How unlikely the scatter of walkers must be, over all strata or in one, to count.
# The first is lax, since four walkers hide much and a false alarm only widens the interval.
_ALL_DISAGREE, _ONE_DISAGREES = 0.25, 0.01


class Draws(NamedTuple):
    """Where, with which walker and as which of its draws each row's randomness began."""

    stratum: np.ndarray
    walker: np.ndarray
    sample: np.ndarray


def join_draws(parts: Sequence[Draws]) -> Draws:
    return Draws(*map(np.concatenate, zip(*parts, strict=True)))


def _satterthwaite(parts: np.ndarray, freedom: np.ndarray) -> float:
    return float(1 / ((parts / parts.sum()) ** 2 / np.maximum(freedom, 1)).sum())


class Blocks(NamedTuple):
    """``of_row`` numbers the blocks; the other arrays have an entry for each stratum.

    ``excess`` is the part of the scatter of whole ``walkers`` that the blocks leave unexplained.
    """

    of_row: np.ndarray
    stratum_of_row: np.ndarray
    counts: np.ndarray
    correlation: np.ndarray
    walkers: "Blocks | None" = None
    excess: np.ndarray | float = 0.0

    @property
    def membership(self) -> sparse.csr_array:
        """A row for each row, and a column for each block."""
        return summing(self.of_row, self.counts.sum()).T.tocsr()

    def _powers(self, influence: np.ndarray, power: int) -> np.ndarray:
        sums = np.bincount(self.of_row, influence, self.counts.sum())
        return np.add.reduceat(sums**power, np.cumsum(self.counts) - self.counts)

    def variances(self, influence: np.ndarray) -> np.ndarray:
        """Each stratum's part of the variance of ln(MFPT)."""
        own = self._powers(influence, 2) * self.counts / np.maximum(self.counts - 1, 1)
        return (
            own if self.walkers is None else own + self.excess * self.walkers.variances(influence)
        )

    def by_milestone(self, influence: np.ndarray, milestone: np.ndarray, count: int) -> np.ndarray:
        """Each milestone's own part, from the influence and milestone of the first rows."""
        cells, cell = np.unique(
            self.of_row[: len(milestone)] * count + milestone, return_inverse=True
        )
        return np.bincount(cells % count, np.bincount(cell, influence) ** 2, count)

    def widening(self, influence: np.ndarray) -> float:
        """Student's t over 1.96. A stratum that a few heavy blocks dominate has little freedom."""
        parts = self.variances(influence)
        if not parts.sum() > 0:
            return 1.0
        scaled = influence / np.sqrt(parts.sum())
        heavy = 3 * self._powers(scaled, 2) ** 2 / np.maximum(self._powers(scaled, 4), 1e-300)
        counts = np.where(np.greater(self.excess, 0), (self.walkers or self).counts, self.counts)
        freedom = _satterthwaite(parts, np.minimum(counts - 1, heavy))
        return float(special.stdtrit(freedom, 0.975) / special.ndtri(0.975))

    @property
    def _shapes(self) -> np.ndarray:
        """These make the variance of a mean over few blocks unbiased."""
        return np.repeat(np.maximum(self.counts - 2, 0.5) / self.counts, self.counts)[:, None]

    def draw(self, rng: np.random.Generator, replicates: int) -> np.ndarray:
        shapes, means = self._shapes, np.ones((self.counts.sum(), replicates))
        if (walkers := self.walkers) is not None:
            excess = np.repeat(np.maximum(self.excess, 1e-9), walkers.counts)[:, None]
            shape, owner = walkers._shapes / excess, np.zeros(len(shapes), int)
            owner[self.of_row] = walkers.of_row
            means = (rng.standard_gamma(shape, (len(shape), replicates)) / shape)[owner]
        return np.maximum(rng.standard_gamma(shapes * means), 1e-30) / shapes


def correlation_time(series: np.ndarray) -> float:
    """How many neighbouring samples are worth one independent one."""
    size, series = len(series), series - series.mean()
    if size < 16 or not (power := series @ series) > 0:
        return 1.0
    time = 1.0
    for lag in range(1, min(size // 4, 200)):
        correlation = series[lag:] @ series[:-lag] / power
        if correlation < (2 if lag == 1 else 1) / np.sqrt(size):
            break
        time += 2 * correlation
    # A weak but long correlation shows only in the scatter of long blocks.
    sums = np.bincount(np.arange(size) * 16 // size, series)
    scatter = sums @ sums / power * 16 / 15
    return max(time, scatter) if scatter > 2.5 else time


def _with_walkers(fine: Blocks, walkers: Blocks, influence: np.ndarray) -> Blocks:
    """Allow for walkers that scatter more than their runs of samples foretell."""
    within, between, freedom = (
        fine.variances(influence),
        walkers.variances(influence),
        walkers.counts - 1,
    )
    tested = (freedom > 0) & (walkers.counts < fine.counts) & (within > 0)
    if not tested.any():
        return fine
    within, between, freedom = within[tested], between[tested], freedom[tested]
    together = _satterthwaite(within, freedom)
    chance = special.chdtrc(together, together * between.sum() / within.sum())
    alone = special.chdtrc(freedom, freedom * between / within) < _ONE_DISAGREES
    excess = np.zeros(len(tested))
    excess[tested] = (alone | (chance < _ALL_DISAGREE)) * (1 - within / np.maximum(between, within))
    return fine._replace(walkers=walkers, excess=excess) if excess.any() else fine


def make_blocks(draws: Draws, influence: np.ndarray) -> Blocks:
    order = np.lexsort(draws[::-1])
    opens = np.logical_or.accumulate([np.diff(column[order], prepend=-1) != 0 for column in draws])
    stratum, walker, sample = np.empty_like(opens, np.int64)
    stratum[order], walker[order], sample[order] = np.cumsum(opens, axis=1) - 1
    firsts = order[opens[0]]
    roams = draws.stratum[firsts] == ROAMING
    series = np.split(np.bincount(sample, influence), sample[firsts][1:])
    correlation = np.array([1 if r else correlation_time(s) for r, s in zip(roams, series)])  # noqa: B905

    def runs_of(units: np.ndarray, most: np.ndarray | int) -> Blocks:
        units = units - units[firsts][stratum]
        sizes = np.maximum.reduceat(units[order], np.flatnonzero(opens[0])) + 1
        counts = np.minimum(most, sizes)
        of_row = (np.cumsum(counts) - counts)[stratum] + units * counts[stratum] // sizes[stratum]
        return Blocks(of_row, stratum, counts, correlation)

    most = np.array(list(map(len, series))) / (1 + 10 * (correlation - 1))
    most = np.clip(most, FEWEST_BLOCKS, MOST_BLOCKS).astype(int)
    fine = runs_of(np.where(roams[stratum], walker, sample), np.where(roams, MOST_BLOCKS, most))
    return _with_walkers(fine, runs_of(walker, MOST_BLOCKS), influence)


def _interval(
    estimate: np.ndarray, replicates: np.ndarray, scale: str, widening: float
) -> tuple[np.ndarray, np.ndarray]:
    """The replicates' 95 % range on a ``log``, ``logit`` or ``linear`` scale, around the estimate.

    Replicates lean further the way that the estimate already leans, so they are centred on it.
    """
    forth, back = {
        "log": (np.log, np.exp),
        "logit": (special.logit, special.expit),
        "linear": (np.asarray, np.asarray),
    }[scale]
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        low, middle, high = np.quantile(forth(replicates), [0.025, 0.5, 0.975], axis=-1)
        centre = forth(estimate)
        bounds = [back(centre + widening * (edge - middle)) for edge in (low, high)]
    # A value that is 0 or 1 in every replicate has no spread on these scales.
    is_fixed = np.isclose(replicates, estimate[..., None], rtol=1e-12, atol=0).all(axis=-1)
    return np.where(is_fixed, estimate, bounds[0]), np.where(is_fixed, estimate, bounds[1])


class Resampler:
    """Blocks, with each row's influence on ln(MFPT), which sets their degrees of freedom."""

    def __init__(self, blocks: Blocks, influence: np.ndarray) -> None:
        self.blocks, self.influence = blocks, influence
        self.relative_error = float(np.sqrt(blocks.variances(influence).sum()))
        self._widening = blocks.widening(influence)

    def with_interval(self, estimate: np.ndarray, replicates: np.ndarray, scale: str) -> np.ndarray:
        """The estimate and the two ends of its 95 % interval, along a new first axis."""
        return np.stack([estimate, *_interval(estimate, replicates, scale, self._widening)])
