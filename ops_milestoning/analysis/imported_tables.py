"""Tables of trajectories and ScMiles folders, as one estimate."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import MilestoningError
from ..kinetics.units import SECONDS
from ..kinetics.visits import Visits, join_visits
from ..readers.scmiles import read_scmiles
from ..readers.tables import Table, read_table, table_from_frame
from ..study.question import Question
from ..views.plain import Finding, Source
from .estimates import Estimate, from_visits

# Fewer rows than this may be equal by chance.
_TELLING_ROWS = 5


def _table(source: Any) -> Table:
    if hasattr(source, "columns"):
        return table_from_frame(source)
    if not isinstance(source, (str, os.PathLike)) or Path(source).suffix.lower() == ".npy":
        raise MilestoningError("a long trajectory needs milestones, levels or anchors")
    return read_scmiles(Path(source)) if Path(source).is_dir() else read_table(Path(source))


def _repeats(tables: Sequence[Table]) -> list[str]:
    owners, equal = dict[bytes, Table](), []
    for table in tables:
        for first in {id(owners[m]): owners[m] for m in table.marks if m in owners}.values():
            if table.visits.count.sum() >= _TELLING_ROWS:
                raise MilestoningError(
                    f"{first.name} and {table.name} hold the same samples: leave one out"
                )
            equal.append(f"{first.name} and {table.name}")
        owners |= dict.fromkeys(table.marks, table)
    more = f", as do {len(equal) - 1} more pairs" * (len(equal) > 1)
    return [f"{pair} have the same few rows{more}. All are counted." for pair in equal[:1]]


def _in_one_unit(tables: Sequence[Table]) -> Iterator[Visits]:
    unit, samples = tables[0].time_unit, 0
    for table in tables:
        visits, own = table.visits, table.time_unit
        if own != unit:
            if own not in SECONDS or unit not in SECONDS:
                raise MilestoningError(
                    f"{tables[0].name} and {table.name} do not name the same unit of time"
                )
            factor = SECONDS[own] / SECONDS[unit]
            visits = replace(
                visits, lifetime=visits.lifetime * factor, spread=visits.spread * factor**2
            )
        yield replace(visits, sample=visits.sample + samples)
        samples += visits.sample.max() + 1


def imported_estimate(visits: Visits, question: Question) -> Estimate:
    if question.subset is not None:
        raise MilestoningError("only a long trajectory can be analysed with fewer milestones")
    visits = replace(visits, stratum=visits.milestone)
    estimate = from_visits("Milestoning of imported trajectories", visits, question)
    return replace(estimate, name=estimate.name + " (two-step)" * estimate.model.two_step)


def from_tables(sources: Sequence[Any], ask: Callable[[], Question]) -> Estimate:
    tables = list(map(_table, sources))
    notes = [*_repeats(tables), *(note for table in tables for note in table.notes)]
    estimate = imported_estimate(join_visits(list(_in_one_unit(tables))), ask())
    findings = tuple(Finding("input", note, "Check that this is meant.") for note in notes)
    read = tuple(
        Source(
            t.name,
            ["lifetime"] + ["weight"] * _is_weighted(t.visits),
            int(t.visits.count.sum()),
            None,
            t.time_unit,
        )
        for t in tables
    )
    return replace(estimate, time_unit=tables[0].time_unit, findings=findings, read=read)


def _is_weighted(visits: Visits) -> bool:
    return not np.array_equal(visits.weight, visits.count)
