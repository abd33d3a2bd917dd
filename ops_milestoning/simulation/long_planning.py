"""Plans for Long-C and Long-R: one more stretch for each group that is not done."""

import math

from ..kinetics.labels import parse_label
from .planning import Plan, Planner, shares


def plan_walks(planner: Planner, passages: int | None, budget: float | None) -> Plan | None:
    archive, backend = planner.archive, planner.backend
    ends = {
        role: [list(parse_label(label)) for label in archive.header["study"][role]]
        for role in ("reactant", "product")
    }
    home = parse_label(archive.header["study"]["reactant"][0])
    if seeding := planner.seeding([home]):
        return seeding
    last = {meta["chain"]: meta for _, meta in archive.of_kind("walk")}
    groups = len(last) or planner.starts.chains
    if not last and passages is not None:
        groups = min(groups, math.ceil(passages / (2.5 * backend.batch_walkers)))
    tasks, frames = [], backend.batch_frames
    # With a budget alone, one walker a group: many short trajectories would finish no passage.
    quotas = [10**9] * groups if passages is None else shares(passages, groups)
    for group, quota in enumerate(quotas):
        before = last.get(group)
        if before is None:
            walkers = 1 if passages is None else backend.batch_walkers
            facts = planner.new_chain(home, group) | {"index": 0, "started": 0, "passages": 0}
            facts["walkers"] = walkers
        elif before["moving"] or before["started"] < quota:
            facts = {name: before[name] for name in ("started", "passages", "walkers")}
            facts |= {"index": before["index"] + 1, "fresh": False, "source": before["key"]}
            facts["arrays"] = ["chain", "walkers", "walker_states"]
        else:
            continue
        key = f"walk/{group:04}/{facts['index']:06}"
        tasks.append(planner.task("walk", key, home, chain=group, quota=quota, **ends, **facts))
    if budget is not None and tasks:
        walkers = sum(min(task["walkers"], task["quota"]) for task in tasks)
        left = budget - archive.force_evaluations
        frames = min(frames, int(left / (walkers * backend.steps_per_frame)))
        if left < 1e-3 * budget or frames < 1:
            return None
    tasks = [task | {"frames": frames} for task in tasks]
    return Plan("long trajectories", tasks) if tasks else None
