"""The one entry to analysis, whatever the data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from ..errors import DisconnectedError, MilestoningError
from ..hints import CV, FilePath, Numbers
from ..kinetics.labels import Labels, as_labels, check_ends, label_of
from ..storage.sources import StudySource, as_sources, is_study, open_study
from ..study.question import Question, States
from ..study.records import Legs
from ..study.study import Study
from ..views.plain import Finding
from .ends import has_volumes, labels_of
from .imported_tables import from_tables
from .result import Result
from .studies import from_study
from .surfaces import never_reached, seen_by

if TYPE_CHECKING:
    import mdtraj
    import openpathsampling as paths
    import pandas as pd

    from ..geometry.milestones import Milestones
    from ..geometry.states import Ends

Source: TypeAlias = "StudySource | pd.DataFrame | np.ndarray | paths.Trajectory"


def _reached(study: Study) -> set[str]:
    tasks = [batch.task for batch in study.of_kind(Legs)]
    faces = [task.face for task in tasks if task.usable]
    return set(map(label_of, faces + [row[:2] for t in tasks for row in t.arrivals + t.behind]))


def _needs_layout(milestones: object, *ends: object) -> bool:
    is_ours = hasattr(milestones, "partition") or hasattr(milestones, "end_faces")
    return not is_ours or any(map(has_volumes, ends))


def analyze(
    source: "Source | Sequence[Source]",
    reactant: "Ends | None" = None,
    product: "Ends | None" = None,
    *,
    as_published: bool = False,
    subset: Labels | None = None,
    partial: bool = False,
    milestones: "Milestones | paths.TransitionNetwork | None" = None,
    levels: "Numbers | None" = None,
    anchors: "Numbers | None" = None,
    periods: float | Sequence[float | None] | None = None,
    scales: "Numbers | None" = None,
    cvs: "Sequence[CV | str] | None" = None,
    topology: "FilePath | mdtraj.Topology | None" = None,
    timestep: float | None = None,
    time_unit: str | None = None,
    clock: str | None = None,
    trajectories: Literal["short", "long"] | None = None,
) -> Result:
    """The MFPT and all that goes with it. Reading our own files runs no code stored in them.

    Parameters
    ----------
    source
        A file name, open storage or simulation; a table, pandas table or ScMiles folder; a
        long trajectory as a file, array or OPS trajectory; or a list of one of these kinds.
    reactant, product
        Labels, names of states, OPS volumes, or lists of them. Our own files know theirs.
    as_published
        Use the paper's formulas unchanged.
    subset
        Long trajectories only: use just these milestones, beside reactant and product.
    partial
        For a disconnected network, return what is known, with ``mfpt`` None, and do not raise.
    milestones
        For a long trajectory: milestones, volumes, or a network, which also names the states.
    levels, anchors, periods, scales
        For a long trajectory, instead of ``milestones``: plain numbers in the file's units.
    cvs
        Which columns of a series, which CVs of an OPS file, or what to measure in an MDTraj
        file, as in ``"dihedral:4,6,8,14"``.
    topology
        For MDTraj files.
    timestep
        The time of one step or frame, for a series whose clock counts those.
    time_unit
        A name for the unit of time, where the data give none.
    clock
        The column of a series that holds the time, step or frame, if its name does not say so;
        or ``"none"`` to count rows.
    trajectories
        Whether each is ``"short"``, from one milestone to the next, or ``"long"``. By default they
        are short if they begin on several milestones and do not get far.

    Returns
    -------
    Result
        The MFPT with its interval and warnings, and all else that the data give.

    Raises
    ------
    MilestoningError
        For bad input; its subclass `DisconnectedError` names the milestones to sample.

    Examples
    --------
    >>> table = pd.DataFrame({"start": [*"abb"], "end": [*"bac"], "lifetime": [2, 3, 2]})
    >>> ms.analyze(table, reactant="a", product="c").mfpt
    9.0
    """
    sources = as_sources(source)

    def ask(known: object = None, states: States = {}, study: Study | None = None) -> Question:  # noqa: B006
        ends = []
        for role, given in (("reactant", reactant), ("product", product)):
            if (given := getattr(known, role, None) if given is None else given) is None:
                raise MilestoningError(
                    f"these data do not say which milestone is the {role}: give --{role}"
                )
            ends.append(labels_of(given, role, states, study))
        check_ends(*ends)
        kept = None if subset is None else as_labels(subset, "subset") if subset else ()
        return Question(ends[0], ends[1], as_published, kept)

    if any(given is not None for given in (milestones, levels, anchors)):
        from .trajectories import SeriesOptions, from_trajectories  # loads numba

        known: Any = milestones
        if milestones is not None and _needs_layout(milestones, reactant, product):
            from ..geometry.networks import lay_out

            known, reactant, product = lay_out(milestones, reactant, product), None, None
        cells, states = getattr(known, "milestones", known), getattr(known, "states", {})
        states, cvs = (
            states if isinstance(states, dict) else {},
            [cvs] if isinstance(cvs, str) else cvs,
        )
        options = SeriesOptions(
            cells, levels, anchors, periods, scales, cvs, topology, timestep, clock, trajectories
        )
        estimate = from_trajectories(sources, options, ask(known, states), states)
    elif any(
        given is not None
        for given in (periods, scales, cvs, topology, timestep, clock, trajectories)
    ):
        raise MilestoningError(
            "the options of a trajectory, such as CVs and a timestep, need levels or anchors"
        )
    elif all(map(is_study, sources)):
        with open_study(sources) as study:
            question = ask(study.question, study.states, study)
            try:
                estimate = from_study(study, question, lambda: open_study(sources))
            except DisconnectedError as error:
                raise never_reached(study.states, _reached(study), error) from None
    elif any(map(is_study, sources)):
        raise MilestoningError("OPS files and tables cannot be analysed together")
    else:
        estimate = from_tables(sources, ask)
    if time_unit is not None:
        if estimate.time_unit not in (None, time_unit):
            raise MilestoningError(
                f"these data count time in {estimate.time_unit}, not in {time_unit}"
            )
        read = tuple(s._replace(time_unit=s.time_unit or time_unit) for s in estimate.read)
        estimate = replace(estimate, time_unit=time_unit, read=read)
    try:
        estimate.model.check_connected()
    except DisconnectedError as error:
        problem = never_reached(estimate.states, seen_by(estimate.model), error)
        if not partial:
            raise problem from None
        text = str(problem)
        return Result(
            estimate, Finding("disconnected", f"{text[0].upper()}{text[1:]}.", "Sample there.")
        )
    return Result(estimate)
