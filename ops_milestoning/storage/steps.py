"""The records inside a stock path-sampling file: our movers' details, read as plain JSON."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import MilestoningError
from ..kinetics.legs import LEG_COLUMNS, START_COLUMNS, Shots, join_shots
from .netcdf_store import NetcdfStore
from .records import STUDY, Archive, Meta, Record, check_version
from .sqlite_store import SqliteStore

# The names under which a mover keeps its study, and a step its raw results.
HEADER_FIELD, RESULT_FIELD = "milestoning_study", "milestoning"


def _json_texts(store: NetcdfStore | SqliteStore, netcdf_name: str, table: str) -> list[str]:
    if isinstance(store, NetcdfStore):
        variable = store.dataset.variables.get(f"{netcdf_name}_json")
        return [] if variable is None else list(variable[:])
    found = store.query(f"SELECT json FROM {table} ORDER BY idx") if store.has_table(table) else []
    return [row[0] for row in found]


def _fields(texts: list[str], name: str) -> Iterator[Meta]:
    for text in texts:
        if f'"{name}"' in text:
            contents = json.loads(text)
            if isinstance(value := contents.get("_dict", contents).get(name), str):
                yield json.loads(value)


def _batch(kind: str, number: int, steps: list[Meta]) -> Record:
    first = steps[0]
    shots = join_shots(
        [
            Shots(
                np.reshape(step["starts"], (-1, len(START_COLUMNS))),
                np.reshape(step["legs"], (-1, len(LEG_COLUMNS))),
            )
            for step in steps
        ]
    )
    arrays: dict[str, Any] = {"starts": shots.starts, "legs": shots.legs}
    arrays["hits"] = np.array([hit for step in steps for hit in step["hits"]])
    arrays["parents"] = np.array([step.get("parent", ()) for step in steps], np.int64)
    meta = {name: sum(step[name] for step in steps) for name in ("usable", "cost", "start_cost")}
    meta |= {"kind": kind, "face": first["face"], "iteration": first["iteration"]}
    return Record(f"{kind}/{number:06}", meta | {"chain": 0, "drawn": len(steps)}, arrays)


class _Memory:
    def __init__(self, records: list[Record]) -> None:
        self._records = {record.key: record for record in records}

    def metas(self) -> dict[str, Meta]:
        return {key: record.meta for key, record in self._records.items()}

    def array(self, key: str, name: str) -> np.ndarray:
        return self._records[key].arrays[name]

    def record(self, key: str) -> Record:
        return self._records[key]


def step_archive(store: NetcdfStore | SqliteStore) -> Archive | None:
    """The steps of a `MilestoningScheme` in batches, or None if the file has none of our movers."""
    headers = list(_fields(_json_texts(store, "pathmovers", "simulation_objects"), HEADER_FIELD))
    if not headers:
        return None
    header = headers[0]
    for other in headers:
        check_version(other["format_version"], store.name)
        if other["study"] != header["study"]:
            raise MilestoningError(f"{store.name} holds schemes of different studies")
    groups, marks = defaultdict(list), []
    for step in _fields(_json_texts(store, "details", "details"), RESULT_FIELD):
        groups[step["iteration"], tuple(step["face"]), step["rigid"]].append(step)
        if step["hits"]:
            marks.append(hashlib.sha256(json.dumps([step["legs"], step["hits"]]).encode()).hexdigest()[:16])
    records = [
        _batch("restart" if iteration else "shots", number, steps)
        for number, ((iteration, _, _), steps) in enumerate(sorted(groups.items()))
    ]
    header |= {"kind": STUDY, "run": {"seed": marks[0] if marks else store.name}, "fingerprints": marks}
    return Archive(store.name, [_Memory([Record(STUDY, header, {}), *records])])
