"""Plans for Long-C and Long-R: one more stretch for each group that is not done."""

import math
from dataclasses import replace

from ..study.records import Stretch
from .planning import Planner, Stage, shares, stage_of


def plan_walks(planner: Planner, passages: int | None, budget: float | None) -> Stage | None:
    archive, backend, (reactant, product) = planner.archive, planner.backend, planner.ends
    if seeding := planner.seeding([reactant[0]]):
        return seeding
    last = {stretch.walker: stretch for stretch in archive.of_kind(Stretch)}
    groups = len(last) or planner.starts.chains
    if not last and passages is not None:
        groups = min(groups, math.ceil(passages / (2.5 * backend.batch_walkers)))
    tasks, frames = [], backend.batch_frames
    # With a budget alone, one walker a group: many short trajectories would finish no passage.
    quotas = [10**9] * groups if passages is None else shares(passages, groups)
    for group, quota in enumerate(quotas):
        before = last.get(group)
        if before and not before.moving and before.started >= quota:
            continue
        index = before.index + 1 if before else 0
        task = Stretch(
            key=f"walk/{group:04}/{index:06}", face=reactant[0], walker=group, index=index,
            reactant=reactant, product=product, quota=quota,
            walkers=before.walkers if before else backend.batch_walkers if passages else 1,
        )  # fmt: skip
        if before:
            task = replace(task, started=before.started, passages=before.passages)
        tasks.append(planner.continuing(replace(task, arrays=("walkers", "walker_states")), before))
    if budget is not None and tasks:
        walkers = sum(min(task.walkers, task.quota) for task in tasks)
        left = budget - archive.force_evaluations
        frames = min(frames, int(left / (walkers * backend.steps_per_frame)))
        if left < 1e-3 * budget or frames < 1:
            return None
    return stage_of("long trajectories", [replace(task, frames=frames) for task in tasks])
