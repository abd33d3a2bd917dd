"""Reading the steps of a `MilestoningScheme` from an ordinary OPS path-sampling file.

Each move leaves its raw results in its details, as JSON. They are read here without OPS, and
grouped into the same batches that a `MilestoningSimulation` writes, so one analysis serves both.
"""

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
from ..study.header import FORMAT_VERSION, Header, Record, Run
from ..study.methods import KINDS, Reversible
from ..study.passages import CHANCE, PATH_COLUMNS, SEGMENT
from ..study.records import DrawnShots, Legs, Passages, Restart
from .faults import as_damage
from .netcdf_store import NetcdfStore
from .sqlite_store import SqliteStore

# The field of a move's details that holds its `Step`.
STEP_FIELD = "milestoning"
Table = Sequence[Sequence[float]]
# A row of ``routes`` holds a half of a path, a milestone, and the half's number of visits there.
_ROUTE_COLUMNS = 3
_ROUTE_HALF = 0
# Each step gets a hash of this many hexadecimal digits, by which a copy of it is recognised.
_FINGERPRINT_DIGITS = 16


@dataclass(frozen=True, kw_only=True)
class Step:
    """A step holds the raw results of one move. The names of its fields are stored in files.

    Attributes
    ----------
    header
        The study that the move belongs to.
    face
        The milestone that was shot from.
    iteration, parent
        For a restart: its iteration, and which earlier hitting point it began from.
    drawn_with
        The settings with which the start point was drawn. Only equal ones share a batch.
    usable
        The number of samples that the move gave.
    cost, start_cost
        The force evaluations of the move, and those spent on its start point.
    starts, legs, hits
        The arrays of these names in docs/files.md, as nested lists.
    runs_on
        Whether the move was chosen to extend its segments to the end states.
    paths, routes
        The results of that extension, also as in docs/files.md.
    """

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


def _details_as_json(store: NetcdfStore | SqliteStore) -> Sequence[str]:
    """Return the JSON text of every details object that OPS has stored, in order."""
    if isinstance(store, NetcdfStore):
        variable = store.dataset.variables.get("details_json")
        with as_damage(store.name, (RuntimeError, UnicodeError)):
            return [] if variable is None else variable[:]
    if not store.has_table("details"):
        return []
    return [text for (text,) in store.query("SELECT json FROM details ORDER BY idx")]


def _read_steps(store: NetcdfStore | SqliteStore) -> Iterator[Step]:
    for text in _details_as_json(store):
        if f'"{STEP_FIELD}"' not in text:  # the details of other movers need not be parsed
            continue
        with as_damage(store.name, (ValueError,)):
            details = json.loads(text)
        fields = details.get("_dict", details)  # OPS may nest an object's fields under this key
        step_text = fields.get(STEP_FIELD)
        if isinstance(step_text, str):
            data = json.loads(step_text)
            check_version(data["format_version"], store.name)
            yield from_json(Step, data)


def _passages_entry(legs_entry: Entry, steps: list[Step], shots_by_step: list[Shots]) -> Entry:
    """Join the paths of a batch's steps into one record of counted passages.

    The steps that extended their segments were chosen at random, so they stand for all steps. Each
    path's chance of being extended is therefore multiplied by the share of such steps.
    """
    first = steps[0]
    method = KINDS[first.header.study.method]()
    assert isinstance(method, Reversible) and isinstance(legs_entry.record, Legs)
    share_extended = np.mean([step.runs_on for step in steps])
    all_paths = []
    all_routes = []
    # Each step numbers its segments and paths from 0, so they are shifted by those before it.
    n_segments = 0
    n_paths = 0
    for step, shots in zip(steps, shots_by_step, strict=True):
        paths = np.array(step.paths, float).reshape(-1, PATH_COLUMNS)
        paths[:, SEGMENT] += n_segments
        paths[:, CHANCE] *= share_extended
        all_paths.append(paths)
        routes = np.array(step.routes, np.int64).reshape(-1, _ROUTE_COLUMNS)
        routes[:, _ROUTE_HALF] += 2 * n_paths
        all_routes.append(routes)
        n_segments += len(method.segments(shots).weight)
        n_paths += len(step.paths)
    record = Passages(
        key=f"{legs_entry.record.key}/passages",
        face=first.face,
        usable=n_paths,
        drawn_with=first.drawn_with,
        is_in_first_pass=True,
    )
    arrays = legs_entry.arrays | {"paths": np.vstack(all_paths), "routes": np.vstack(all_routes)}
    return Entry(record, arrays)


def _shots_of(step: Step) -> Shots:
    starts = np.reshape(step.starts, (-1, START_COLUMNS))
    legs = np.reshape(step.legs, (-1, LEG_COLUMNS))
    return Shots(starts, legs)


def _batch_entries(number: int, steps: list[Step]) -> list[Entry]:
    """Join steps from one milestone into a record of their legs, and one of any passages."""
    first = steps[0]
    shots_by_step = [_shots_of(step) for step in steps]
    arrays = join_shots(shots_by_step)._asdict()
    arrays["hits"] = np.array([hit for step in steps for hit in step.hits])
    arrays["parents"] = np.array([step.parent for step in steps], np.int64)

    key = f"steps/{number:06}"
    record: Legs
    if first.iteration:
        record = Restart(key=key, face=first.face, iteration=first.iteration)
    else:
        record = DrawnShots(key=key, face=first.face)
    record = replace(
        record,
        drawn=len(steps),
        drawn_with=first.drawn_with,
        usable=sum(step.usable for step in steps),
        cost=sum(step.cost for step in steps),
        start_cost=sum(step.start_cost for step in steps),
    )
    legs_entry = Entry(record, arrays)
    if any(step.runs_on for step in steps):
        return [legs_entry, _passages_entry(legs_entry, steps, shots_by_step)]
    return [legs_entry]


def _fingerprint(step: Step) -> str:
    results = json.dumps([step.iteration, step.legs, step.hits])
    return hashlib.sha256(results.encode()).hexdigest()[:_FINGERPRINT_DIGITS]


class _MemoryStore:
    """This offers entries in memory through the interface of a store."""

    def __init__(self, entries: list[Entry]) -> None:
        self._entries = {entry.record.key: entry for entry in entries}

    def records(self) -> dict[str, Record]:
        return {key: entry.record for key, entry in self._entries.items()}

    def array(self, key: str, name: str) -> np.ndarray:
        return self._entries[key].arrays[name]


def step_archive(store: NetcdfStore | SqliteStore) -> Archive | None:
    """Return the steps of a `MilestoningScheme` as batches, or None if the file has none."""
    header = None
    steps_by_batch = defaultdict(list)
    fingerprints = []
    for step in _read_steps(store):
        if header is None:
            header = step.header
        changed = differences(header.study, step.header.study)
        if changed:
            raise MilestoningError(
                f"{store.name} holds steps of different studies: {changed}. Their samples cannot "
                "be pooled, so write each study to a file of its own"
            )
        steps_by_batch[step.iteration, step.face, step.drawn_with].append(step)
        if step.hits:
            fingerprints.append(_fingerprint(step))
    if header is None:
        return None
    # A scheme has no seed of its own, so its first step identifies the run.
    run = Run(seed=fingerprints[0] if fingerprints else store.name)
    entries = [Entry(replace(header, run=run, fingerprints=tuple(fingerprints)), {})]
    for number, steps in enumerate(steps_by_batch.values()):
        entries += _batch_entries(number, steps)
    return Archive(store.name, [_MemoryStore(entries)])
