"""The permeability of a membrane, by counting passages through it; see docs/observables.md.

With ``J`` passages per time in one direction, and the population ``rho`` per length of the bulk,

    P = J / rho

This is the counting method (Venable, Kraemer and Pastor, 2019). It assumes neither a symmetric
membrane nor overdamped motion.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..study.header import Membrane
from ..study.passages import only_through
from ..study.places import in_membrane
from ..study.profiles import Bins, bins_of
from ..study.records import Passages
from ..study.study import Study
from ..study.trust import FEWEST_PASSAGES, Count, count_of, is_usable
from ..views.plain import Finding
from .bulk import NOT_BULK, UNEVEN, Bulk, profile_of, widened
from .estimates import Estimate
from .mfpts import as_value

_CM_PER_SECOND = 1e5  # in one nm/ps
# Beside the reactant's edge, the density is read over this share of the way to the product.
_BESIDE_THE_EDGE = 0.15

_FURTHER_OUT = "Run a new study with both end states further out in the water."


def _bulk_candidates(
    membrane: Membrane, bins: Bins, is_absorbing: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield masks of bins that may be bulk, the best first, each with the bins' depths in it.

    In a box that is all the water round the back. Otherwise it is a stretch behind the reactant's
    edge, or before it in case a wall stands there.
    """
    low, high = sorted([membrane.reactant_edge, membrane.product_edge])
    depths = np.maximum(low - bins.centres, bins.centres - high)
    if membrane.box_length is not None and not is_absorbing:
        # A histogram's bin on the seam of the box is only partly filled; a level's is whole.
        reach = np.inf if bins.are_levels else membrane.box_length / 2
        yield bins.within(-reach, low) | bins.within(high, reach), depths
        return
    stretch = _BESIDE_THE_EDGE * (membrane.reactant_edge - membrane.product_edge)
    for end in (membrane.reactant_edge + stretch, membrane.reactant_edge - stretch):
        yield bins.within(*sorted([membrane.reactant_edge, end])), depths


def _flattest_bulk(study: Study, membrane: Membrane, bins: Bins) -> tuple[Bulk | None, float]:
    """Return the first range that is flat, or else the flattest, with its unevenness in kT."""
    best = None
    least = math.inf
    for chosen, depths in _bulk_candidates(membrane, bins, study.is_absorbing):
        if chosen.sum() > 1 and least > UNEVEN:
            bulk = Bulk(bins.take(chosen), bins.take(chosen).volumes(np.ones_like))
            unevenness = bulk.unevenness(depths[chosen])
            if unevenness < least:
                best = bulk
                least = unevenness
    return best, least


def _without(estimate: Estimate, why: str, advice: str, is_warning: bool = True) -> Estimate:
    finding = Finding("permeability", f"There is no permeability, since {why}.", advice, is_warning)
    return replace(estimate, findings=(*estimate.findings, finding))


def _count(study: Study, estimate: Estimate) -> Count:
    """Return the count, even if too few passages round the box keep the MFPT from resting on it."""
    if estimate.counting is not None:
        return Count(estimate.counting, rival_mfpt=estimate.rival_mfpt)
    is_first_pass = not (estimate.is_iterated or estimate.question.as_published)
    if is_first_pass and study.of_kind(Passages) and estimate.model.mfpt > 0:
        return count_of(study, estimate.model)
    return Count(None)


def with_permeability(study: Study, estimate: Estimate) -> Estimate:
    """Add a membrane's permeability, or the reason why there is none, and its profile."""
    membrane = study.header.membrane
    assert membrane is not None
    counting, _, _, rival_mfpt = _count(study, estimate)
    if counting is None or not counting.mfpt > 0:
        advice = "Run LPT-M or BI-M with counting on, until it has counted some."
        return _without(estimate, "no passages were counted", advice, is_warning=False)
    bins = bins_of(study, counting)
    bulk, unevenness = (None, 0.0) if bins is None else _flattest_bulk(study, membrane, bins)
    if bins is None or bulk is None:
        advice = "Leave more water behind the end states, with four levels in it."
        return _without(estimate, "the density in the bulk was not measured", advice)
    if membrane.box_length is not None and not bins.are_levels:
        bins = bins.take(bins.within(-membrane.box_length / 2, membrane.box_length / 2))
    if unevenness > NOT_BULK:
        estimate = replace(estimate, profile=partial(profile_of, study.header, bins, np.ones_like))
        why = (
            "the end states are not in the bulk: the free energy behind them still changes by "
            f"{unevenness:.2g} kT"
        )
        return _without(estimate, why, _FURTHER_OUT)
    estimate = replace(
        estimate, profile=partial(profile_of, study.header, bins, np.ones_like, bulk)
    )

    milestones = in_membrane(study, counting.model.labels)
    if not milestones.any():
        advice = "Run a new study with levels of the offset inside the membrane."
        return _without(estimate, "no milestone tells passages through the membrane apart", advice)
    through = only_through(bins.counting, milestones)
    if not is_usable(through):
        why = (
            f"only {through.passages} counted passage(s) went through the membrane (effective "
            f"sample size {through.effective_passages:.0f}), and it needs {FEWEST_PASSAGES}"
        )
        return _without(estimate, why, "Continue the run with a larger budget.")
    evaluated = through.evaluate(lambda sums: sums.passage_rate / bulk.density(sums))
    doubt = (rival_mfpt or counting.mfpt) / counting.mfpt
    permeability = as_value(widened(_CM_PER_SECOND * evaluated, factor=doubt))
    findings = list(estimate.findings)
    if unevenness > UNEVEN:
        text = (
            f"The free energy still changes by {unevenness:.2g} kT behind the end states. So the "
            f"permeability can be off by about {unevenness:.0%}, which its interval leaves out."
        )
        findings.append(Finding("permeability", text, _FURTHER_OUT))
    if membrane.box_length is not None and estimate.counting is not None:
        share = min(counting.mfpt / through.mfpt, 1)
        text = (
            f"{100 * share:.2g} % of the passages go through the membrane, and not round the box."
        )
        advice = "Nothing; the MFPT counts both, and the permeability only the first."
        findings.append(Finding("permeability", text, advice, is_warning=False))
    return replace(estimate, permeability=permeability, findings=tuple(findings))
