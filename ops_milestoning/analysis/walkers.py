"""What to say of the roaming walkers: their round trips, their burn-in, and any drift."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..kinetics.model import Model
from ..study.drift import drift
from ..study.features import in_words, slow_motion_in
from ..study.lineages import has_branched
from ..study.passages import CENSUS_LOW, cell_rows, frozen_roams, round_trips
from ..study.records import FirstPass, Passages, Roam
from ..study.study import Study
from ..study.trapping import trapped_walkers
from ..study.trust import AMPLE_ROUND_TRIPS
from ..views.plain import Finding
from .estimates import Estimate
from .placement import steep_ends

# The CVs are blamed if free diffusion along them would have made this many times more round trips.
_BLOCKED_FACTOR = 10
# A valley has at least this many placed anchors. Fewer may go unvisited, as a state covers them.
_ANCHORS_OF_A_VALLEY = 3
BETTER_CV = "Add the missing variable as a CV, or let MilestoningNetwork.between look for it."


def _free_round_trips(study: Study, model: Model) -> float:
    """The round trips that the walkers would have made if the bias had left no barrier at all.

    A random walk over ``n`` milestones takes ``2 n^2`` legs to go there and back.
    """
    leg_costs = [
        (batch.task.cost - batch.task.start_cost) / len(batch.array("legs"))
        for batch in study.of_kind(FirstPass)
        if batch.task.usable and batch.task.resumes is None
    ]
    tasks = [batch.task for batch in frozen_roams(study)]
    roamed = sum(task.cost for task in tasks)
    # Trips are seen only in the walkers' frames, so no leg counts as shorter than one of those.
    frame_cost = roamed / sum(task.frames * task.size for task in tasks)
    trip_cost = 2 * model.matters.sum() ** 2 * max(np.median(leg_costs or [np.inf]), frame_cost)
    return roamed / trip_cost if model.mfpt > 0 and trip_cost else 0.0


def _few_trips(study: Study, model: Model, trips: int) -> Iterator[Finding]:
    advice = "Continue the run with a larger budget or more samples."
    if not frozen_roams(study):
        text = (
            "The run was too short for walkers to roam, so restrained ones gave the start points. "
            "Those are unchecked: they may not have left the initial conformation."
        )
        yield Finding("round trips", text, advice)
        return
    if trips >= AMPLE_ROUND_TRIPS:
        return
    text = (
        f"The walkers made {trips} round trip(s) between reactant and product. With under "
        f"{AMPLE_ROUND_TRIPS} they may still remember the initial structure."
    )
    free = _free_round_trips(study, model)
    if free < max(_BLOCKED_FACTOR * trips, AMPLE_ROUND_TRIPS) or steep_ends(model):
        yield Finding("round trips", text, advice)
        return
    yield Finding("round trips", text, "Mend the CVs first; a longer run will add few trips.")
    text = (
        f"The walkers move fast enough along the CVs for about {free:.0f} round trips, so a "
        "barrier that the CVs miss holds them back. No bias on these CVs can lift it."
    )
    yield Finding("poor CV", text, BETTER_CV)


def _trapping(study: Study) -> Iterator[Finding]:
    found = next(filter(None, map(trapped_walkers, study.archives)), None)
    if found:
        text = (
            f"{found.stopped} of the {found.walkers} walkers have all but stopped going between "
            f"reactant and product, where each should have done so about {found.expected:.0f} "
            "times in the last half of the run. They are caught in a basin that the CVs cannot "
            "tell from the route, so the populations, and with them the MFPT, can be off by any "
            "factor."
        )
        yield Finding("poor CV", text, BETTER_CV)


def _burn_in(study: Study) -> Iterator[Finding]:
    share = max(archive.header.burn_in for archive in study.archives)
    if not share:
        return
    run = sum(task.usable for archive in study.archives for task in archive.with_data(Passages))
    set_aside = run - sum(batch.task.usable for batch in study.of_kind(Passages))
    text = f"About the first {share:.0%} of the roaming walkers' time is burn-in"
    text += f", and {set_aside} path(s) from then are set aside." if set_aside else "."
    yield Finding("burn-in", text, "Nothing; it lets them forget the first structure.", False)


def _relaxing(study: Study) -> Iterator[Finding]:
    found = drift(frozen_roams(study))
    if found:
        cell, early, late = found
        text = (
            f"The population of cell {cell} went from {early:.0%} early in the run to {late:.0%} "
            "late in it. The walkers may still have been relaxing, which the interval leaves out."
        )
        advice = "Continue the run, or start from a structure that was equilibrated for longer."
        yield Finding("relaxing", text, advice)


def _unvisited_valley(study: Study) -> Iterator[Finding]:
    """Report anchors of the survey in whose cells no counted frame of a walker lies."""
    placement = study.header.placement
    if placement is None or len(placement.axes) == 1:
        return
    rows = cell_rows(np.concatenate([batch.array("census") for batch in frozen_roams(study)]))
    unvisited = np.setdiff1d(np.arange(len(placement.points)), rows[:, CENSUS_LOW].astype(int))
    if len(unvisited) >= _ANCHORS_OF_A_VALLEY:
        text = (
            f"The survey placed {len(unvisited)} anchors along a route that no walker has entered "
            "since. Passages along it are not counted, so the MFPT can be too long by any factor."
        )
        yield Finding("unvisited route", text, "Continue the run with a larger budget.")


def _branched_on_several_cvs(study: Study) -> Iterator[Finding]:
    if any(each.header.biased_cvs > 1 and has_branched(each) for each in study.archives):
        text = (
            "The walkers branched into many that each roamed only briefly. On several CVs that "
            "can leave a side valley too empty in all of them, however many round trips they "
            "make. The MFPT is then too long by any factor, which the interval leaves out."
        )
        advice = "Check it against a run with the default number of walkers."
        yield Finding("branched", text, advice)


def with_roaming(study: Study, estimate: Estimate) -> Estimate:
    """The estimate with the walkers' round trips, and any doubt about them."""
    trips = round_trips(study)
    if trips is None:
        return estimate
    findings = list(_few_trips(study, estimate.model, trips))
    if frozen_roams(study):
        findings += [*_trapping(study), *_burn_in(study), *_relaxing(study)]
        findings += [*_unvisited_valley(study), *_branched_on_several_cvs(study)]
    groups = {(batch.archive, batch.task.walker): batch.task.size for batch in study.of_kind(Roam)}
    return replace(
        estimate,
        round_trips=trips,
        walkers=sum(groups.values()),
        findings=(*findings, *estimate.findings),
    )


def _how_to_add(motion: str | None, is_placed: bool) -> str:
    """A study from two states has had its survey, so that pointing to one would not help."""
    if is_placed:
        return (
            f"Run into a new file with {motion or 'the missing variable'} among the cvs of "
            "between, or with a larger budget, which lengthens the survey."
        )
    if motion:
        return f"Add {motion} as a CV, which MilestoningNetwork.between can do by itself."
    return BETTER_CV


def with_slow_motion(study: Study, estimate: Estimate) -> Estimate:
    """The estimate with the slowest motion that the CVs miss, named wherever the CVs are blamed."""
    batches = [
        b for b in frozen_roams(study) if b.task.has_pairs and b.archive.header is study.header
    ]
    is_blamed = any(BETTER_CV in finding.advice for finding in estimate.findings)
    features = study.header.features
    motion = slow_motion_in([batch.array("pairs") for batch in batches], features, is_blamed)
    words = None if motion is None else in_words(features, motion.explained)
    advice = _how_to_add(words, is_placed=study.header.placement is not None)
    findings = [f._replace(advice=f.advice.replace(BETTER_CV, advice)) for f in estimate.findings]
    if words:
        text = f"The slowest motion that the CVs miss is mostly {words}."
        then = advice[0].lower() + advice[1:]
        note = f"Nothing, unless passages or round trips are few. Then: {then}"
        findings.append(Finding("slow motion", text, note, is_warning=False))
    return replace(estimate, slow_motion=words, findings=tuple(findings))
