"""What a source of data offers to the analysis, and which estimators fit our own studies."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..errors import MilestoningError
from ..geometry.pieces import split_faces
from ..kinetics.labels import listing
from ..kinetics.model import Model
from ..kinetics.sequences import Counted, SequenceCounter
from ..kinetics.visits import Visits
from ..kinetics.weights import WEIGHINGS, face_code
from .findings import Finding
from .study import Study, summaries_of

ModelMaker = Callable[[], Model]
_MANY_FLIPPED = 0.02


@dataclass(frozen=True)
class Question:
    reactant: tuple[str, ...]
    product: tuple[str, ...]
    as_published: bool = False
    subset: tuple[str, ...] | None = None

    def model(self, visits: Visits, two_step: bool, reversible: bool = False) -> Model:
        two_step = two_step and not self.as_published
        return Model(visits, self.reactant, self.product, two_step, reversible)

    def maker(self, visits: Visits, two_step: bool, reversible: bool = False) -> ModelMaker:
        return lambda: self.model(visits, two_step, reversible)


@dataclass(frozen=True)
class Estimate:
    """A model for the MFPT, with what is known beside it.

    Attributes
    ----------
    equilibrium
        The model for R, free energies and the way back; None if the data hold one way only.
    described
        The model whose K and lifetimes go in the table.
    others
        Other estimators that the same data allow, for comparison.
    one_step
        The same weights without the memory of the previous milestone.
    transitions
        For a long trajectory, how many passages it completed.
    passage_to
        For a long trajectory, the model with another product, and its transitions.
    """

    name: str
    question: Question
    model: Model
    equilibrium: Model | None
    described: Model
    others: dict[str, ModelMaker] = field(default_factory=dict)
    one_step: ModelMaker | None = None
    is_exact: bool = False
    is_iterated: bool = False
    findings: tuple[Finding, ...] = ()
    time_unit: str | None = None
    frame_time: float | None = None
    force_evaluations: int | None = None
    costs: dict[str, Counter[str]] = field(default_factory=dict)
    tallies: dict[str, Counter[str]] = field(default_factory=dict)
    iterations: tuple[dict[str, Any], ...] = ()
    transitions: int | None = None
    passage_to: Callable[[str], tuple[Model, int]] | None = None


def from_visits(
    name: str, visits: Visits, question: Question, reversible: bool = False
) -> Estimate:
    """One pass of equilibrium visits, with two-step kinetics if they tell where they came from."""
    two_step = bool((visits.previous != visits.milestone).any()) and not question.as_published
    model = question.model(visits, two_step, reversible)
    one_step = question.maker(visits, False, reversible) if two_step else None
    return Estimate(name, question, model, model, model, one_step=one_step)


def _one_pass(study: Study, question: Question) -> Estimate:
    weighing, published = WEIGHINGS[study.method], study.first_pass(as_published=True).visits
    if question.as_published or not weighing.improvements:
        name = weighing.title + " as published" * bool(weighing.improvements)
        estimate = from_visits(name, published, question)
    else:
        name = f"{weighing.title} ({weighing.improvements})"
        estimate = from_visits(name, study.first_pass().visits, question, weighing.is_reversible)
        estimate.others[f"{weighing.title} as published"] = question.maker(published, False)
    if study.method == "lpt":
        estimate.others["CM"] = question.maker(study.first_pass(method="cm").visits, False)
    return estimate


def _iterated(study: Study, question: Question) -> Estimate:
    first = study.first_pass(question.as_published)
    first_model = study.first_model(first, question.as_published)
    first_model.check_connected()
    pooled, last = not question.as_published, study.iteration
    model = study.model(study.iterated(first, first_model, pooled), question.as_published)
    since = study.first_pooled_iteration if pooled else last
    span = f"iteration {last}" if since == last else f"iterations {since} to {last}"
    title = WEIGHINGS[study.method].title
    name = f"{'ExM' if title == 'CM' else 'Li' + title}, {span}"
    name += " (as published)" if question.as_published else " (two-step)"
    return Estimate(
        name, question, model, first_model, model, {f"{title}, first pass": lambda: first_model},
        is_exact=True, is_iterated=True, iterations=tuple(summaries_of(study.archives[0])),
    )  # fmt: skip


def _censoring(counted: Counted) -> tuple[Finding, ...]:
    if not counted.unfinished or not counted.unfinished_share:
        return ()
    opening = (
        f"{counted.unfinished} passage(s) had not reached the product when their trajectory "
        f"ended; they hold {counted.unfinished_share:.1%} of the time."
    )
    if not counted.unfinished_counted:
        advice = "Nothing: that is well within the statistical error, so they are left out."
        return (Finding("unfinished", opening, advice, is_warning=False),)
    text = f"{opening} The MFPT is all the time over all transitions, as for an exponential decay."
    return (Finding("unfinished", text, "Run the trajectories on until they arrive."),)


def from_long_trajectories(
    count: Callable[[Question], Counted], question: Question, is_cyclic: bool
) -> Estimate:
    """Long-C from the passages alone. Unless they were cut at the product, Long-R too."""
    counted = count(question)
    if not counted.transitions:
        raise MilestoningError(
            f"no trajectory went from {listing(question.reactant)} to {listing(question.product)}"
            ": run longer, or choose a nearer product"
        )
    passages = question.model(counted.passages, False)
    if is_cyclic:
        estimate = Estimate("Long-C", question, passages, None, passages, is_exact=True)
    else:
        everything = question.model(counted.everything, True)
        long_r = question.maker(counted.everything, False)
        others = {"Long-R": long_r, "Long-R, two-step": lambda: everything}
        name = "Long-C (the reactant-to-product part)"
        estimate = Estimate(name, question, passages, everything, everything, others, is_exact=True)
        if question.as_published:
            estimate = Estimate(
                "Long-R", question, everything, everything, everything, {name: lambda: passages}
            )

    def passage_to(label: str) -> tuple[Model, int]:
        nearer = replace(question, product=(label,), subset=())
        again = count(nearer)
        return nearer.model(again.passages, False), again.transitions

    return replace(
        estimate, transitions=counted.transitions, findings=_censoring(counted),
        passage_to=passage_to if estimate.is_exact else None,
    )  # fmt: skip


def _count_walks(study: Study, question: Question) -> Counted:
    counter, clocks = (
        SequenceCounter(question.reactant, question.product, question.subset),
        Counter[Any](),
    )
    for batch in study.batches:
        arrivals = batch.array("arrivals").astype(np.int64)
        faces = face_code(arrivals[:, 2], arrivals[:, 3])
        for number, frames in batch.array("clocks").astype(np.int64).tolist():
            name = (batch.archive.name, batch.meta["chain"], number)
            rows = slice(*np.searchsorted(arrivals[:, 0], [number, number + 1]))
            times = (clocks[name] + arrivals[rows, 1]) * study.frame_time
            clocks[name] += frames
            counter.add(name, faces[rows], times, clocks[name] * study.frame_time)
    return counter.finish()


def _long(study: Study, question: Question, reopen: Callable[[Callable], Any]) -> Estimate:
    is_cyclic = study.method == "long-c"
    if is_cyclic and set(question.reactant) != set(study.reactant):
        raise MilestoningError(
            f"Long-C trajectories restart on {listing(study.reactant)}, so they say nothing of "
            "another reactant: run Long-R"
        )

    def count(asked: Question) -> Counted:
        if asked is question:
            return _count_walks(study, asked)
        return reopen(lambda again: _count_walks(again, asked))

    return from_long_trajectories(count, question, is_cyclic)


def _same_ends(study: Study, question: Question) -> bool:
    ends = zip((study.reactant, study.product), (question.reactant, question.product), strict=True)
    return all(set(own) == set(asked) for own, asked in ends)


def _run_findings(study: Study) -> Sequence[Finding]:
    cautions = {text for archive in study.archives for text in archive.header["cautions"]}
    found = [
        Finding("dynamics", text, "Check this against brute force.") for text in sorted(cautions)
    ]
    for archive in study.archives:
        if waiting := len(archive.unfinished_tasks):
            text = f"{archive.name} is not finished: {waiting} planned batch(es) are still to run."
            found.append(Finding("partial", text, "Run the same command again to continue."))
    return found


def _split_findings(study: Study, model: Model) -> Sequence[Finding]:
    split = np.isin(model.labels, split_faces(study.description["milestones"]))
    if not split.any():
        return ()
    text = (
        f"The cells of {listing(np.array(model.labels)[split])} meet on both sides of a periodic "
        "CV. Start points may have stayed on one side, and so have missed a route."
    )
    advice = "Add anchors between them, if passages could go either way round."
    return (Finding("split faces", text, advice, bool((split & model.matters).any())),)


def _isomer_findings(study: Study, model: Model) -> Iterator[Finding]:
    used = set(np.array(model.labels)[model.matters])
    for name, shares in sorted(study.flipped_isomers().items()):
        text = (
            f"Trajectories from {listing(shares)} have {name} flipped from the initial structure "
            f"(up to {max(shares.values()):.1%} of a milestone's). Such flips are too rare to be "
            "sampled, so the MFPT mixes the isomers by chance."
        )
        advice = "Restrain it in your system, or add it to the CVs."
        is_warning = any(shares.get(label, 0) > _MANY_FLIPPED for label in used)
        yield Finding("isomers", text, advice, is_warning)


def from_study(study: Study, question: Question, reopen: Callable[[Callable], Any]) -> Estimate:
    """``reopen(f)`` calls ``f`` on the study again, after its files were closed."""
    findings = list(_run_findings(study))
    if study.method not in WEIGHINGS:
        estimate = _long(study, question, reopen)
    elif question.subset is not None:
        raise MilestoningError("only a long trajectory can be analysed with fewer milestones")
    elif study.iteration and _same_ends(study, question):
        estimate = _iterated(study, question)
        if not study.iterates_reactant:
            text = (
                "Milestones of high R keep their first pass, so a slow variable that the CVs "
                "miss there is not corrected."
            )
            findings.append(Finding("local iteration", text, "If in doubt, use threshold 1."))
    else:
        estimate = _one_pass(study, question)
        if study.iteration:
            text = "The iterations hold only for the run's own two ends; this is the first pass."
            findings.append(Finding("iteration", text, "Run the iteration again with these ends."))
    if study.method in WEIGHINGS:
        findings += _split_findings(study, estimate.model)
        findings += _isomer_findings(study, estimate.model)
    return replace(
        estimate, findings=(*findings, *estimate.findings), frame_time=study.frame_time,
        time_unit=study.description["time unit"], force_evaluations=study.force_evaluations,
        costs=study.costs(), tallies=dict(study.tallies),
    )  # fmt: skip
