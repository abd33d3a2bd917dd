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
from .records import STEP_FIELD, STUDY, Archive, Meta, Record, check_version, differences
from .sqlite_store import SqliteStore


def _steps(store: NetcdfStore | SqliteStore) -> Iterator[Meta]:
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
    meta |= {"chain": 0, "drawn": len(steps), "drawn_with": first["drawn_with"]}
    return Record(f"{kind}/{number:06}", meta, arrays)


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
    """The steps of a `MilestoningScheme` in batches, or None if the file has none."""
    groups, marks, header = defaultdict(list), [], None
    for step in _steps(store):
        check_version(step["format_version"], store.name)
        header = header or step["header"]
        if changed := differences(header["study"], step.pop("header")["study"]):
            raise MilestoningError(f"{store.name} holds steps of different studies: {changed}")
        groups[(step["iteration"], *step["face"], *step["drawn_with"])].append(step)
        if step["hits"]:
            raw = json.dumps([step["iteration"], step["legs"], step["hits"]])
            marks.append(hashlib.sha256(raw.encode()).hexdigest()[:16])
    if header is None:
        return None
    records = [
        _batch("restart" if group[0] else "shots", number, steps)
        for number, (group, steps) in enumerate(groups.items())
    ]
    run = {"seed": marks[0] if marks else store.name}
    header |= {"kind": STUDY, "run": run, "fingerprints": marks}
    return Archive(store.name, [_Memory([Record(STUDY, header, {}), *records])])
