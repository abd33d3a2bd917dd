"""Stored hitting points with their weights, and their resampling for an iteration."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import MilestoningError
from ..kinetics.chain import ratio
from ..kinetics.labels import Face, parse_label
from ..kinetics.model import Model
from .archive import Archive
from .methods import LocalIteration
from .records import FirstPass
from .study import Study
from .traced import Traced, as_parents, link_codes
from .visits import first_model, iterated


class StoredPoints(NamedTuple):
    """Points on one milestone: where each is stored, its weight, and its table of parents."""

    batch: np.ndarray
    row: np.ndarray
    weight: np.ndarray
    parents: np.ndarray

    def resample(self, count: int, rng: np.random.Generator) -> "StoredPoints":
        """Systematic resampling, which adds less noise than independent draws."""
        edges = np.cumsum(self.weight)
        picks = np.searchsorted(edges, (np.arange(count) + rng.random()) / count * edges[-1])
        picks = np.minimum(picks, len(edges) - 1)
        return StoredPoints(self.batch[picks], self.row[picks], np.ones(count), self.parents[picks])


def _weighted(traced: Traced, model: Model, flux: np.ndarray) -> dict[Face, StoredPoints]:
    """The points on each milestone, given each visit's ``flux``.

    A segment read backwards has no stored point: those that share its transition take its flux.
    """
    visits, batch, row, has_hit = traced.take(model.rows)
    link = np.unique(link_codes(visits, "milestone", "next"), return_inverse=True)[1]
    scale = ratio(np.bincount(link, flux), np.bincount(link, flux * has_hit))
    weight = np.nan_to_num(flux * has_hit * scale[link]) * (visits.next != visits.milestone)
    order, parents = np.lexsort((row, batch, visits.next)), as_parents(visits)
    order = order[weight[order] > 0]
    return {
        parse_label(visits.labels[visits.next[rows[0]]]): StoredPoints(
            batch[rows], row[rows], weight[rows] / weight[rows].sum(), parents[rows]
        )
        for rows in np.split(order, np.flatnonzero(np.diff(visits.next[order])) + 1)
        if len(rows)
    }


def equilibrium_points(study: Study) -> dict[Face, StoredPoints]:
    """The equilibrium first-hit distribution: where equilibrium visits to the neighbours end."""
    traced, model = first_model(study, study.question)
    visits = model.visits
    per_weight = ratio(model.chain.equilibrium_flux[:, 0], visits.per_milestone(visits.weight))
    return _weighted(traced, model, model.row_weights * per_weight[visits.milestone])


class Iterate(NamedTuple):
    """The latest iteration's model, and the points from which the next one would start."""

    model: Model
    points: dict[Face, StoredPoints]


def check_all_kept(archive: Archive) -> None:
    if not all(batch.keeps_hits for batch in archive.of_kind(FirstPass)):
        raise MilestoningError(
            f"{archive.name} kept only some hitting points, to save room, and an iteration needs "
            "all. Run the iteration into a new file, or the first pass with keep_points=True"
        )


def latest_iterate(study: Study, method: LocalIteration) -> Iterate:
    """Points are given for the milestones whose first-pass R is below the threshold."""
    question, threshold = (
        replace(study.question, as_published=method.as_published),
        method.threshold,
    )
    for archive in study.archives:
        check_all_kept(archive)
    first, start = first_model(study, question)
    start.check_connected()
    traced = iterated(study, first, start)
    model = start if traced is first else question.model(traced.visits)
    model.check_connected()
    shares = dict(zip(start.labels, start.chain.share_from_reactant[:, 0], strict=True))
    chosen = {
        parse_label(label)
        for label, share in shares.items()
        if label not in question.product and (threshold in (None, 1) or share < threshold)
    }
    points = _weighted(traced, model, model.row_flux)
    return Iterate(model, {face: found for face, found in points.items() if face in chosen})
