"""The MFPT from counted passages, which assumes nothing of the CVs.

A visit to milestone ``m`` that is run on to the end states is a piece of a real equilibrium
trajectory. Give each milestone a share ``c`` and let ``q`` be its rate of visits. Then

    passages per time = sum over m of  c_m q_m E_m[ 1(passage) / sum of c over its visits ]

counts each passage once, for any shares, and the MFPT is the share of time spent having last been
on the reactant over that rate. The idea is that of the effective positive flux (van Erp and
Bolhuis, 2005) and of S-shooting (Menzl, Singraber and Dellago, 2016).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .chain import Chain, ratio
from .model import Model
from .resampling import Draws, Resampler, join_draws, make_blocks
from .sensitivity import equilibrium_slopes

# The sums that the estimate is a function of; each has an entry for every milestone or cell.
DRAWN, WEIGHT, FLUX, TIME, TIME_BACK, WINDOW, POPULATION, TRIED, TRIED_BACK = range(9)
# What the chain gives in place of the last four, where no walker has roamed.
_VISITS, _SHARE, _KINDS = 9, 10, 11


class Paths(NamedTuple):
    """Segments that were run on. Index 0 of a pair is the backward half, and 1 the forward one.

    Attributes
    ----------
    drawn, home, weight
        For each start point: its draw, its milestone, and the weight of its segments.
    point, path_weight
        For each path: its start point, and its segment's weight over the chance to be run on.
    ends
        The last milestone of each half, or -1 for one without data; an end state unless cut short.
    lifetimes
        Of the visit, read forwards and backwards.
    visits
        For each half, a table of how often it visited each milestone, the home visit left out.
    """

    drawn: Draws
    home: np.ndarray
    weight: np.ndarray
    point: np.ndarray
    path_weight: np.ndarray
    ends: np.ndarray
    lifetimes: np.ndarray
    visits: tuple[sparse.csr_array, sparse.csr_array]


class Populations(NamedTuple):
    """What roaming walkers measured. A visit's weight times ``window`` is a rate per time.

    Attributes
    ----------
    walkers, window, population
        For each walker, its summed weight in each milestone's window and in each cell.
    side
        For each cell the chance, by geometry or else by the model, that the product came last.
    trials, trial_cell, trial_end
        Trajectories from equilibrium points in a cell, each with the milestone it ended on.
    """

    walkers: Draws
    window: np.ndarray
    population: np.ndarray
    side: np.ndarray
    trials: Draws
    trial_cell: np.ndarray
    trial_end: np.ndarray


def _or(values: np.ndarray, fallback: np.ndarray | float) -> np.ndarray:
    return np.where(np.isnan(values), fallback, values)


class Counting:
    """Rates of visits and populations come from ``roamed`` if given, and else from the model.

    ``shares`` are the ``c``; by default each milestone's paths over its rate of visits. If the
    product is several states, ``target`` is each milestone's chance to lead to one of them first:
    only passages to that one then count, and the MFPT is one over its rate constant.
    """

    def __init__(
        self,
        model: Model,
        paths: Paths,
        roamed: Populations | None = None,
        shares: np.ndarray | None = None,
        target: np.ndarray | None = None,
    ) -> None:
        self.model, self.paths, self.roamed = model, paths, roamed
        self._size = max(len(model.labels), 0 if roamed is None else len(roamed.side))
        self._home = paths.home[paths.point]
        # An end state's committor is exact; any other stands in for a half that was cut short.
        self._committor = np.append(_or(model.chain.committor[:, 0], 0.5), 0.5)
        self._target = self._committor if target is None else np.append(_or(target, 0.5), 0.5)
        self.counts = np.bincount(self._home, minlength=self._size)
        self._set_table(np.zeros(len(self._home)))
        rates = self._rates(self._sums)[:, 0]
        self.shares = _or(ratio(self.counts, rates), 0) if shares is None else shares
        self.shares = np.where((self.counts > 0) & (rates > 0), self.shares, 0)
        found = paths.path_weight * self._passage_shares()
        self._set_table(found)
        per_weight = _or(ratio(self.shares * rates, self._sums[WEIGHT, :, 0]), 0)
        self.path_flux = found * per_weight[self._home]

    def _passage_shares(self) -> np.ndarray:
        """Half of each passage, since one from the product counts as its mirror image."""
        space, own = self.model.space, self.shares[self._home]
        back, fore = (half @ self.shares[: half.shape[1]] for half in self.paths.visits)
        behind, ahead = self.paths.ends.T

        def joins(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            source, target = 1 - self._committor, self._target
            return target[first] * source[second] + target[second] * source[first]

        through = ratio(joins(behind, ahead), own + back + fore)
        # A visit to an end state can end one passage and begin another.
        apart = ratio(joins(behind, self._home), own + back)
        apart += ratio(joins(ahead, self._home), own + fore)
        return _or(np.where((space.reactant | space.product)[self._home], apart, through), 0) / 2

    def _set_table(self, found: np.ndarray) -> None:
        """What each draw adds to each sum. The model's visits are the first draws."""
        paths, roamed, first = self.paths, self.roamed, len(self.model.visits)
        points, rows = first + np.arange(len(paths.home)), first + paths.point
        time = paths.path_weight[:, None] * paths.lifetimes
        terms = [
            (DRAWN, paths.home, points, np.ones(len(points))),
            (WEIGHT, paths.home, points, paths.weight),
            (FLUX, self._home, rows, found),
            (TIME, self._home, rows, time.sum(axis=1)),
            (TIME_BACK, self._home, rows, (time * self._committor[paths.ends]).sum(axis=1)),
        ]
        draws = [self.model.visits.draws, paths.drawn]
        if roamed is not None:
            first += len(points)
            for kind, table in ((WINDOW, roamed.window), (POPULATION, roamed.population)):
                walker, place = np.nonzero(table)
                terms.append((kind, place, first + walker, table[walker, place]))
            cell, end = roamed.trial_cell, roamed.trial_end
            trials = first + len(roamed.window) + np.arange(len(cell))
            back = np.where(end < 0, roamed.side[cell], self._committor[end])
            terms += [(TRIED, cell, trials, np.ones(len(cell))), (TRIED_BACK, cell, trials, back)]
            draws += [roamed.walkers, roamed.trials]
        self._draws = join_draws(draws)
        slots = np.concatenate([kind * self._size + place for kind, place, _, _ in terms])
        rows, values = (np.concatenate([term[i] for term in terms]) for i in (2, 3))
        shape = _KINDS * self._size, len(self._draws.walker)
        self._table = sparse.csr_array((values, (slots, rows)), shape)
        self._sums = self._with_chain(self._table.sum(axis=1)[:, None], self.model.chain)

    def _with_chain(self, sums: np.ndarray, chain: Chain) -> np.ndarray:
        sums, count = sums.reshape(_KINDS, self._size, -1), len(self.model.labels)
        if self.roamed is None:
            sums[_VISITS, :count], sums[_SHARE, :count] = chain.equilibrium_flux, chain.population
        return sums

    def _rates(self, sums: np.ndarray) -> np.ndarray:
        if self.roamed is None:
            return sums[_VISITS]
        return sums[WINDOW] * _or(ratio(sums[WEIGHT], sums[DRAWN]), 0)

    def _places(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The population of each cell or milestone, and its share that last saw the product."""
        space, count = self.model.space, len(self.model.labels)
        if self.roamed is not None:
            count = len(self.roamed.side)
            back = _or(ratio(sums[TRIED_BACK], sums[TRIED])[:count], self.roamed.side[:, None])
            return sums[POPULATION, :count], back
        back = np.where((space.reactant | space.product)[:, None], np.nan, 1.0)
        back = back * ratio(sums[TIME_BACK], sums[TIME])[:count]
        return sums[_SHARE, :count], _or(back, self._committor[:count, None])

    def _mfpts(self, sums: np.ndarray) -> np.ndarray:
        rate = self.shares @ (self._rates(sums) * _or(ratio(sums[FLUX], sums[WEIGHT]), 0))
        population, back = self._places(sums)
        return ratio(np.stack([population * (1 - back), population * back]).sum(axis=1), rate)

    @property
    def mfpt(self) -> float:
        return float(self._mfpts(self._sums)[0, 0])

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each one's population over the reactant's, and its share that last saw the product."""
        population, back = (column[:, 0] for column in self._places(self._sums))
        return ratio(population, population @ (1 - back)), back

    @cached_property
    def is_cut_short(self) -> np.ndarray:
        space = self.model.space
        return ~np.append(space.reactant | space.product, False)[self.paths.ends].all(axis=1)

    @property
    def passages(self) -> int:
        return int(np.count_nonzero(self.path_flux[~self.is_cut_short]))

    @property
    def effective_passages(self) -> float:
        flux = self.path_flux[~self.is_cut_short]
        return float(_or(ratio(flux.sum() ** 2, flux @ flux), 0))

    @property
    def guessed_share(self) -> float:
        """The part of the rate that paths cut short contribute, by the model's committor."""
        return float(_or(ratio(self.path_flux[self.is_cut_short].sum(), self.path_flux.sum()), 0))

    @cached_property
    def _slopes(self) -> np.ndarray:
        """Of ln(MFPT) in each sum, by finite differences."""
        sums, slopes = self._sums.ravel(), np.zeros(self._sums.size)
        used = np.flatnonzero(sums) if self.mfpt > 0 else np.empty(0, int)
        for part in np.array_split(used, len(used) * len(sums) // 10**7 + 1):
            nudged = np.repeat(sums[:, None], len(part), axis=1)
            nudged[part, np.arange(len(part))] *= 1 + 1e-6
            moved = self._mfpts(nudged.reshape(_KINDS, self._size, len(part)))[0]
            slopes[part] = np.log(moved / self.mfpt) / (1e-6 * sums[part])
        return slopes.reshape(_KINDS, self._size)

    def influence(self, *kinds: int) -> np.ndarray:
        """``d ln(MFPT) / d ln(weight)`` for each draw, through these sums alone."""
        chosen = np.isin(np.arange(_KINDS), kinds)[:, None]
        return self._table.T @ (self._slopes * chosen).ravel()

    @cached_property
    def visit_influence(self) -> np.ndarray:
        """The same for the model's visits."""
        if self.roamed is not None or not self.mfpt > 0:
            return np.zeros(len(self.model.visits))
        by_visits, by_share = self._slopes[[_VISITS, _SHARE], : len(self.model.labels)]
        return self.model.influence_of(*equilibrium_slopes(self.model.chain, by_visits, by_share))

    @cached_property
    def _resampler(self) -> Resampler:
        influence = self.influence(*range(_KINDS))
        influence[: len(self.model.visits)] += self.visit_influence
        return Resampler(make_blocks(self._draws, influence), influence)

    @property
    def relative_error(self) -> float:
        return self._resampler.relative_error

    def variance(self, *kinds: int) -> float:
        """The part of the variance of ln(MFPT) that comes through these sums."""
        return float(self._resampler.blocks.variances(self.influence(*kinds)).sum())

    @property
    def variances(self) -> np.ndarray:
        """Each milestone's part, by its visits and its paths."""
        visits, homes = len(self.model.visits), self.paths.home
        influence = self._resampler.influence[: visits + len(homes)]
        milestone = np.concatenate([self.model.visits.milestone, homes])
        return self._resampler.blocks.by_milestone(influence, milestone, len(self.model.labels))

    @cached_property
    def estimates(self) -> np.ndarray:
        """The MFPT, the MFPT back, and counted over the model's: each with its 95 % interval."""
        blocks, model = self._resampler.blocks, self.model

        def evaluate(sums: np.ndarray, chain: Chain) -> np.ndarray:
            mfpts = self._mfpts(self._with_chain(sums, chain))
            return np.vstack([mfpts, mfpts[0] / chain.mfpt])

        table = self._table @ blocks.membership
        replicates = [evaluate(table @ draw, chain) for draw, chain in model.replicates(blocks)]
        estimate = evaluate(self._sums.copy(), model.chain)[:, 0]
        return self._resampler.with_interval(estimate, np.hstack(replicates), "log").T
