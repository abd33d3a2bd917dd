"""The density in the bulk, the test that it is bulk, and the free-energy profile."""

import math
from typing import NamedTuple

import numpy as np

from ..kinetics.chain import ratio
from ..kinetics.counting import CountedSums
from ..study.header import Header
from ..study.profiles import Bins, Density
from ..views.plain import Profile

# A slope counts if it exceeds this many half-widths of its interval, or about 3 standard errors.
_SIGNIFICANT = 1.5
# If the two halves of a range differ by over this many kT, it is not bulk. The layers of a dense
# liquid around a solute differ by a little less.
NOT_BULK = 0.35
# From this difference on, the density depends on the range enough to be warned of.
UNEVEN = 0.1


class Bulk(NamedTuple):
    """Bins that are taken to lie in the bulk, and the volume of each."""

    bins: Bins
    volumes: np.ndarray

    def density(self, sums: CountedSums) -> np.ndarray:
        """Return the population per volume, or per length, for each replicate."""
        return self.bins.populations(sums).sum(axis=0) / self.volumes.sum()

    def unevenness(self, depths: np.ndarray) -> float:
        """Return by how many kT the deeper half of the bins differs from the rest; 0 within noise.

        ``depths`` tells how far each bin lies into the bulk. The result is infinite if a half is
        empty.
        """
        shallow, deep = np.array_split(np.argsort(depths), 2)

        def density_ratio(sums: CountedSums) -> np.ndarray:
            populations = self.bins.populations(sums)
            first, second = (
                populations[half].sum(axis=0) / self.volumes[half].sum() for half in (shallow, deep)
            )
            return ratio(first, second)

        evaluated = self.bins.counting.evaluate(density_ratio)
        if not (evaluated > 0).all():
            return math.inf
        step, low, high = np.log(evaluated)
        return float(abs(step)) if abs(step) > _SIGNIFICANT * (high - low) / 2 else 0.0


def widened(evaluated: np.ndarray, log_error: float = 0.0, factor: float = 1.0) -> np.ndarray:
    """Add an independent error of the logarithm to a positive value's interval.

    ``log_error`` is a half-width. The interval also holds the value times and over ``factor``.
    """
    value, low, high = evaluated
    half_widths = np.hypot(np.log([value / low, high / value]), log_error)
    half_widths = np.maximum(half_widths, abs(math.log(factor)))
    return value * np.exp([0, -half_widths[0], half_widths[1]])


def profile_of(header: Header, bins: Bins, measure: Density, bulk: Bulk | None = None) -> Profile:
    """Return the free energy per ``measure``. It is 0 in the ``bulk``, or else at its minimum."""
    volumes = bins.volumes(measure)[:, None]

    def densities(sums: CountedSums) -> np.ndarray:
        populations = bins.populations(sums)
        reference = populations.sum(axis=0) if bulk is None else bulk.density(sums)
        return ratio(populations / volumes, reference)

    evaluated = bins.counting.evaluate(densities)
    is_seen = (evaluated > 0).all(axis=0)
    energies = -np.log(evaluated[:, is_seen])
    if bulk is None:
        energies -= energies[0].min(initial=np.inf)
    energy, high, low = energies.tolist()
    name = next(iter(header.cv_names), "CV 1")
    return Profile(name, bins.centres[is_seen].tolist(), energy, low, high)
