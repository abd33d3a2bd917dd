"""The records inside a stock path-sampling file: our movers' details, read as plain JSON."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import MilestoningError
from ..kinetics.labels import Face
from ..kinetics.legs import LEG_COLUMNS, START_COLUMNS, Shots, join_shots
from ..study.archive import Archive, Entry
from ..study.codec import check_version, differences, from_json
from ..study.methods import KINDS, Reversible
from ..study.passages import CHANCE, PATH_COLUMNS, SEGMENT
from ..study.records import FORMAT_VERSION, DrawnShots, Header, Legs, Passages, Record, Restart, Run
from .netcdf_store import NetcdfStore
from .sqlite_store import SqliteStore

# The field of a move's details that holds its `Step`.
STEP_FIELD = "milestoning"
Table = Sequence[Sequence[float]]


@dataclass(frozen=True, kw_only=True)
class Step:
    """The raw results of one move."""

    format_version: int = FORMAT_VERSION
    header: Header
    face: Face
    iteration: int = 0
    parent: tuple[int, ...] = ()
    drawn_with: tuple[float, ...] = ()
    usable: int = 1
    cost: int
    start_cost: int = 0
    starts: Table
    legs: Table
    hits: Table
    runs_on: bool = False
    paths: Table = ()
    routes: Table = ()


def _steps(store: NetcdfStore | SqliteStore) -> Iterator[Step]:
    if isinstance(store, NetcdfStore):
        variable = store.dataset.variables.get("details_json")
        texts = [] if variable is None else variable[:]
    else:
        query = "SELECT json FROM details ORDER BY idx"
        texts = [row[0] for row in store.query(query)] if store.has_table("details") else []
    for text in texts:
        if f'"{STEP_FIELD}"' in text:
            contents = json.loads(text)
            if isinstance(value := contents.get("_dict", contents).get(STEP_FIELD), str):
                check_version((data := json.loads(value))["format_version"], store.name)
                yield from_json(Step, data)


def _passages(shots: Entry, steps: list[Step], tables: list[Shots]) -> Entry:
    """Which steps ran on was chance, so they stand for all of them."""
    method, share = KINDS[steps[0].header.study.method](), np.mean([step.runs_on for step in steps])
    assert isinstance(method, Reversible) and isinstance(shots.record, Legs)
    paths, routes, segments, halves = [], [], 0, 0
    for step, table in zip(steps, tables, strict=True):
        paths.append(np.reshape(step.paths, (-1, PATH_COLUMNS)) * 1.0)
        paths[-1][:, SEGMENT] += segments
        paths[-1][:, CHANCE] *= share
        routes.append(np.array(step.routes, np.int64).reshape(-1, 3) + np.array([halves, 0, 0]))
        segments, halves = (
            segments + len(method.segments(table).weight),
            halves + 2 * len(step.paths),
        )
    task = Passages(
        key=f"{shots.record.key}/passages", face=steps[0].face, usable=halves // 2,
        drawn_with=steps[0].drawn_with, is_in_first_pass=True,
    )  # fmt: skip
    return Entry(task, shots.arrays | {"paths": np.vstack(paths), "routes": np.vstack(routes)})


def _batch(number: int, steps: list[Step]) -> list[Entry]:
    first, tables = steps[0], []
    for step in steps:
        starts = np.reshape(step.starts, (-1, START_COLUMNS))
        tables.append(Shots(starts, np.reshape(step.legs, (-1, LEG_COLUMNS))))
    arrays = join_shots(tables)._asdict()
    arrays["hits"] = np.array([hit for step in steps for hit in step.hits])
    arrays["parents"] = np.array([step.parent for step in steps], np.int64)
    task: Legs = DrawnShots(key=f"steps/{number:06}", face=first.face)
    if first.iteration:
        task = Restart(key=task.key, face=first.face, iteration=first.iteration)
    task = replace(
        task, drawn=len(steps), drawn_with=first.drawn_with,
        usable=sum(step.usable for step in steps), cost=sum(step.cost for step in steps),
        start_cost=sum(step.start_cost for step in steps),
    )  # fmt: skip
    entry = Entry(task, arrays)
    return [entry, _passages(entry, steps, tables)] if any(s.runs_on for s in steps) else [entry]


class _Memory:
    def __init__(self, entries: list[Entry]) -> None:
        self._entries = {entry.record.key: entry for entry in entries}

    def records(self) -> dict[str, Record]:
        return {key: entry.record for key, entry in self._entries.items()}

    def array(self, key: str, name: str) -> np.ndarray:
        return self._entries[key].arrays[name]


def step_archive(store: NetcdfStore | SqliteStore) -> Archive | None:
    """The steps of a `MilestoningScheme` in batches, or None if the file has none."""
    groups, marks, header = defaultdict(list), [], None
    for step in _steps(store):
        header = header or step.header
        if changed := differences(header.study, step.header.study):
            raise MilestoningError(f"{store.name} holds steps of different studies: {changed}")
        groups[step.iteration, step.face, step.drawn_with].append(step)
        if step.hits:
            raw = json.dumps([step.iteration, step.legs, step.hits])
            marks.append(hashlib.sha256(raw.encode()).hexdigest()[:16])
    if header is None:
        return None
    run = Run(seed=marks[0] if marks else store.name)
    entries = [Entry(replace(header, run=run, fingerprints=tuple(marks)), {})]
    for number, steps in enumerate(groups.values()):
        entries += _batch(number, steps)
    return Archive(store.name, [_Memory(entries)])
