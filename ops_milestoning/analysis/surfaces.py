"""What a study's data say of its states and of the shape of its milestones."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..errors import DisconnectedError
from ..geometry.pieces import split_faces
from ..hints import Json
from ..kinetics.labels import label_of, listing, parse_label
from ..kinetics.model import Model
from ..study.passages import frozen_roams
from ..study.question import States
from ..study.study import Study
from ..study.visits import Tally
from ..views.plain import Finding
from .estimates import Estimate

_MANY_SKIPS = 0.01


def seen_by(model: Model) -> set[str]:
    visits = model.visits
    met = np.unique([visits.previous, visits.milestone, visits.next])
    return {*np.array(model.labels)[met].tolist(), *model.dead_ends}


def without_unseen(estimate: Estimate, description: Json) -> Estimate:
    """A volume's edge is listed as its faces with every other cell, though few exist."""
    if "volumes" not in description:
        return estimate
    seen = seen_by(estimate.described) | seen_by(estimate.model)
    return replace(estimate, unseen=frozenset(estimate.described.labels) - seen)


def never_reached(states: States, seen: set[str], error: DisconnectedError) -> DisconnectedError:
    """The error, saying which named states no trajectory came to."""
    names = [
        repr(name) for name, own in states.items() if not seen & {*own} and name != listing(own)
    ]
    if not names:
        return error
    return DisconnectedError(
        f"the state {' and '.join(names)} was never reached. Check its definition and units, and "
        "add milestones on the way there",
        error.to_sample,
    )


def _split(study: Study, model: Model) -> Iterator[Finding]:
    if (split := np.isin(model.labels, split_faces(study.description.milestones))).any():
        text = (
            f"The cells of {listing(np.array(model.labels)[split])} meet on both sides of a "
            "periodic CV. Start points may have stayed on one side, and so have missed a route."
        )
        advice = "Add anchors between them, if passages could go either way round."
        yield Finding("split faces", text, advice, bool((split & model.matters).any()))
    volumes = study.description.milestones.get("volumes", ())
    if any(None not in side for volume in volumes for box in volume for side in box):
        text = (
            "Restrained walkers drew the start points, and may have stayed on one side of a "
            "volume's surface. They would then have missed the routes through its other sides."
        )
        advice = "Compare with a MilestoningSimulation whose walkers roam."
        yield Finding("split faces", text, advice, not frozen_roams(study))


def _touching(study: Study, model: Model) -> Iterator[Finding]:
    header, ends = study.header, {*study.question.reactant, *study.question.product}
    for label in sorted(seen_by(model) - ends) if "volumes" in header.study.milestones else ():
        owners = sorted({header.owners[cell] for cell in parse_label(label)})
        if len(owners) == 2 and owners[0] >= 0:
            (first, own), (second, other) = (header.states[owner] for owner in owners)
            reactant = study.question.reactant
            if header.is_all_pairs or (own[0] in reactant) != (other[0] in reactant):
                text = (
                    f"Trajectories went straight between the states {first} and {second}, which "
                    "therefore touch or overlap. Such a step is not counted as a passage."
                )
                yield Finding("states", text, "Make the states smaller, or the frames shorter.")


def _wrapping(description: Json, tally: Tally) -> Iterator[Finding]:
    """A CV that wraps jumps from the first cell to the last, and skips no cell elsewhere."""
    if "levels" not in description or description["periods"][0]:
        return
    labels = [label_of((cell, cell + 1)) for cell in range(len(description["levels"]))]
    shares = [tally.skipped[label] / max(tally.legs[label], 1) for label in labels]
    if min(shares[0], shares[-1]) > max(_MANY_SKIPS, 5 * max(shares[1:-1], default=0)):
        text = (
            f"Trajectories from {labels[0]} and {labels[-1]} jump over all levels at once, as they "
            "do if the CV is periodic. Each such jump counts as a passage through every level."
        )
        yield Finding("period", text, "Give the milestones the CV's period, and run again.")


def surface_findings(study: Study, estimate: Estimate) -> Iterator[Finding]:
    yield from _split(study, estimate.model) if estimate.rests_on_model else ()
    yield from _touching(study, estimate.described)
    yield from _wrapping(study.description.milestones, estimate.tally) if estimate.tally else ()
