"""Intervals by a Bayesian bootstrap over blocks of neighbouring samples.

Every block gets a random positive weight, so no replicate loses a rare transition, and one
seen k times varies as a gamma variable of shape k. Whole samples stay together, with their
mirror images and descendants; blocks are longer than the correlation of start points.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import special

from .visits import Visits

MOST_BLOCKS, FEWEST_BLOCKS = 64, 4


class Blocks(NamedTuple):
    """``of_row`` numbers the blocks; the other arrays have an entry for each stratum."""

    of_row: np.ndarray
    stratum_of_row: np.ndarray
    counts: np.ndarray
    correlation: np.ndarray

    def variances(self, influence: np.ndarray) -> np.ndarray:
        """Each stratum's part of the variance of ln(MFPT)."""
        sums = np.bincount(self.of_row, influence, self.counts.sum())
        total = np.add.reduceat(sums**2, np.cumsum(self.counts) - self.counts)
        return total * self.counts / np.maximum(self.counts - 1, 1)

    def widening(self, influence: np.ndarray) -> float:
        """Student's t over 1.96, with Satterthwaite's degrees of freedom."""
        parts = self.variances(influence)
        if not parts.sum() > 0:
            return 1.0
        freedom = 1 / ((parts / parts.sum()) ** 2 / np.maximum(self.counts - 1, 1)).sum()
        return float(special.stdtrit(freedom, 0.975) / special.ndtri(0.975))

    def draw(self, rng: np.random.Generator, replicates: int) -> np.ndarray:
        # This shape makes the variance of a mean over few blocks unbiased.
        shape = np.repeat(np.maximum(self.counts - 2, 0.5) / self.counts, self.counts)[:, None]
        return np.maximum(rng.standard_gamma(shape, (len(shape), replicates)), 1e-30) / shape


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


def make_blocks(visits: Visits, influence: np.ndarray) -> Blocks:
    order = np.lexsort((visits.sample, visits.walker, visits.stratum))
    opens_stratum, _, opens_sample = np.logical_or.accumulate(
        [np.diff(c[order], prepend=-1) != 0 for c in (visits.stratum, visits.walker, visits.sample)]
    )
    sample = np.cumsum(opens_sample) - 1
    stratum = np.cumsum(opens_stratum) - 1
    firsts = sample[opens_stratum]
    series = np.split(np.bincount(sample, influence[order]), firsts[1:])
    sizes = np.array(list(map(len, series)))
    correlation = np.array(list(map(correlation_time, series)))
    counts = np.clip(sizes / (1 + 10 * (correlation - 1)), FEWEST_BLOCKS, MOST_BLOCKS).astype(int)
    counts = np.minimum(counts, sizes)
    within = (sample - firsts[stratum]) * counts[stratum] // sizes[stratum]
    of_row, stratum_of_row = np.empty_like(order), np.empty_like(order)
    of_row[order], stratum_of_row[order] = (np.cumsum(counts) - counts)[stratum] + within, stratum
    return Blocks(of_row, stratum_of_row, counts, correlation)


def interval(
    estimate: np.ndarray, replicates: np.ndarray, scale: str, widening: float = 1.0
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
