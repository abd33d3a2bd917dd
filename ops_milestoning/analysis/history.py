"""What the estimate would have been with only the first part of the data."""

import copy
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, suppress

import numpy as np

from ..errors import MilestoningError
from ..study.archive import Archive
from ..study.records import Plan, Task
from ..study.study import Study
from ..views.plain import History
from .estimates import Estimate

_SHARES = (0.06, 0.12, 0.25, 0.4, 0.55, 0.7, 0.85)


def _row(cost: float, mfpt: float, error: float) -> list[float]:
    """With a first-order interval, which is quick."""
    return [cost, *(mfpt * np.exp(1.96 * min(error, 3) * np.array([0, -1, 1])))]


def _early(archive: Archive, keys: Collection[str], share: float) -> Archive:
    order = [t.key for plan in archive.of_kind(Plan) for t in plan.tasks if t.key in keys]
    costs = np.cumsum([archive.get(Task, key).cost for key in order])
    late = {key for key, cost in zip(order, costs, strict=True) if cost > share * costs[-1]}
    early = copy.copy(archive)
    early.records = {k: r for k, r in archive.records.items() if k in keys and k not in late}
    return early


def by_cost(
    reopen: Callable[[], AbstractContextManager[Study]],
    keys: Sequence[Collection[str]],
    estimate_of: Callable[[Study], Estimate],
) -> History:
    """``keys`` are each file's records as they were analysed, since it may have grown."""
    rows = {}
    with suppress(MilestoningError), reopen() as study:
        for share in _SHARES if any(a.of_kind(Plan) for a in study.archives) else ():
            early = Study([_early(*pair, share) for pair in zip(study.archives, keys, strict=True)])
            with suppress(MilestoningError):  # too early for any estimate
                if (answer := estimate_of(early).answer).mfpt > 0:
                    cost = early.force_evaluations
                    rows[cost] = _row(cost, answer.mfpt, answer.relative_error)
    return History("force evaluations", list(rows.values()))


def by_amount(estimate: Estimate) -> History:
    """For imported data: the first trajectories from each milestone, or the first passages."""
    visits, rows = estimate.model.visits, {}
    order = np.lexsort((visits.sample, visits.walker, visits.stratum))
    draws = np.column_stack(visits.draws)[order]
    ranks = np.cumsum(np.diff(draws, axis=0, prepend=-1).any(axis=1))
    first, last = (
        ranks[np.searchsorted(draws[:, 0], draws[:, 0], s) - (s == "right")]
        for s in ("left", "right")
    )
    for share in (*_SHARES, 1):
        early = visits.take(np.sort(order[ranks - first < share * (last - first + 1)]))
        with suppress(MilestoningError):
            if (model := estimate.question.model(early, estimate.model.two_step)).mfpt > 0:
                time = float(early.count @ early.lifetime)
                rows[time] = _row(time, model.mfpt, model.relative_error)
    unit = f" / {estimate.time_unit}" if estimate.time_unit else ""
    return History(f"length of the trajectories used{unit}", list(rows.values()))
