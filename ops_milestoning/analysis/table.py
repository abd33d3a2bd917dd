"""The table of milestones, as plain dictionaries."""

import math

import numpy as np

from ..hints import Json
from ..kinetics.model import Model, Quantity
from .estimates import Estimate


def number(value: float) -> float | None:
    """A float that strict JSON allows."""
    return float(value) if math.isfinite(value) else None


def bounds(low: float, high: float) -> tuple[float, float] | None:
    return (float(low), float(high)) if math.isfinite(low) and math.isfinite(high) else None


def _put(rows: dict[str, Json], model: Model, name: str, values: np.ndarray) -> None:
    for label, value in zip(model.labels, values, strict=True):
        if label in rows:
            rows[label][name] = number(value)


def _put_with_interval(
    rows: dict[str, Json], model: Model, name: str, quantity: Quantity, scale: str
) -> None:
    for label, (value, low, high) in zip(
        model.labels, model.evaluate(quantity, scale).T, strict=True
    ):
        if label in rows:
            rows[label] |= {name: number(value), f"{name}_interval": bounds(low, high)}


def _put_transitions(rows: dict[str, Json], model: Model) -> None:
    source, target, _ = model.chain.transitions
    found = model.evaluate(lambda chain: chain.transitions[2], "logit")
    for start, end, (value, low, high) in zip(source, target, found.T, strict=True):
        row, label = rows[model.labels[start]], model.labels[end]
        row["next"][label], row["next_interval"][label] = float(value), bounds(low, high)


def milestone_rows(estimate: Estimate) -> dict[str, Json]:
    """A row for each milestone; what the data do not determine is None."""
    described, model, equilibrium = estimate.described, estimate.model, estimate.equilibrium
    with_intervals = ("lifetime", "committor", "share_from_reactant", "free_energy")
    blank = dict.fromkeys(name + suffix for name in with_intervals for suffix in ("", "_interval"))
    rows: dict[str, Json] = {}
    for label, samples in zip(described.labels, described.samples, strict=True):
        rows[label] = {"samples": int(samples), **blank, "next": {}, "next_interval": {}}
        rows[label] |= dict.fromkeys(("effective_samples", "correlation_time", "variance_share"))
        cost = estimate.costs.get(label, (None, None))
        rows[label]["force_evaluations"], rows[label]["start_force_evaluations"] = cost
    _put_transitions(rows, described)
    _put_with_interval(rows, described, "lifetime", lambda c: c.milestone_lifetime, "log")
    _put_with_interval(rows, described, "committor", lambda c: c.committor, "logit")
    if equilibrium is not None:
        share = "share_from_reactant"
        _put_with_interval(rows, equilibrium, share, lambda c: c.share_from_reactant, "logit")
        _put_with_interval(rows, equilibrium, "free_energy", lambda c: c.free_energy, "linear")
    else:  # a cyclic trajectory holds nothing but passages from the reactant
        _put(rows, model, "share_from_reactant", ~model.space.product)
    _put(rows, described, "effective_samples", described.effective_samples)
    _put(rows, model, "correlation_time", model.correlation_times)
    if (variances := estimate.answer.variances).sum() > 0:
        _put(rows, model, "variance_share", variances / variances.sum())
    for label in rows.keys() & estimate.absorbing:
        rows[label] |= {
            "lifetime": None,
            "lifetime_interval": None,
            "next": {},
            "next_interval": {},
        }
    return {label: row for label, row in rows.items() if label not in estimate.unseen}
