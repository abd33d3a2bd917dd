"""Whether the MFPT rests on counted passages, and what to say of it either way."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..kinetics.counting import Counting
from ..kinetics.labels import label_of, listing
from ..kinetics.legs import FRAMES, METRIC, SHOTS, Shots
from ..kinetics.model import Model
from ..kinetics.numerics import TINY
from ..kinetics.passage_forecast import PassageForecast
from ..study.methods import Reversible
from ..study.passages import round_trips, with_cores
from ..study.records import FirstPass, Origins, Passages, Shooting
from ..study.study import Study
from ..study.trust import (
    FEWEST_PASSAGES,
    MANY_SKIPS,
    MOST_GUESSED,
    Count,
    count_of,
    is_trusted,
    is_usable,
    passages_needed,
)
from ..study.visits import Tally
from ..views.plain import Finding
from .estimates import Estimate
from .intermediates import core_findings, traps
from .walkers import BETTER_CV

# The price of a check is quoted for this many passages, which give about 10 %.
_CHECK_PASSAGES = 100
# The CVs are blamed if the count and the chain differ by this factor, in passages or in the MFPT.
_POOR_CV_FACTOR = 4.0
# What is missing from a count is warned of if it exceeds this part of the standard error.
_NOTICEABLE = 0.5
# A segment of this weight had no frame near its milestone; this share of such visits is too many.
_FAR_WEIGHT = 10.0
_MANY_FAR = 0.08
_ONLY_THE_TABLES = (
    "Nothing for the MFPT. The table of milestones, the flux and the profile are two-step."
)


def _price_of_a_check(study: Study, model: Model, counting: Counting | None) -> float:
    """The force evaluations for `_CHECK_PASSAGES`: by the chain, or by the paths so far."""
    costs = np.zeros(len(model.labels))
    steps = frames = 0.0
    for batch in study.of_kind(FirstPass):
        costs[np.isin(model.labels, label_of(batch.task.face))] += batch.task.cost
        steps += batch.task.cost - batch.task.start_cost
        frames += batch.array("legs")[:, FRAMES].sum()
    cost_per_time = steps / max(frames, 1) / study.frame_time
    segment_costs = costs / np.maximum(model.samples, 1)
    states = with_cores(study, model)
    forecast = PassageForecast(states, model.samples > 0, segment_costs, cost_per_time)
    per_passage = forecast.cost / max(forecast.chance, TINY)
    if counting is not None:
        spent = sum(batch.task.cost for batch in study.batches if isinstance(batch.task, Passages))
        per_passage = max(per_passage, spent / (counting.effective_passages + 1))
    return _CHECK_PASSAGES * per_passage


def _why_unchecked(counting: Counting | None) -> str:
    if counting is None:
        return "no trajectories were extended to the end states"
    if counting.guessed_share >= MOST_GUESSED:
        return f"{counting.is_cut_short.sum()} extended trajectories have not reached an end state"
    text = (
        f"only {counting.passages} of {len(counting.path_flux)} extended trajectories joined "
        f"reactant and product (effective sample size {counting.effective_passages:.0f}), and a "
        f"count needs {FEWEST_PASSAGES}"
    )
    if counting.passages and counting.mfpt > 0:
        text += f". So far they give {counting.mfpt / counting.model.mfpt:.2g} times this figure"
    return text


def _unchecked(why: str, advice: str) -> Finding:
    text = (
        f"The MFPT is the two-step estimate, and is unchecked: {why}. A slow variable that the CVs "
        "miss can put it off by any factor, and the interval leaves that out."
    )
    return Finding("unchecked", text, advice)


def _poor_cv(counting: Counting) -> Iterator[Finding]:
    """Too few passages for the chain's forecast show that the barrier lies across the CVs."""
    chances = counting.states.passage_chances
    ended = counting.paths.home[counting.paths.point][~counting.is_cut_short]
    expected = chances[ended].sum()
    if expected >= FEWEST_PASSAGES and _POOR_CV_FACTOR * counting.passages < expected:
        text = (
            f"The CVs miss the real barrier. If they described the transition, about "
            f"{expected:.0f} of the extended trajectories would have joined reactant and product, "
            f"but {counting.passages} did. The true MFPT is likely to be far longer than this one."
        )
        yield Finding("poor CV", text, BETTER_CV)


def _without_a_count(study: Study, model: Model, counting: Counting | None) -> list[Finding]:
    causes = [*(_poor_cv(counting) if counting else ()), *traps(study, model)]
    price = _price_of_a_check(study, model, counting)
    advice = f"{_CHECK_PASSAGES} passages would take about {price:.1g} force evaluations"
    if causes:
        advice += ", so mend the cause below first."
    else:
        advice += ": continue the run with a larger budget, and with counting on."
    return [_unchecked(_why_unchecked(counting), advice), *causes]


def _too_few(counting: Counting) -> str:
    return (
        f" The effective number of passages is {counting.effective_passages:.0f}, and with under "
        f"{passages_needed(counting):.0f} the MFPT can lie well outside its interval."
    )


def _correction(study: Study, counting: Counting) -> Finding:
    value, low, high = counting.estimates[2]
    text = (
        f"Counted passages give {value:.3g} ({low:.3g} to {high:.3g}) times the two-step estimate."
    )
    if not (low > 1 or high < 1):
        return Finding("correction", text, "Nothing; no sign of a slow variable shows.", False)
    if study.header.placement and study.header.biased_cvs > 1:
        text += " On placed anchors that estimate is rough, above all if there are several routes."
        if is_trusted(counting):
            return Finding("correction", text, _ONLY_THE_TABLES, is_warning=False)
        text += _too_few(counting)
        return Finding("few passages", text, "Continue the run with a larger budget.")
    if not is_trusted(counting):
        text += " So the CVs miss the real barrier, and passages come from rare start points."
        text += _too_few(counting)
        return Finding("poor CV", text, f"{BETTER_CV} A far larger budget would also do.")
    text += " The CVs miss a slow variable, which the count allows for."
    return Finding("correction", text, _ONLY_THE_TABLES, is_warning=False)


def _populations(study: Study, count: Count, mfpt: float) -> Iterator[Finding]:
    """Which populations the count rests on, if not the walkers'."""
    if count.doubt == "few round trips":
        text = (
            f"The walkers made only {round_trips(study)} round trip(s), so the count rests on the "
            "populations of the milestoning chain and not on theirs."
        )
        yield Finding("populations", text, "Nothing; the chain needs no round trips.", False)
    elif count.rival_mfpt is not None:
        text = (
            "The roaming walkers and the milestoning chain disagree on the populations beyond "
            "their errors, so the start points are not yet at equilibrium. The MFPT rests on the "
            f"chain's. The walkers' would give {count.rival_mfpt / mfpt:.2g} times as much, and "
            "the interval is widened to hold that."
        )
        advice = "Continue the run. If this stays, the CVs miss a slow variable: add it as a CV."
        yield Finding("populations", text, advice)


def _losses(study: Study, counting: Counting) -> Iterator[Finding]:
    """What the count had to guess, or could not see."""
    noticeable = _NOTICEABLE * counting.relative_error
    shots = [batch.task for batch in study.of_kind(Origins)]
    lost_shots = sum(task.cut_short for task in shots)
    cut_short = int(counting.is_cut_short.sum()) + lost_shots
    if cut_short:
        guessed = max(counting.guessed_share, lost_shots / max(sum(t.size for t in shots), 1))
        text = (
            f"{cut_short} trajectories have not reached an end state. The two-step committor "
            f"stands in for their outcome, which makes {guessed:.1%} of the estimate."
        )
        advice = "Continue the run with a larger budget, or raise max_frames if that stopped them."
        yield Finding("cut short", text, advice, is_warning=guessed > noticeable)
    model = counting.model
    counted = counting.shares[: len(model.labels)] > 0
    missed = counting.states.share_that_avoids(counted)
    if missed > noticeable:
        text = (
            f"About {missed:.0%} of the passages avoid all the milestones that paths were run from "
            f"({listing(np.array(model.labels)[counted])}), so the MFPT is too long by that much."
        )
        yield Finding("uncounted routes", text, "Continue the run, so that others get paths too.")


def _share_of_far_visits(study: Study, method: Reversible) -> float:
    """A segment's weight is one over the restraint's exp(-W/kT), summed over its frames."""
    far = whole = 0.0
    for batch in study.of_kind(Shooting):
        shots = Shots(batch.array("starts"), batch.array("legs"))
        if len(shots.legs) and not shots.starts[:, METRIC].any():
            weight = method.segments(shots).weight * shots.starts[:, SHOTS].max()
            far += len(weight) * weight[weight > _FAR_WEIGHT].sum() / max(weight.sum(), TINY)
            whole += len(weight)
    return far / max(whole, 1)


def _coarse_frames(study: Study, method: Reversible, tally: Tally) -> Iterator[Finding]:
    """Visits that start points seldom or never meet are missing from the rate."""
    far = _share_of_far_visits(study, method)
    headers = [archive.header for archive in study.archives]
    counts_leaps = any(header.roams and header.least_width is None for header in headers)
    if far > _MANY_FAR:
        text = (
            f"In {far:.0%} of the visits no frame came near the milestone, so start points meet "
            "them too seldom. The MFPT is likely too long, by more than its interval may show."
        )
        advice = "Run into a new file with fewer steps a frame, and leave the width at its default."
        yield Finding("coarse frames", text, advice)
    elif counts_leaps and tally.skipped.total() > MANY_SKIPS * tally.legs.total():
        text = "This older file counts visits that frames leapt over, so the MFPT may be too long."
        yield Finding("coarse frames", text, "Run into a new file.")


def checked(study: Study, estimate: Estimate) -> Estimate:
    """A one-pass estimate with its count. Two-step is never mixed in: it is one or the other."""
    question = estimate.question
    model = estimate.model
    if not isinstance(study.method, Reversible) or question.as_published or not model.mfpt > 0:
        return estimate
    assert estimate.tally is not None
    findings = list(_coarse_frames(study, study.method, estimate.tally))
    count = count_of(study, model) if question.divides(study.states) else None
    if count is None:
        why = "passages were counted only between the run's own two ends"
        findings.append(_unchecked(why, "Run a study with these ends."))
    elif count.counting is None or not is_usable(count.counting):
        findings += _without_a_count(study, model, count.counting)
    else:
        counting = count.counting
        findings.append(_correction(study, counting))
        findings += _populations(study, count, counting.mfpt)
        findings += _losses(study, counting)
        findings += core_findings(study, counting)
        estimate = replace(
            estimate,
            name=f"{study.method.title} (counted passages)",
            counting=counting,
            rival_mfpt=count.rival_mfpt,
            others={"two-step": lambda: model, **estimate.others},
            is_exact=True,
        )
    return replace(estimate, findings=(*findings, *estimate.findings))
