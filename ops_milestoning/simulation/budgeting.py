"""Keeping a budget. Each task gets an allowance, and those of a stage sum to what is left.

A task that reaches its allowance pauses its trajectories and stores them. However wrong the
forecast of its cost was, a stage thus stays within the policy's overdraft, and nothing is lost.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..errors import MilestoningError
from ..starts.choice import Samplers
from ..starts.settings import StartSampling
from ..study.header import Header
from ..study.records import Task
from .goals import Goal
from .policy import POLICY

# A seed is equilibrated for this many spacings after it has been steered to its milestone.
SEED_EQUILIBRATION = 2


@dataclass(frozen=True)
class Budget:
    """The force evaluations that a study may cost in all, and those that it has spent."""

    total: float = math.inf
    spent: int = 0
    # The evaluations that fit before the deadline, at the speed measured so far.
    in_time: float = math.inf
    # What paused batches are expected to cost beside the next stage.
    owed: int = 0

    @property
    def is_limited(self) -> bool:
        return self.total < math.inf

    @property
    def left(self) -> float:
        return self.total - self.spent

    @property
    def room(self) -> float:
        """What is left with the overdraft: the most that all further tasks may cost together."""
        return self.total * (1 + POLICY.overdraft) - self.spent

    @property
    def is_spent(self) -> bool:
        """Whether no new trajectories should be started."""
        return self.in_time <= 0 or self.left < POLICY.reserve * self.total

    @property
    def for_next_stage(self) -> float:
        """The most that the next stage should be expected to cost."""
        if self.is_spent:
            return 0.0
        is_near_the_end = self.left < POLICY.last_part * self.total
        share = POLICY.last_stage_share if is_near_the_end else POLICY.stage_share
        in_budget = min(self.left - self.owed, share * (self.room - self.owed))
        return max(min(in_budget, POLICY.stage_share * (self.in_time - self.owed)), 0)

    def fund(self, tasks: Sequence[Task]) -> list[Task]:
        """Share the room, or the time, by the tasks' expected costs. A lower allowance stays."""
        room = min(self.room, self.in_time)
        if room == math.inf:
            return list(tasks)
        expected = [max(task.expected_cost, 1) for task in tasks]
        factor = max(room, 0) / max(sum(expected), 1)
        funded = []
        for task, cost in zip(tasks, expected, strict=True):
            own_limit = math.inf if task.allowance is None else task.allowance
            funded.append(replace(task, allowance=int(min(factor * cost, own_limit))))
        return funded

    def fund_again(self, tasks: Sequence[Task]) -> list[Task]:
        """Of a stored plan, the tasks to run now: all, as they were planned, if the room allows.

        A plan that this budget cannot cover stays in the file, and waits for a larger one.
        """
        allowances = [math.inf if task.allowance is None else task.allowance for task in tasks]
        if sum(allowances) <= self.room:
            return list(tasks)
        is_affordable = sum(task.expected_cost for task in tasks) < self.left
        return self.fund(tasks) if is_affordable else []


def start_point_cost(samplers: Samplers, starts: StartSampling) -> int:
    """About the force evaluations between two start points of a restrained walker."""
    sampler = samplers.get()
    return sampler.point_cost(sampler.spacing(starts.spacing))


def least_budget(header: Header, samplers: Samplers, starts: StartSampling) -> float:
    """What reaching each milestone and shooting a few trajectories from it is sure to cost."""
    given = {umbrella.label for umbrella in starts.umbrellas}
    milestones = max(len(header.backbone) - len(given), 0)
    points = SEED_EQUILIBRATION + starts.equilibration + 2 * POLICY.fewest_samples
    return milestones * points * start_point_cost(samplers, starts)


def check_budget(goal: Goal, header: Header, samplers: Samplers, starts: StartSampling) -> None:
    """Refuse a new study whose budget cannot give any MFPT."""
    if goal.budget is None or not goal.method.first_pass.shoots_from_milestones:
        return
    least = least_budget(header, samplers, starts)
    if goal.budget < least:
        digits = 1 - math.floor(math.log10(least))
        rounded_up = math.ceil(least * 10**digits) / 10**digits
        raise MilestoningError(
            f"a budget of {goal.budget:.3g} force evaluations is too small for any MFPT: start "
            f"points on the {len(header.backbone)} milestones alone need at least "
            f"{rounded_up:.2g}. Nothing was run. A useful error takes ten times as much or more"
        )
