"""Plans for exact and locally iterated milestoning."""

import numpy as np

from ..analysis.first_hits import Iterate, latest_iterate
from ..analysis.study import Study, history_of, summaries_of
from ..dynamics.methods import LocalIteration
from ..errors import MilestoningError
from ..kinetics.convergence import has_settled
from ..kinetics.labels import label_of
from ..storage.records import Archive, Meta, differences
from .planning import Plan, Planner, batch_sizes

MOST_ITERATIONS = 30


def _settings(method: LocalIteration) -> Meta:
    return {"threshold": method.threshold, "as_published": method.as_published}


def check_same_iteration(archive: Archive, method: object) -> None:
    """A first pass may be iterated later, but an iteration cannot change its rules."""
    settings = _settings(method) if isinstance(method, LocalIteration) else {}
    for summary in summaries_of(archive)[:1]:
        if changed := differences(summary["settings"], settings):
            raise MilestoningError(
                f"{archive.name} holds a different study; its iteration differs in: {changed}. "
                "Choose another output file"
            )


def _summary(archive: Archive, method: LocalIteration, iteration: int, latest: Iterate) -> Plan:
    mfpt, low, high = latest.model.evaluate(lambda chain: chain.mfpt).tolist()
    summary = {
        "iteration": iteration,
        "mfpt": mfpt,
        "interval": [low, high],
        "relative_error": latest.model.relative_error,
        "force_evaluations": archive.force_evaluations,
        "settings": _settings(method),
    }
    return Plan(f"iteration {iteration}", [], {"summary": summary})


def _restarts(planner: Planner, study: Study, latest: Iterate, samples: int) -> Plan:
    iteration = study.iteration + 1
    rng = np.random.default_rng([planner.archive.header["run"]["seed"], iteration])
    tasks, picks, first = [], [], 0
    for face, points in latest.points.items():
        chosen = points.resample(samples, rng)
        picks.append(np.column_stack([chosen.batch, chosen.row, chosen.parents]))
        for index, size in enumerate(batch_sizes(samples, 4 * planner.backend.batch_samples)):
            key = f"restart/{iteration:04}/{label_of(face)}/{index:06}"
            rows = [first, first + size]
            tasks.append(
                planner.task("restart", key, face, iteration=iteration, size=size, rows=rows)
            )
            first += size
    table = np.concatenate(picks)
    used, table[:, 0] = np.unique(table[:, 0], return_inverse=True)
    facts = {"batches": [study.batches[number].key for number in used], "samples": samples}
    return Plan(f"iteration {iteration}", tasks, facts, {"picks": table})


def plan_iteration(
    planner: Planner,
    method: LocalIteration,
    samples: int,
    iterations: int | None,
    budget: float | None,
) -> Plan | None:
    """First the summary of the iteration that has just ended; then the next, if one is due."""
    archive = planner.archive
    study, summaries = Study([archive]), summaries_of(archive)
    if len(summaries) <= study.iteration:
        latest = latest_iterate(study, method.threshold, method.as_published)
        return _summary(archive, method, study.iteration, latest)
    if iterations is not None:
        is_done = study.iteration >= iterations
    else:
        is_done = has_settled(*history_of(summaries)) or study.iteration >= MOST_ITERATIONS
    sizes = [plan["samples"] for _, plan in archive.of_kind("plan") if "samples" in plan]
    is_topped_up = bool(sizes) and sizes[-1] < samples
    if (is_done and not is_topped_up) or (budget and archive.force_evaluations >= budget):
        return None
    latest = latest_iterate(study, method.threshold, method.as_published)
    return _restarts(planner, study, latest, samples) if latest.points else None
