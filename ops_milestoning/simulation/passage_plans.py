"""Where to run segments on to the end states, and what that is likely to cost and yield."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import DisconnectedError
from ..kinetics import counting as sums
from ..kinetics.chain import ratio
from ..kinetics.choosing import systematic
from ..kinetics.labels import parse_label
from ..kinetics.model import Model
from ..kinetics.passage_forecast import PassageForecast
from ..study.passages import counting_of, is_trusted, known_sides, populations
from ..study.records import Origins, Passages, Task
from ..study.study import Study
from ..study.visits import first_model
from .planning import Planner, Stage, spans

PILOT_PATHS = 24
# A count is worth beginning if it can reach this many passages.
_WORTHWHILE = 15
# A half may last this many times the mean; ten times more for each stage that cut one short.
_LIMIT = 50
_MOST_GROWTH, _STAKE = 8, 0.2


class PassagePlanner:
    """``horizon`` is about all that the run may spend, which bounds the length of one path."""

    def __init__(self, planner: Planner, study: Study, model: Model, horizon: float) -> None:
        self.planner, self.model, self._horizon = planner, model, horizon
        self._study, self.counting = study, counting_of(study, model)
        self.roamed = self.counting.roamed if self.counting else populations(study, model)
        self.paths = [batch.task for batch in study.of_kind(Passages)]
        self.trials = [batch.task for batch in study.of_kind(Origins)]
        self.faces = list(map(parse_label, model.labels))
        progress = [planner.progress.get(face) for face in self.faces]
        usable = np.array([bool(p and p.usable and not p.gave_up) for p in progress])
        if self.roamed is not None:  # a rate of visits needs several walkers in the window
            squares = (self.roamed.window**2).sum(axis=0)
            usable &= self.roamed.window.sum(axis=0) ** 2 > 3 * squares
        segments = np.array([p.cost_per_sample if p else 0 for p in progress])
        per_time = planner.backend.steps_per_frame / planner.backend.frame_time
        self._forecast = PassageForecast(model, usable, segments, per_time, self.roamed is None)
        self.shares, done = self._forecast.shares, np.zeros(len(self.faces))
        for task in self.paths:
            if task.face in self.faces:
                done[self.faces.index(task.face)] += task.usable
        # What has been measured corrects the model's forecast.
        self._dearer = self._spent(self.paths) / (done @ self._forecast.costs) if done.any() else 1
        self.cost_per_path = max(self._forecast.cost * self._dearer, 1)
        found = self.counting.effective_passages if self.counting else 0
        self.chance = self._forecast.chance * (found + 2) / (done @ self._forecast.chances + 2)
        self.n_paths, self._missing = int(done.sum()), max(_WORTHWHILE - found, 1)

    @staticmethod
    def _spent(tasks: list[Passages] | list[Origins]) -> int:
        return sum(task.cost for task in tasks)

    @property
    def spent(self) -> int:
        """The burn-in's included."""
        archive = self.planner.archive
        return self._spent(archive.of_kind(Passages)) + self._spent(archive.of_kind(Origins))

    def safe_count(self, left: float) -> int:
        """Few paths foretell the cost of many badly, so a stage may not stake a budget on them."""
        return int(min(max(_MOST_GROWTH * self.n_paths, _STAKE * left / self.cost_per_path), 1e12))

    @property
    def is_trusted(self) -> bool:
        return self.counting is not None and is_trusted(self.counting)

    @property
    def relative_error(self) -> float:
        """Infinite until the count can be trusted."""
        return self.counting.relative_error if self.counting and self.is_trusted else np.inf

    def is_affordable(self, left: float) -> bool:
        is_within = self._missing * self.cost_per_path < left * self.chance
        return self.is_trusted or bool(is_within and self._forecast.shares.any())

    @property
    def path_variance(self) -> float:
        """Of ln(MFPT), for one path."""
        if self.counting is None or not self.is_trusted:
            return 1 / self.chance
        kinds = sums.DRAWN, sums.WEIGHT, sums.FLUX, sums.TIME, sums.TIME_BACK
        return self.n_paths * self.counting.variance(*kinds)

    @property
    def roaming_variance(self) -> float:
        """The populations' part of the variance of ln(MFPT), also before passages are seen."""
        if (roamed := self.roamed) is None:
            return 0.0
        if self.counting is not None and self.is_trusted:
            return self.counting.variance(sums.WINDOW, sums.POPULATION)
        parts = self._forecast.shares * self._forecast.chances
        windows = np.nan_to_num(ratio(roamed.window, roamed.window.sum(axis=0))) @ parts
        outbound = roamed.population @ (1 - roamed.side)
        return float(((windows / parts.sum() - outbound / outbound.sum()) ** 2).sum())

    @cached_property
    def trial_needs(self) -> np.ndarray:
        """For each cell, what one trial's noise does to ln(MFPT)."""
        if (roamed := self.roamed) is None:
            return np.zeros(0)
        cell, end, size = roamed.trial_cell, roamed.trial_end, len(roamed.side)
        back = np.bincount(cell, self.model.space.product[end] & (end >= 0), size)
        back = (back + 2 * roamed.side) / (np.bincount(cell, minlength=size) + 2)
        population = roamed.population.sum(axis=0)
        needs = population / (population @ (1 - back)) * np.sqrt(np.abs(back * (1 - back)))
        # The model may be sure and wrong, so every populated cell gets some.
        needs += 0.05 * np.minimum(population / (population @ (1 - back)), 1)
        has_frames = [self.planner.pool.inside(cell).any() for cell in range(size)]
        return needs * (known_sides(self._study, self.model) < 0) * has_frames

    @property
    def n_trials(self) -> int:
        return sum(task.size for task in self.trials)

    @property
    def cost_per_trial(self) -> float:
        return self._spent(self.trials) / self.n_trials if self.trials else self.cost_per_path / 2

    def _limit(self, earlier: list[Passages] | list[Origins]) -> int:
        troubled = len({task.plan for task in earlier if task.cut_short})
        limit = max(_LIMIT * self._forecast.costs.max() * self._dearer, self._horizon / 500)
        limit = min(limit * 10**troubled, self._horizon / (20 if earlier else 4 * PILOT_PATHS))
        return max(int(limit / self.planner.backend.steps_per_frame), 1)

    def path_tasks(self, count: int) -> list[Task]:
        backend, lots = self.planner.backend, count
        # On a line every passage visits every level, so a few levels can stand for all.
        if backend.milestones.partition.is_line and not self.planner.archive.header.has_many_ends:
            lots = min(max(count // backend.batch_paths, 2), count)
        chosen = systematic(lots * self.shares, self.planner.rng)
        counts = np.bincount(chosen, minlength=len(self.faces)) * count // max(lots, 1)
        limit = self._limit(self.paths)
        return [
            task
            for face, size in zip(self.faces, counts.tolist(), strict=True)
            for task in self.planner.spread(Passages(key="", face=face, limit=limit), size)
        ]

    def trial_tasks(self, count: int) -> list[Task]:
        planner, needs = self.planner, self.trial_needs
        if not (count and needs.any()):
            return []
        cells = systematic(count * needs / needs.sum(), planner.rng)
        choices = [
            planner.pool.choose(planner.pool.inside(cell), size, planner.rng)
            for cell, size in zip(*np.unique(cells, return_counts=True), strict=True)
        ]
        if not choices:
            return []
        table = planner.rng.permutation(np.concatenate(choices))
        task = Origins(key="", face=planner.ends[0][0], limit=self._limit(self.trials))
        first = len(planner.archive.of_kind(Origins))
        return [
            planner.reading(replace(task, key=f"origins/{index:06}", size=b - a), table[a:b])
            for index, (a, b) in enumerate(spans(len(table), planner.backend.batch_samples), first)
        ]

    def pilot(self) -> Stage | None:
        """The model's forecast may be far off, so a few paths come first."""
        if self.paths:
            return None
        tasks = self.path_tasks(PILOT_PATHS) + self.trial_tasks(PILOT_PATHS)
        return self.planner.stage("counting: pilot", tasks)

    def within(self, allowance: float) -> Stage | None:
        """Count for nearly ``allowance`` in all, in stages that each learn from the last."""
        left = 0.95 * allowance - self.spent
        if left < 0.15 * allowance or not self.is_affordable(left):
            return None
        # More paths would not narrow an interval that the other samples set.
        if self.path_variance < 0.1 * self.n_paths * self.relative_error**2 < np.inf:
            return None
        spend = min(4 * self.spent, 0.9 * left)
        weights = np.sqrt([self.path_variance * self.cost_per_path, self.cost_per_trial])
        weights[1] *= self.trial_needs.sum()
        paths, trials = spend * weights / weights.sum() / [self.cost_per_path, self.cost_per_trial]
        return self.pilot() or self.planner.stage(
            "counting", self.path_tasks(int(paths)) + self.trial_tasks(int(trials))
        )


class AllStatesPlanner(PassagePlanner):
    """Shares the paths among the ways out of every state; each of them serves all."""

    def __init__(self, planner: Planner, study: Study, model: Model, horizon: float) -> None:
        self._parts = [PassagePlanner(planner, study, model, horizon)]
        for name in list(study.states)[1:]:
            with suppress(DisconnectedError):  # the analysis says which state was not reached
                own = first_model(study, study.question.out_of(name, study.states))[1]
                own.check_connected()
                self._parts.append(PassagePlanner(planner, study, own, horizon))
        vars(self).update(vars(self._parts[0]))
        for name in ("shares", "cost_per_path", "chance", "trial_needs"):
            setattr(self, name, self._mean(name))

    def _mean(self, name: str) -> Any:
        return np.mean([getattr(part, name) for part in self._parts], axis=0)

    @property
    def relative_error(self) -> float:
        return max(part.relative_error for part in self._parts)

    @property
    def path_variance(self) -> float:
        return self._mean("path_variance")

    @property
    def roaming_variance(self) -> float:
        return self._mean("roaming_variance")

    def is_affordable(self, left: float) -> bool:
        return any(part.is_affordable(left) for part in self._parts)


def passage_planner(planner: Planner, study: Study, model: Model, horizon: float) -> PassagePlanner:
    kind = AllStatesPlanner if study.header.has_many_ends else PassagePlanner
    return kind(planner, study, model, horizon)
