"""Plans for exact and locally iterated milestoning."""

import numpy as np

from ..errors import MilestoningError
from ..kinetics.convergence import has_settled
from ..kinetics.labels import label_of
from ..study.archive import Archive
from ..study.codec import differences
from ..study.first_hits import Iterate, check_all_kept, latest_iterate
from ..study.methods import LocalIteration, Method
from ..study.records import IterationRules, Plan, Restart, Summary
from ..study.study import Study, history_of
from .planning import Planner, Stage, spans

MOST_ITERATIONS = 30


def _rules(method: LocalIteration) -> IterationRules:
    return IterationRules(method.threshold, method.as_published)


def check_same_iteration(archive: Archive, method: Method) -> None:
    """A first pass may be iterated later, but an iteration cannot change its rules."""
    if isinstance(method, LocalIteration):
        check_all_kept(archive)
    for summary in archive.summaries[:1]:
        changed = "threshold, as_published"
        if isinstance(method, LocalIteration):
            changed = differences(summary.settings, _rules(method))
        if changed:
            raise MilestoningError(
                f"{archive.name} holds a different study; its iteration differs in: {changed}. "
                "Choose another output file"
            )


def _summary(archive: Archive, method: LocalIteration, iteration: int, latest: Iterate) -> Stage:
    mfpt, low, high = latest.model.evaluate(lambda chain: chain.mfpt).tolist()
    summary = Summary(
        iteration=iteration, mfpt=mfpt, interval=(low, high), settings=_rules(method),
        relative_error=latest.model.relative_error, force_evaluations=archive.force_evaluations,
    )  # fmt: skip
    return Stage(Plan(title=f"iteration {iteration}", summary=summary))


def _restarts(planner: Planner, study: Study, latest: Iterate, samples: int) -> Stage:
    iteration, tasks, picks = study.iteration + 1, [], list[np.ndarray]()
    rng = np.random.default_rng([int(planner.archive.header.run.seed), iteration])
    for face, points in latest.points.items():
        chosen, first = points.resample(samples, rng), samples * len(picks)
        picks.append(np.column_stack([chosen.batch, chosen.row, chosen.parents]))
        for index, (start, stop) in enumerate(spans(samples, 4 * planner.backend.batch_samples)):
            key, rows = (
                f"restart/{iteration:04}/{label_of(face)}/{index:06}",
                (first + start, first + stop),
            )
            task = Restart(key=key, face=face, iteration=iteration, size=stop - start, rows=rows)
            tasks.append(planner.restrained(task))
    table = np.concatenate(picks)
    used, table[:, 0] = np.unique(table[:, 0], return_inverse=True)
    keys = tuple(study.batches[number].task.key for number in used)
    plan = Plan(title=f"iteration {iteration}", tasks=tuple(tasks), batches=keys, samples=samples)
    return Stage(plan, {"picks": table})


def plan_iteration(
    planner: Planner,
    method: LocalIteration,
    samples: int,
    iterations: int | None,
    budget: float | None,
) -> Stage | None:
    """First the summary of the iteration that has just ended; then the next, if one is due."""
    archive = planner.archive
    study, summaries = Study([archive]), archive.summaries
    if len(summaries) <= study.iteration:
        latest = latest_iterate(study, method)
        return _summary(archive, method, study.iteration, latest)
    if iterations is not None:
        is_done = study.iteration >= iterations
    else:
        is_done = has_settled(*history_of(summaries)) or study.iteration >= MOST_ITERATIONS
    sizes = [plan.samples for plan in archive.of_kind(Plan) if plan.samples]
    is_topped_up = bool(sizes) and sizes[-1] < samples
    if (is_done and not is_topped_up) or (budget and archive.force_evaluations >= budget):
        return None
    latest = latest_iterate(study, method)
    return _restarts(planner, study, latest, samples) if latest.points else None
