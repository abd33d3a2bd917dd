"""Turning "so many more samples here" into tasks.

A plan depends only on the finished work, and is stored before it runs. That is why the
number of workers, and a kill, make no difference to the result.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..dynamics.backend import Backend
from ..dynamics.settings import StartSampling
from ..kinetics.labels import Face, label_of
from ..moves.seeding import walking_order
from ..storage.records import STUDY, Archive, Meta


class Plan(NamedTuple):
    """The next tasks. ``facts`` and ``arrays`` are stored with them."""

    title: str
    tasks: list[Meta]
    facts: Meta | None = None
    arrays: dict[str, np.ndarray] | None = None


@dataclass
class Progress:
    """What the first pass has done on one milestone."""

    usable: int = 0
    cost: int = 0
    setup_cost: int = 0
    start_cost: int = 0
    effort: float = 1.0
    gave_up: bool = False
    last_batch: dict[int, Meta] = field(default_factory=dict)

    @property
    def cost_per_sample(self) -> float:
        return (self.cost - self.setup_cost) / max(self.usable, 1)


def shares(total: int, parts: int) -> list[int]:
    return [total // parts + (part < total % parts) for part in range(parts)]


def batch_sizes(total: int, largest: int) -> list[int]:
    return shares(total, math.ceil(total / largest)) if total else []


class Planner:
    """The state of the first pass, read from the archive."""

    def __init__(self, archive: Archive, backend: Backend, starts: StartSampling) -> None:
        self.archive, self.backend, self.starts = archive, backend, starts
        self.backbone: list[Face] = [tuple(face) for face in archive.header["backbone"]]
        self.progress: dict[Face, Progress] = {face: Progress() for face in self.backbone}
        self._hits: dict[Face, list[tuple[str, int]]] = defaultdict(list)
        self._behind: dict[Face, list[tuple[str, int]]] = defaultdict(list)
        for kind in ("umbrella", "shots", "restart"):
            for key, meta in archive.of_kind(kind):
                self._read(key, meta)

    def _read(self, key: str, meta: Meta) -> None:
        for low, high, row in meta["arrivals"]:
            self.progress.setdefault((low, high), Progress())
            self._hits[low, high].append((key, row))
        if meta["kind"] == "restart":
            return
        progress = self.progress.setdefault(tuple(meta["face"]), Progress())
        progress.usable += meta["usable"]
        progress.cost += meta["cost"]
        progress.start_cost += meta["start_cost"]
        for low, high, row in meta["behind"]:
            self.progress.setdefault((low, high), Progress())
            self._behind[low, high].append((key, row))
        if meta["kind"] == "shots":
            progress.setup_cost += meta["setup_cost"]
            progress.gave_up |= meta["usable"] < meta["size"]
            progress.last_batch[meta["chain"]] = meta
            progress.effort = progress.last_batch[min(progress.last_batch)]["effort"]

    @property
    def open_faces(self) -> list[Face]:
        return sorted(face for face, progress in self.progress.items() if not progress.gave_up)

    def task(self, kind: str, key: str, face: Face, **facts: object) -> Meta:
        restraint = self.starts.restraint(self.backend, face)
        return {"kind": kind, "key": key, "face": list(face), "restraint": list(restraint), **facts}

    def new_chain(self, face: Face, chain: int) -> Meta:
        """Where a chain begins: the milestone's seed, or else a point where it was hit."""
        fresh = {"fresh": True, "equilibration": self.starts.equilibration}
        seed = f"seed/{label_of(face)}"
        if seed in self.archive.metas:
            return fresh | {"source": seed, "arrays": ["chain"]}
        hits = self._hits[face] or self._behind[face]
        key, row = hits[chain % len(hits)]
        array = "hits" if self._hits[face] else "behind"
        return fresh | {"source": key, "arrays": [array], "rows": [row, row + 1]}

    def seeding(self, wanted: list[Face]) -> Plan | None:
        """Walk to the wanted milestones, through as many others as that takes."""
        seeded = [tuple(meta["face"]) for _, meta in self.archive.of_kind("seed")]
        order = dict(walking_order(self.backbone, self.archive.header["initial_cell"], seeded))
        needed = [face for face in wanted if face in order]
        for face in needed:
            if (source := order[face]) in order and source not in needed:
                needed.append(source)
        tasks = [
            self.task(
                "seed", f"seed/{label_of(face)}", face, fresh=True, equilibration=2,
                source=STUDY if source is None else f"seed/{label_of(source)}", arrays=["chain"],
            )
            for face, source in order.items()
            if face in needed
        ]  # fmt: skip
        return Plan("reaching the milestones", tasks) if tasks else None

    def umbrellas(self) -> Plan | None:
        tasks = []
        for key, meta in self.archive.of_kind("given"):
            face, first = tuple(meta["face"]), 0
            for index, size in enumerate(batch_sizes(meta["count"], self.backend.batch_samples)):
                name = f"umbrella/{label_of(face)}/{index:06}"
                rows = {"source": key, "arrays": ["given"], "rows": [first, first + size]}
                if name not in self.archive.metas:
                    tasks.append(self.task("umbrella", name, face, size=size, **rows))
                first += size
        return Plan("your umbrella snapshots", tasks) if tasks else None

    def _chain_tasks(self, face: Face, chain: int, count: int, effort: float) -> Iterator[Meta]:
        last = self.progress[face].last_batch.get(chain)
        for size in batch_sizes(count, self.backend.batch_samples):
            index = 0 if last is None else last["index"] + 1
            origin = (
                self.new_chain(face, chain)
                if last is None
                else {"fresh": False, "source": last["key"], "arrays": ["chain"]}
            )
            key = f"shots/{label_of(face)}/{chain:04}/{index:06}"
            facts = {"chain": chain, "index": index, "size": size, "effort": effort}
            last = self.task("shots", key, face, **facts, **origin)
            yield last

    def shots(
        self, title: str, counts: Mapping[Face, int], efforts: Mapping[Face, float] | None = None
    ) -> Plan | None:
        tasks = [
            task
            for face, count in counts.items()
            for chain, share in enumerate(shares(max(count, 0), self.starts.chains))
            for task in self._chain_tasks(
                face, chain, share, (efforts or {}).get(face, self.progress[face].effort)
            )
        ]
        # Round by round, so that a partial file already covers every milestone.
        tasks.sort(key=lambda task: (task["index"], task["chain"]))
        return Plan(title, tasks) if tasks else None

    def up_to(self, samples: int, title: str = "sampling") -> Plan | None:
        """Bring every known milestone to this many usable samples."""
        return (
            self.seeding(self.backbone)
            or self.umbrellas()
            or self.shots(title, {f: samples - self.progress[f].usable for f in self.open_faces})
        )
