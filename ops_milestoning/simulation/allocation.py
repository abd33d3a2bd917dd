"""Adaptive sampling: force evaluations go where they cut the MFPT's variance most.

The best number of samples is proportional to sqrt(variance per sample / cost per sample).
Each stage is planned from the stages before it, never from its own samples, and a floor
keeps sampling the milestones whose few samples happened to look harmless.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..errors import DisconnectedError, MilestoningError
from ..kinetics.labels import Face, label_of, parse_label
from ..kinetics.model import Model
from ..study.records import Plan
from ..study.study import Study
from ..study.visits import first_model
from .planning import Planner, Stage

FIRST_LOOK, PILOT = 12, 48
# The shares of the effort that are spread evenly along the route, and over the faces beside it.
ROUTE_FLOOR, SIDE_FLOOR = 0.1, 0.05
_MOST_UNCONNECTED = 100_000


class Prices(NamedTuple):
    """For each open milestone: its samples so far, and the variance and cost of one."""

    faces: list[Face]
    samples: np.ndarray
    variance: np.ndarray
    cost: np.ndarray


def _prices(planner: Planner, model: Model) -> Prices:
    faces = planner.open_faces
    parts = dict(zip(model.labels, model.variances, strict=True))
    samples = np.array([planner.progress[face].usable for face in faces])
    variance = np.array([parts.get(label_of(face), 0) for face in faces]) * samples
    cost = np.array([max(planner.progress[face].cost_per_sample, 1) for face in faces])
    return Prices(faces, samples, variance, cost)


def best_additions(prices: Prices, spend: float, on_route: np.ndarray) -> np.ndarray:
    """More samples for each milestone that cost ``spend`` and bring the totals nearest the best."""
    wanted = np.sqrt(prices.variance / prices.cost)
    wanted = wanted / max(wanted @ prices.cost, 1e-300)
    floors = np.where(
        on_route, ROUTE_FLOOR / max(on_route.sum(), 1), SIDE_FLOOR / max((~on_route).sum(), 1)
    )
    wanted = np.maximum(wanted, floors / prices.cost)
    low, high = 0.0, (spend + prices.samples @ prices.cost) / (wanted @ prices.cost)
    for _ in range(60):
        scale = (low + high) / 2
        extra = np.maximum(scale * wanted - prices.samples, 0)
        low, high = (scale, high) if extra @ prices.cost < spend else (low, scale)
    return np.floor(extra).astype(int)


def _efforts(planner: Planner, model: Model) -> dict[Face, float]:
    """Space start points further where they are correlated, and closer where they are dear."""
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
        efforts[face] = float(np.clip(effort, 1 / 8, 8))
    return efforts


def _within(planner: Planner, title: str, counts: dict[Face, int], left: float) -> Stage | None:
    """As much of a plan as the budget is likely to cover."""
    costs = [p.cost / p.usable for p in planner.progress.values() if p.usable]
    typical = float(np.mean(costs)) if costs else 0.0
    cost = sum(
        max(n, 0) * (planner.progress[f].cost_per_sample or typical) for f, n in counts.items()
    )
    share = min(1.0, 0.7 * left / max(cost, 1))
    return planner.shots(title, {face: int(count * share) for face, count in counts.items()})


def _pilot(planner: Planner, size: int, faces: Collection[Face], left: float) -> Stage | None:
    counts = {f: size - planner.progress[f].usable for f in planner.open_faces if f in faces}
    return _within(planner, "pilot", counts, left)


def _reconnect(planner: Planner, error: DisconnectedError, left: float) -> Stage | None:
    faces = [face for face in map(parse_label, error.to_sample) if face in planner.open_faces]
    counts = {face: max(planner.progress[face].usable, FIRST_LOOK) for face in faces}
    if not counts or (left == np.inf and min(counts.values()) > _MOST_UNCONNECTED):
        raise error
    return _within(planner, "connecting the network", counts, left)


def plan_adaptive(
    planner: Planner, least: int | None, budget: float | None, precision: float | None
) -> Stage | None:
    spent = planner.archive.force_evaluations
    left = np.inf if budget is None else budget - spent
    if plan := planner.seeding(planner.backbone) or planner.umbrellas():
        return plan
    if left <= 0 and not any(progress.usable for progress in planner.progress.values()):
        raise MilestoningError(f"reaching the milestones used up the budget ({spent} evaluations)")
    if budget is not None and left < 0.01 * budget:
        return None
    for size, faces in (
        (FIRST_LOOK, planner.open_faces),
        (PILOT, planner.backbone),
        (least or 0, planner.open_faces),
    ):
        if plan := _pilot(planner, size, faces, left):
            return plan
    study = Study([planner.archive])
    try:
        model = first_model(study, study.question)[1]
        model.check_connected()
    except DisconnectedError as error:
        return _reconnect(planner, error, left)
    # Passages may prefer a route that the geometry did not foretell.
    route = {*planner.backbone, *map(parse_label, np.array(model.labels)[model.matters].tolist())}
    if plan := _pilot(planner, PILOT, route, left):
        return plan
    spend = min(spent, 0.75 * left)
    if precision is not None:
        # An error estimate from the pilot alone is too rough to stop on.
        stages = [p for p in planner.archive.of_kind(Plan) if p.title == "adaptive sampling"]
        if model.relative_error <= precision and stages:
            return None
        spend = min(spend, spent * max((model.relative_error / precision) ** 2 - 1, 0.1))
    prices = _prices(planner, model)
    on_route = np.array([face in route for face in prices.faces])
    counts = dict(zip(prices.faces, best_additions(prices, spend, on_route).tolist(), strict=True))
    return planner.shots("adaptive sampling", counts, _efforts(planner, model))
