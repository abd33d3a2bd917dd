"""The steps between the headers of a study whose milestones the run places itself."""

import logging
from dataclasses import replace

import numpy as np

from ..dynamics.backend import Backend
from ..errors import MilestoningError
from ..geometry.partition import Partition
from ..geometry.shapes import axes_of, holds
from ..hints import Snapshot
from ..moves.network import MilestoningNetwork
from ..moves.placed import STATES
from ..starts.travel import travels_of
from ..study.archive import Archive
from ..study.header import STUDY, Header, Placement
from .assessment import Assessment
from .axes import first_axis, last_centre, resolvable, with_count
from .planning import Planner
from .work.survey import Survey

logger = logging.getLogger(__name__)
# In steps of the lattice.
_LEAST_WIDTH = 0.2


def first_placement(asked: MilestoningNetwork, snapshot: Snapshot) -> Placement:
    """Begin with the one of the states' CVs that leads from one to the other."""
    two_states = asked._two_states
    assert two_states is not None
    states = two_states.regions
    two_states.alone.cell_index(snapshot)  # This raises if a CV is not finite.
    axis = first_axis(states, two_states.alone.values(snapshot) * states.scales)
    if axis is None:
        raise MilestoningError(
            "no CV of the two states leads from one to the other: they touch, or the initial "
            "snapshot lies within the ranges of both. Leave room between the states, and start in "
            "the reactant"
        )
    return Placement(axes=(axis,))


def resolvable_by(backend: Backend, placement: Placement, state: np.ndarray) -> Placement:
    """Return the placement with no finer a bias than the back end's time step can follow."""
    per_frame = travels_of(backend, state) * backend.milestones.partition.scales
    per_step = per_frame[: len(placement.axes)] / backend.steps_per_frame
    return replace(placement, axes=tuple(map(resolvable, placement.axes, per_step)))


def as_fine_as(stored: Placement, placement: Placement) -> Placement:
    """Return a first placement with as many centres as the file that is continued has."""
    return replace(placement, axes=(with_count(placement.axes[0], stored.axes[0].count),))


def _wall(asked: MilestoningNetwork, placement: Placement) -> int:
    """Return the end of the first CV beyond which all is product, as -1 or 1; else 0."""
    assert asked._two_states is not None
    states = asked._two_states.regions
    axis = placement.axes[0]
    if axis.source != STATES or axis.period or axes_of(states.shapes[1]) != {axis.which}:
        return 0
    beyond = np.zeros((2, len(states.scales)))
    beyond[:, axis.which] = axis.first - axis.step / 2, last_centre(axis) + axis.step / 2
    is_below, is_above = holds(states.shapes[1], beyond)
    return int(is_above) - int(is_below)


def with_placement(
    header: Header, asked: MilestoningNetwork, placement: Placement, can_escape: bool
) -> Header:
    """Add a survey's state to a header. The first also decides on an absorbing product's wall.

    ``can_escape`` tells that the first CV leads to an unbound state as it grows.
    """
    assert asked._two_states is not None
    if len(placement.axes) == 1 and not (placement.wall or placement.points):
        wall = _wall(asked, placement)
        if header.absorbing or (asked.absorbing is None and can_escape and wall > 0):
            header = replace(header, absorbing=True)
            placement = replace(placement, wall=wall)
    run = replace(header.run, candidates=asked._two_states.identity)
    return replace(header, run=run, placement=placement)


def least_width(placement: Placement, partition: Partition) -> float:
    """Return the narrowest restraint on placed milestones, in scaled CVs.

    Cells on a steep slope are thin, and a restraint of a tenth of one could blow the dynamics up.
    """
    return _LEAST_WIDTH * placement.axes[0].step / float(partition.scales[0])


def next_key(archive: Archive) -> str:
    """Return the key of a further header. Keys sort in the order in which they were written."""
    return f"{STUDY}/{len(archive.of_kind(Header)):03}"


def next_placement(planner: Planner) -> Placement | None:
    """Return what the survey has come to. If it ran out of budget or time first, say so."""
    if planner.archive.unfinished_tasks:
        return None
    survey = Survey(planner, Assessment(planner))
    if survey.verdict is None:
        logger.warning(
            "The run ended before the milestones were placed, since %s. Everything is kept: "
            "continue with a larger budget or wall time.",
            survey.obstacle(),
        )
    return survey.verdict


def news_of(header: Header) -> str:
    """Say what a new header has changed."""
    assert header.placement is not None
    if header.placed_in_words:
        return f"Placed {header.placed_in_words}."
    return f"The survey goes on with {' and '.join(header.cv_names[: len(header.placement.axes)])}."
