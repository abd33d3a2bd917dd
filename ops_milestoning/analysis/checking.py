"""Whether the MFPT rests on counted passages, and what to say of it either way."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..kinetics.counting import Counting
from ..kinetics.labels import label_of, listing
from ..kinetics.legs import FRAMES, METRIC, SHOTS, Shots
from ..kinetics.passage_forecast import PassageForecast, share_that_avoids
from ..study.drift import drift
from ..study.methods import Reversible
from ..study.passages import (
    FEWEST_PASSAGES,
    MOST_GUESSED,
    counting_of,
    frozen_roams,
    is_trusted,
    round_trips,
)
from ..study.records import FirstPass, Origins, Passages, Roam, Shooting
from ..study.study import Study
from ..study.visits import Tally
from ..views.plain import Finding
from .diagnostics import MANY_SKIPS
from .estimates import Estimate

FEW_ROUND_TRIPS = 20
_CHECK_PASSAGES = 100
_FAR_WEIGHT, _MANY_FAR = 10.0, 0.08


def _cost_of_a_check(study: Study, estimate: Estimate) -> float:
    model, costs = estimate.model, np.zeros(len(estimate.model.labels))
    for batch in study.of_kind(FirstPass):
        costs[np.isin(model.labels, label_of(batch.task.face))] += batch.task.cost
    steps = sum(b.task.cost - b.task.start_cost for b in study.of_kind(FirstPass))
    frames = sum(b.array("legs")[:, FRAMES].sum() for b in study.of_kind(FirstPass))
    per_time = steps / max(frames, 1) / study.frame_time
    forecast = PassageForecast(
        model, model.samples > 0, costs / np.maximum(model.samples, 1), per_time, True
    )
    return _CHECK_PASSAGES * forecast.cost / max(forecast.chance, 1e-300)


def _unchecked(
    study: Study, estimate: Estimate, counting: Counting | None, is_asked: bool
) -> Finding:
    cost = _cost_of_a_check(study, estimate)
    if not is_asked:
        why, advice = "passages were counted only between the run's own two ends", "Run with these"
    elif counting is None:
        why, advice = "no passages were counted", "Run on with counting, in the same file"
    elif counting.guessed_share >= MOST_GUESSED:
        why = f"{counting.is_cut_short.sum()} paths were too long to run to their end"
        advice = "Run on with a larger budget, or make the long-lived intermediate a state"
    else:
        paths = len(counting.path_flux)
        why = (
            f"{paths} paths gave {counting.passages} passage(s), worth "
            f"{counting.effective_passages:.0f}, and a count needs {FEWEST_PASSAGES}"
        )
        if counting.passages and counting.mfpt > 0:
            why += f"; so far it gives {counting.mfpt / estimate.model.mfpt:.2g} times this figure"
        spent = sum(batch.task.cost for batch in study.of_kind(Passages))
        cost = max(cost, _CHECK_PASSAGES * spent / (counting.effective_passages + 1))
        advice = "Run on with more samples or a larger budget"
    text = (
        f"The MFPT is the two-step estimate, and is unchecked: {why}. A slow variable that the CVs "
        "miss can put it off by any factor, and the interval leaves that out."
    )
    price = f"{_CHECK_PASSAGES} passages would take about {cost:.1g} force evaluations"
    return Finding("unchecked", text, f"{advice}; {price}.")


def _correction(counting: Counting) -> Finding:
    value, low, high = counting.estimates[2]
    text = (
        f"Counted passages give {value:.3g} ({low:.3g} to {high:.3g}) times the two-step estimate."
    )
    if not (low > 1 or high < 1):
        return Finding("correction", text, "Nothing; no sign of a slow variable shows.", False)
    text += " The CVs miss a slow variable, which the count allows for."
    advice = "Nothing for the MFPT. The table of milestones, the flux and the profile are two-step."
    return Finding("correction", text, advice, is_warning=False)


def _losses(study: Study, counting: Counting) -> Iterator[Finding]:
    """What the count had to guess, or could not see."""
    error, guessed = counting.relative_error, counting.guessed_share
    trials = [batch.task for batch in study.of_kind(Origins)]
    lost = sum(task.cut_short for task in trials)
    if cut := int(counting.is_cut_short.sum()) + lost:
        guessed = max(guessed, lost / max(sum(task.size for task in trials), 1))
        text = (
            f"{cut} path(s) were cut short before they reached an end state. The two-step "
            f"committor stands in for their outcome, which makes {guessed:.1%} of the estimate."
        )
        advice = "Run on with a larger budget, which also lets paths run longer."
        yield Finding("cut short", text, advice, is_warning=guessed > 0.5 * error)
    model = counting.model
    counted = counting.shares[: len(model.labels)] > 0
    if (missed := share_that_avoids(model.chain, counted)) > 0.5 * error:
        text = (
            f"About {missed:.0%} of the passages avoid all the milestones that paths were run from "
            f"({listing(np.array(model.labels)[counted])}), so the MFPT leans high."
        )
        yield Finding("uncounted routes", text, "Run on, or sample the other milestones too.")


def _coarse_frames(study: Study, method: Reversible, tally: Tally) -> Iterator[Finding]:
    """Visits that start points seldom or never meet are missing from the rate."""
    far = whole = 0.0
    for batch in study.of_kind(Shooting):
        shots = Shots(batch.array("starts"), batch.array("legs"))
        if len(shots.legs) and not shots.starts[:, METRIC].any():
            weight = method.segments(shots).weight * shots.starts[:, SHOTS].max()
            # A weight is one over the restraint's exp(-W/kT), summed over the frames.
            far += len(weight) * weight[weight > _FAR_WEIGHT].sum() / max(weight.sum(), 1e-300)
            whole += len(weight)
    if far > _MANY_FAR * whole:
        text = (
            f"In {far / whole:.0%} of the visits no frame came near the milestone, so start points "
            "meet them too seldom. The MFPT leans high, by more than its interval may show."
        )
        advice = "Run into a new file with the default restraint, or with fewer steps a frame."
        yield Finding("coarse frames", text, advice)
    elif tally.skipped.total() > MANY_SKIPS * tally.legs.total() and any(
        archive.header.roams and archive.header.least_width is None for archive in study.archives
    ):
        text = "This older file counts visits that frames leapt over, so the MFPT may lean high."
        yield Finding("coarse frames", text, "Run into a new file.")


def _roaming(trips: int | None, has_roamed: bool) -> Iterator[Finding]:
    if trips is not None and not has_roamed:
        text = (
            "Roaming walkers did not travel between reactant and product within their share of "
            "the run, so restrained ones took over. The start points are unchecked: they may not "
            "have left the initial conformation."
        )
        yield Finding("round trips", text, "Run on with a larger budget or more samples.")
    elif trips is not None and trips < FEW_ROUND_TRIPS:
        text = (
            f"The walkers made {trips} round trip(s) between reactant and product. With under "
            f"{FEW_ROUND_TRIPS} they may still remember the initial structure."
        )
        yield Finding("round trips", text, "Run on with a larger budget or more samples.")


def _relaxing(study: Study) -> Iterator[Finding]:
    if share := max(archive.header.burn_in for archive in study.archives):
        paths = sum(b.task.usable for b in study.batches if isinstance(b.task, Passages))
        paths -= sum(batch.task.usable for batch in study.of_kind(Passages))
        text = f"About the first {share:.0%} of the roaming walkers' time is burn-in"
        text += f", and {paths} path(s) from then are set aside." if paths else "."
        yield Finding("burn-in", text, "Nothing; it lets them forget the first structure.", False)
    if found := drift(frozen_roams(study)):
        cell, early, late = found
        text = (
            f"The population of cell {cell} went from {early:.0%} early in the run to {late:.0%} "
            "late in it. The walkers may still have been relaxing, which the interval leaves out."
        )
        yield Finding(
            "relaxing", text, "Run on, or start from a structure equilibrated for longer."
        )


def with_roaming(study: Study, estimate: Estimate) -> Estimate:
    """With the walkers' round trips, and any doubt about them."""
    trips, has_roamed = round_trips(study), bool(frozen_roams(study))
    findings = [*_roaming(trips, has_roamed), *(_relaxing(study) if has_roamed else ())]
    groups = {(batch.archive, batch.task.walker): batch.task.size for batch in study.of_kind(Roam)}
    estimate = replace(estimate, round_trips=trips, walkers=sum(groups.values()))
    return replace(estimate, findings=(*findings, *estimate.findings))


def checked(study: Study, estimate: Estimate) -> Estimate:
    """A one-pass estimate with its count. Two-step is never mixed in: it is one or the other."""
    question, findings = estimate.question, list[Finding]()
    if (
        isinstance(study.method, Reversible)
        and not question.as_published
        and estimate.model.mfpt > 0
    ):
        assert estimate.tally is not None
        findings += _coarse_frames(study, study.method, estimate.tally)
        is_asked = question.divides(study.states)
        counting = counting_of(study, estimate.model) if is_asked else None
        if counting is not None and is_trusted(counting):
            findings += [_correction(counting), *_losses(study, counting)]
            others = {"two-step": lambda: counting.model, **estimate.others}
            name = f"{study.method.title} (counted passages)"
            estimate = replace(estimate, name=name, counting=counting, others=others, is_exact=True)
        else:
            findings.append(_unchecked(study, estimate, counting, is_asked))
    return replace(estimate, findings=(*findings, *estimate.findings))
