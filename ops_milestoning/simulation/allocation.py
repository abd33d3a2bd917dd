"""Adaptive sampling: force evaluations go where they cut the MFPT's variance most.

The best number of samples is proportional to sqrt(variance per sample / cost per sample).
Each stage is planned from the stages before it, never from its own samples. Those are pooled with
it, though, so a milestone that only looked harmless would keep its lucky data: a large floor
keeps sampling it.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import DisconnectedError, MilestoningError
from ..kinetics.labels import Face, label_of, parse_label
from ..kinetics.model import Model
from ..study.burn_in import settled_roams
from ..study.records import Plan, Roam
from ..study.study import Study
from ..study.visits import first_model
from .passage_plans import PassagePlanner, passage_planner
from .planning import Planner, Stage
from .roaming_plans import roam_on

FIRST_LOOK, PILOT = 12, 48
# The shares of the effort that are spread evenly along the route, and over the faces beside it.
ROUTE_FLOOR, SIDE_FLOOR = 0.5, 0.05
# The route's share where the MFPT does not rest on it; those of paths, trials and roaming.
_TABLE_FLOOR, _COUNTING_FLOORS = 0.05, (0.1, 0.01, 0.1)
# There the segments get this much beside the count, for the table and the correction.
_TABLE_SHARE = 0.25
_MOST_UNCONNECTED = 100_000
# Without a budget, a count may cost this many times what the two-step estimate needs.
_PATIENCE = 100
_TITLE = "adaptive sampling"


class Prices(NamedTuple):
    """For each open milestone, then other work: the samples so far, and one's variance and cost."""

    faces: list[Face]
    samples: np.ndarray
    variance: np.ndarray
    cost: np.ndarray


def _prices(planner: Planner, labels: Sequence[str], variances: np.ndarray) -> Prices:
    faces, parts = planner.open_faces, dict(zip(labels, variances, strict=True))
    samples = np.array([planner.progress[face].usable for face in faces])
    variance = np.array([parts.get(label_of(face), 0) for face in faces]) * samples
    cost = np.array([max(planner.progress[face].cost_per_sample, 1) for face in faces])
    return Prices(faces, samples, variance, cost)


def _counting_prices(counter: PassagePlanner) -> Prices:
    """The segments' by what they do to the counted MFPT, and those of paths, trials and roaming."""
    planner, model, counting = counter.planner, counter.model, counter.counting
    variances = model.variances
    if counting is not None and counter.is_trusted and counter.roamed is None:
        variances = model.variances_of(counting.visit_influence)
    roamed = sum(batch.cost for batch in settled_roams(planner.archive))
    more = (
        (counter.n_paths, counter.n_trials, roamed),
        (counter.path_variance, counter.trial_needs.sum() ** 2, counter.roaming_variance * roamed),
        (counter.cost_per_path, max(counter.cost_per_trial, 1), 1),
    )
    prices = _prices(planner, model.labels, variances)
    if counter.roamed is not None:
        own = np.sqrt(prices.variance * prices.cost).sum() + 1e-300
        prices.variance[:] *= (_TABLE_SHARE * np.sqrt(np.multiply(*more[1:])).sum() / own) ** 2
    return Prices(prices.faces, *map(np.append, prices[1:], more))


def best_additions(
    prices: Prices,
    spend: float,
    on_route: np.ndarray,
    route_floor: float = ROUTE_FLOOR,
    other_floors: Sequence[float] = (),
) -> np.ndarray:
    """More samples of each kind that cost ``spend`` and bring the totals nearest the best."""
    wanted = np.sqrt(prices.variance / prices.cost)
    wanted = wanted / max(wanted @ prices.cost, 1e-300)
    floors = np.where(
        on_route, route_floor / max(on_route.sum(), 1), SIDE_FLOOR / max((~on_route).sum(), 1)
    )
    wanted = np.maximum(wanted, np.append(floors, other_floors) / prices.cost)
    low, high = 0.0, (spend + prices.samples @ prices.cost) / (wanted @ prices.cost)
    for _ in range(60):
        scale = (low + high) / 2
        extra = np.maximum(scale * wanted - prices.samples, 0)
        low, high = (scale, high) if extra @ prices.cost < spend else (low, scale)
    return np.floor(extra).astype(int)


def _efforts(planner: Planner, model: Model) -> dict[Face, float]:
    """Space start points further where they are correlated, and closer where they are dear.

    Half the spacing is the least: closer points hide their correlation among the earlier ones.
    """
    times, efforts = dict(zip(model.labels, model.correlation_times, strict=True)), {}
    for face, progress in planner.progress.items():
        share = (progress.start_cost - progress.setup_cost) / max(
            progress.cost - progress.setup_cost, 1
        )
        time, effort = times.get(label_of(face), np.nan), progress.effort
        if progress.usable >= 2 * PILOT and (time - 1) * (1 - share) > 2 * share:
            effort *= 2
        elif progress.usable >= 2 * PILOT and time == 1 and share > 0.3:
            effort /= 2
        efforts[face] = float(np.clip(effort, 1 / 2, 8))
    return efforts


def _within(planner: Planner, title: str, counts: dict[Face, int], left: float) -> Stage | None:
    """As much of a plan as the budget is likely to cover."""
    costs = [p.cost / p.usable for p in planner.progress.values() if p.usable]
    typical = float(np.mean(costs)) if costs else 0.0
    cost = sum(
        max(n, 0) * (planner.progress[f].cost_per_sample or typical) for f, n in counts.items()
    )
    share = min(1.0, 0.7 * left / max(cost, 1))
    return planner.stage(title, planner.shot_tasks({f: int(n * share) for f, n in counts.items()}))


def _pilot(planner: Planner, size: int, faces: Collection[Face], left: float) -> Stage | None:
    counts = {f: size - planner.progress[f].usable for f in planner.open_faces if f in faces}
    return _within(planner, "pilot", counts, left)


def _reconnect(planner: Planner, error: DisconnectedError, left: float) -> Stage | None:
    faces = [face for face in map(parse_label, error.to_sample) if face in planner.open_faces]
    counts = {face: max(planner.progress[face].usable, FIRST_LOOK) for face in faces}
    if not counts or (left == np.inf and min(counts.values()) > _MOST_UNCONNECTED):
        raise error
    return _within(planner, "connecting the network", counts, left)


def _spend(planner: Planner, error: float, left: float, precision: float | None) -> float:
    """At most twice as much again; nothing once the precision is reached.

    The last stage must have been sized to reach it, so that no run stops on a lucky error.
    """
    spent, plans = planner.archive.force_evaluations, planner.archive.of_kind(Plan)
    most = min(2 * spent, left * (0.75 if left > 0.2 * spent else 0.97))
    if precision is None:
        return most
    forecasts = [plan.forecast or 0 for plan in plans if plan.title == _TITLE]
    if error <= precision and forecasts and forecasts[-1] <= precision:
        return 0
    needed = max((error / (0.95 * precision)) ** 2 - 1, 0.25)
    return min(most, spent * min(needed, 1))


def _next_stage(
    planner: Planner,
    model: Model,
    route: set[Face],
    counter: PassagePlanner | None,
    spend: float,
    left: float,
    error: float,
) -> Stage | None:
    archive, on_route = planner.archive, np.array([face in route for face in planner.open_faces])
    spent, roamed, tasks = archive.force_evaluations, 0, []
    if (last := archive.of_kind(Plan)[-1]).title == "roaming":
        roamed = sum(archive.get(Roam, task.key).cost for task in last.tasks)
    spend = max(spend - roamed, 0.2 * spend)
    if counter is None:
        prices = _prices(planner, model.labels, model.variances)
        more = best_additions(prices, spend, on_route).tolist()
        roaming = 0.2 * spend * bool(planner.pool.keys)  # so that start points stay fresh
    else:
        prices, roams = _counting_prices(counter), counter.roamed is not None
        floors = np.multiply(
            _COUNTING_FLOORS, [True, bool(counter.trial_needs.any()), roams]
        ).tolist()
        if roamed:
            prices.variance[-1] = floors[-1] = 0
        route_floor = _TABLE_FLOOR if roams else ROUTE_FLOOR / 2
        *more, paths, trials, roaming = best_additions(
            prices, spend, on_route, route_floor, floors
        ).tolist()
    # Roaming goes first, so that the rest of the stage can start from its frames.
    if not roamed and planner.roamer and (stage := roam_on(planner, roaming)):
        return stage
    if counter is not None:
        tasks = counter.path_tasks(min(paths, counter.safe_count(left))) + counter.trial_tasks(
            trials
        )
    tasks += planner.shot_tasks(
        dict(zip(prices.faces, more, strict=True)), _efforts(planner, model)
    )
    return planner.stage(_TITLE, tasks, min(error * (spent / (spent + spend)) ** 0.5, 1e9))


def plan_adaptive(
    planner: Planner, least: int | None, budget: float | None, precision: float | None, counts: bool
) -> Stage | None:
    spent = planner.archive.force_evaluations
    left = np.inf if budget is None else budget - spent
    if left <= 0 and not any(progress.usable for progress in planner.progress.values()):
        raise MilestoningError(f"reaching the milestones used up the budget ({spent} evaluations)")
    if budget is not None and left < 0.01 * budget:
        return None
    pilots = (
        (FIRST_LOOK, planner.open_faces),
        (PILOT, planner.backbone),
        (least or 0, planner.open_faces),
    )
    for size, faces in pilots:
        if stage := _pilot(planner, size, faces, left):
            return stage
    study = Study([planner.archive])
    try:
        model = first_model(study, study.question)[1]
        model.check_connected()
    except DisconnectedError as problem:
        return _reconnect(planner, problem, left)
    # Passages may prefer a route that the geometry did not foretell.
    route = {*planner.backbone, *map(parse_label, np.array(model.labels)[model.matters].tolist())}
    if stage := _pilot(planner, PILOT, route, left):
        return stage
    counter, error = None, model.relative_error
    if counts:
        segments = sum(progress.cost for progress in planner.progress.values())
        horizon = budget or _PATIENCE * segments * max(error / (precision or 1), 1) ** 2
        counter = passage_planner(planner, study, model, horizon)
        if not counter.is_affordable(min(0.8 * left, horizon - counter.spent)):
            counter = None
        elif stage := counter.pilot():
            return stage
        else:
            error = counter.relative_error
    spend = _spend(planner, error, left, precision)
    return _next_stage(planner, model, route, counter, spend, left, error) if spend else None
