"""Visits that remember where their hitting points are stored."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..kinetics.model import Model
from ..kinetics.sequences import codes_of
from ..kinetics.visits import Visits, join_visits

# A file's table of parents has one column for the walker and its draw.
_DRAWS = 1 << 32


class Traced(NamedTuple):
    """Visits, and where each one's hitting point is stored, if ``has_hit``."""

    visits: Visits
    batch: np.ndarray
    row: np.ndarray
    has_hit: np.ndarray

    def take(self, rows: np.ndarray) -> "Traced":
        return Traced(self.visits.take(rows), *(column[rows] for column in self[1:]))


def as_parents(visits: Visits) -> np.ndarray:
    """What the restarts from these visits' hitting points inherit, as a file holds it."""
    previous = codes_of(visits.labels)[visits.milestone]
    return np.column_stack([previous, visits.stratum, visits.walker * _DRAWS + visits.sample])


def ancestry(parents: np.ndarray) -> dict[str, np.ndarray]:
    """The inverse of `as_parents`, as columns of visits."""
    walker, sample = np.divmod(parents[:, 2], _DRAWS)
    return {"previous": parents[:, 0], "stratum": parents[:, 1], "walker": walker, "sample": sample}


def join_traced(parts: Sequence[Traced]) -> Traced:
    rest = zip(*(part[1:] for part in parts), strict=True)
    return Traced(join_visits([part.visits for part in parts]), *map(np.concatenate, rest))


def traced_from(rows: list[dict[str, np.ndarray]]) -> Traced:
    columns = {name: np.concatenate([row.pop(name) for row in rows]) for name in list(rows[0])}
    places = [columns.pop(name) for name in ("batch", "row", "has_hit")]
    return Traced(Visits.from_codes(**columns), *places)


def reflected(traced: Traced, product: Sequence[str]) -> Traced:
    """With a visit of no duration to each absorbing milestone, which goes back the only way.

    The rates of visits on this side of the product are then those of equilibrium. Where there are
    several ways back their odds are not known, and nothing is added.
    """
    visits, rows = traced.visits, []
    for milestone in np.flatnonzero(visits.mask(product)):
        arrivals = np.flatnonzero(visits.next == milestone)
        if len(np.unique(visits.milestone[arrivals])) > 1:
            return traced
        if milestone not in visits.milestone:
            rows += arrivals[:1].tolist()
    there = traced.take(np.array(rows, int))
    way, none = there.visits, np.zeros(len(rows), int)
    back = replace(
        way, previous=way.next, milestone=way.next, next=way.milestone, weight=none + 1.0,
        lifetime=none * 1.0, count=0 * way.count,
    )  # fmt: skip
    return join_traced([traced, there._replace(visits=back, has_hit=none > 0)])


def balanced(first: Traced, model: Model) -> Traced:
    """The first pass with its model's weights, and a row for each inferred kind of visit.

    Such a row is resampled with a visit that went the other way, as if it had been seen once.
    """
    space, weight = model.space, first.visits.weight.copy()
    weight[model.rows] = model.row_weights
    first = first._replace(visits=replace(first.visits, weight=weight))
    if not len(kinds := np.flatnonzero(space.kind_is_inferred)):
        return first
    here, there, count = space.kind_current[kinds], space.kind_next[kinds], space.n_milestones
    links, rows = np.unique(link_codes(model.visits, "milestone", "next"), return_index=True)
    back = first.take(model.rows[rows[np.searchsorted(links, there * count + here)]])
    weight, time = (sums[kinds, 0] for sums in model.moments(1))
    inferred = replace(
        back.visits, previous=space.kind_origin[kinds], milestone=here, next=there,
        weight=weight, lifetime=time / weight, count=0 * back.visits.count,
    )  # fmt: skip
    return join_traced([first, back._replace(visits=inferred, has_hit=np.zeros(len(kinds), bool))])


def link_codes(visits: Visits, start: str, end: str) -> np.ndarray:
    """One integer for each visit's milestones in these two columns."""
    return getattr(visits, start) * np.int64(len(visits.labels)) + getattr(visits, end)


def came_as(known: Visits, visits: Visits) -> np.ndarray:
    """Which visits have the previous and the current milestone of one of the known ones."""
    known, visits = known.including(visits.labels), visits.including(known.labels)
    return np.isin(
        link_codes(visits, "previous", "milestone"), link_codes(known, "previous", "milestone")
    )
