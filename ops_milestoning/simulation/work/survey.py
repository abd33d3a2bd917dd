"""The survey, which finds the CVs and places the milestones of a study that has only two states.

Walkers roam under a bias on one of the states' CVs. Half of them are heated again and again, which
takes them over barriers that this CV does not see. If a slow motion shows beside the CV, it becomes
a further CV, and the survey begins again. At last, milestones are placed on the free energy.

No frame of a survey is counted, and the study's own walkers begin anew from the initial snapshot.
Whatever the heat did to a structure can therefore change only where the milestones lie.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...errors import MilestoningError
from ...geometry.sides import PRODUCT, REACTANT
from ...starts.flattening import flattened
from ...starts.lattice import Lattice
from ...starts.roaming import Roamer
from ...study.archive import Arrays, Entry
from ...study.header import STUDY, Placement
from ...study.records import CARRIED, Exploration
from ..assessment import Assessment
from ..explorations import explore
from ..job import Job
from ..landscape import Landscape
from ..planning import Planner, Stage, spans
from ..policy import POLICY
from ..revising import Revision
from ..sizes import frames_in_a_task
from .base import Work


def _cost(batches: Sequence[Exploration]) -> int:
    return sum(batch.cost for batch in batches)


class Survey(Work):
    """Walkers run in groups, and each group has one batch in every round."""

    purpose = "survey"
    records = (Exploration,)

    def __init__(self, planner: Planner, assessment: Assessment) -> None:
        super().__init__(planner, assessment)
        self._header = planner.archive.header
        assert self._header.placement is not None
        self._placement = self._header.placement
        self._all_batches = planner.archive.of_kind(Exploration)
        self._batches = [b for b in self._all_batches if b.header == self._header.key]
        self._lattice = Lattice(self._placement, planner.backend.milestones.partition)

    @property
    def _roamer(self) -> Roamer:
        return self.planner.samplers.explorer

    @cached_property
    def _landscape(self) -> Landscape:
        return Landscape(self.planner.archive, self._batches, self._lattice)

    @cached_property
    def _revision(self) -> Revision:
        return Revision(self.planner, self._batches, self._landscape)

    @property
    def _rounds(self) -> int:
        return len({batch.index for batch in self._batches})

    @property
    def _most_heat(self) -> float:
        """It is 1 if nothing can be heated, or if no candidate could show what the heat finds."""
        tempering = self._roamer.tempering
        return tempering.most_heat if tempering and self._header.features else 1.0

    @property
    def _scale(self) -> float:
        """The cost of which the survey takes shares: the budget, or one that suits the system."""
        budget = self.planner.budget
        affordable = min(budget.total, budget.spent + budget.in_time)
        if self.planner.goal.budget_to_spend is not None:
            return affordable
        return min(affordable, POLICY.survey_frames * self._roamer.frame_cost)

    @property
    def _funds(self) -> float:
        """What the present CVs may cost, unless walkers have not joined the states by then."""
        is_first = len(self._placement.axes) == 1
        return self._scale * (POLICY.first_survey_share if is_first else POLICY.survey_share)

    @cached_property
    def _latest(self) -> list[Exploration]:
        """The last batch of each group; before the first, one that stands for the start."""
        if self._all_batches:
            return list({batch.walker: batch for batch in self._all_batches}.values())
        planner = self.planner
        roamer = self._roamer
        walkers = POLICY.survey_walkers
        if (
            planner.backend.is_large
            or self._funds < POLICY.survey_walk * walkers * roamer.frame_cost
        ):
            walkers //= 2
        kinds = 2 if self._most_heat > 1 else 1  # A group is heated as a whole.
        groups = spans(max(walkers, kinds * roamer.group), roamer.group)
        start = Exploration(
            key="",
            face=planner.reactant[0],
            index=-1,
            header="",
            heights=(),
            ceiling=0,
            frames=0,
            ends=(),
        )
        return [replace(start, walker=first, size=stop - first) for first, stop in groups]

    @cached_property
    def _ceiling(self) -> float:
        """The bias is let rise step by step, until it has joined all that the walkers found."""
        raised = max((b.ceiling for b in self._latest if b in self._batches), default=0.0)
        raised += POLICY.ceiling_step
        if not self._batches or not self._landscape.joins_the_states:
            return raised
        needed = self._landscape.highest_pass + POLICY.ceiling_margin
        if self._landscape.lost_walkers:
            return min(raised, needed + POLICY.ceiling_for_the_lost)
        return needed

    def _is_heated(self, batch: Exploration) -> bool:
        """Whether a group is among the later half, which is heated before every batch."""
        return self._most_heat > 1 and 2 * batch.walker >= sum(b.size for b in self._latest)

    def _is_travelled(self) -> bool:
        """Whether the unheated walkers have lately gone both ways often enough."""
        since = self._latest[0].index - self._rounds / 2
        recent = [b for b in self._batches if b.index > since and not self._is_heated(b)]
        entries = np.sum([batch.entries for batch in recent], axis=0).min()
        walkers = sum(batch.size for batch in self._latest if not self._is_heated(batch))
        return entries >= POLICY.survey_entries_per_walker * walkers

    def _placed(self) -> Placement | None:
        landscape = self._landscape
        points = self._revision.points()
        if points is None:
            return None
        heat = max(batch.heat for batch in self._all_batches)
        tempering = self._roamer.tempering
        return replace(
            self._placement,
            points=tuple(map(tuple, points.tolist())),
            ceiling=landscape.highest_pass + POLICY.ceiling_margin,
            heated=tempering.subject if tempering and heat > 1 else None,
            heat=heat,
            lost_walkers=landscape.lost_walkers,
        )

    @cached_property
    def verdict(self) -> Placement | None:
        """The next placement: with other CVs, or with the milestones. None if it is too early."""
        if not self._batches:
            return None
        cost = _cost(self._batches)
        spent = _cost(self._all_batches)
        landscape = self._landscape
        is_overdue = spent > POLICY.most_survey_share * self._scale
        is_due = cost > self._funds and self._rounds >= POLICY.fewest_survey_rounds
        least_cost = POLICY.least_search * self._funds if self._most_heat > 1 else 0
        has_searched = cost > least_cost and self._rounds >= POLICY.fewest_survey_rounds
        is_joined = landscape.joins_the_states
        if (is_due or (has_searched and is_joined)) and spent < POLICY.last_new_cv * self._scale:
            revised = self._revision.with_other_cvs(is_blocked=is_due and not self._is_travelled())
            if revised:
                return revised
        is_settled = has_searched and self._is_travelled() and not landscape.lost_walkers
        if is_joined and (is_settled or is_due or is_overdue):
            return self._placed()
        has_seen_both = landscape.has_seen(REACTANT) and landscape.has_seen(PRODUCT)
        return self._placed() if is_overdue and has_seen_both else None

    def _check_patience(self) -> None:
        """Without a limit of the user's, a product that cannot be reached would cost for ever."""
        goal = self.planner.goal
        spent = _cost(self._all_batches)
        if goal.budget or goal.seconds or spent < POLICY.survey_patience * self._scale:
            return
        raise MilestoningError(
            f"after {spent:.2g} force evaluations, {self.obstacle()}. Check the states' bounds and "
            "units, or give cvs that follow the transition. To go on as it is, run with a budget"
        )

    def obstacle(self) -> str:
        """Say why no milestones could be placed yet."""
        names = ", ".join(self._header.cv_names[: len(self._placement.axes)])
        for role, state in (("product", PRODUCT), ("reactant", REACTANT)):
            if not self._batches or not self._landscape.has_seen(state):
                return f"no walker under the bias on {names} has reached the {role}"
        return f"the walkers under the bias on {names} have not yet gone both ways"

    def _following(self, last: Exploration, frames: int, heights: tuple[float, ...]) -> Exploration:
        index = last.index + 1
        heat = 1.0
        if self._is_heated(last):
            heat = min(POLICY.heats[index % len(POLICY.heats)], self._most_heat)
        # Heat shortens the time step, so that a spell as long as the cold one has more frames.
        hot_frames = round(frames * math.sqrt(heat)) if heat > 1 else 0
        all_frames = frames + hot_frames + (self._roamer.lag if heat > 1 else 0)
        return Exploration(
            key=f"exploration/{last.walker:04}/{index:06}",
            face=self.planner.reactant[0],
            walker=last.walker,
            size=last.size,
            index=index,
            source=last.key or STUDY,
            arrays=("explorers" if last.key else CARRIED,),
            expected_cost=all_frames * last.size * self._roamer.frame_cost,
            header=self._header.key,
            heights=heights,
            ceiling=self._ceiling,
            frames=frames,
            heat=heat,
            hot_frames=hot_frames,
            ends=self._header.sides,
            tuning=last.tuning if last.header == self._header.key else (),
        )

    def ready(self) -> Stage | None:
        """One more round under a refitted bias, until there is a `verdict`."""
        if self.verdict is not None:
            return None
        self._check_patience()
        planner = self.planner
        roamer = self._roamer
        heights = self._lattice.flat_heights
        if self._batches:
            is_free = self._lattice.is_free
            log_z = self._landscape.log_populations[is_free]
            heights = flattened(log_z, is_free, self._ceiling).heights
        frame_cost = roamer.frame_cost * sum(batch.size for batch in self._latest)
        grown = POLICY.survey_growth * _cost(self._batches) / frame_cost
        fewest = 2 * roamer.lag + 1 if self._header.features else roamer.first_frames
        frames = max(fewest, min(math.ceil(grown), frames_in_a_task(planner.archive, roamer.group)))
        tasks = [self._following(last, frames, tuple(heights.tolist())) for last in self._latest]
        if sum(task.expected_cost for task in tasks) > planner.budget.for_next_stage:
            return None
        return planner.stage("placing the milestones", tasks)

    @staticmethod
    def run(job: Job, task: Exploration, inputs: Arrays) -> Entry:
        return explore(job, task, inputs)
