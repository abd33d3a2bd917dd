"""Turning "so many more samples here" into tasks.

A plan depends only on the finished work, and is stored before it runs. That is why the
number of workers, and a kill, make no difference to the result.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

from ..dynamics.backend import Backend
from ..kinetics.labels import Face, label_of
from ..moves.seeding import walking_order
from ..starts.settings import StartSampling
from ..study.archive import Archive, Arrays
from ..study.records import (
    CARRIED,
    STUDY,
    DrawnShots,
    FirstPass,
    Given,
    GivenShots,
    Legs,
    Plan,
    Restart,
    Seed,
    Task,
)

T = TypeVar("T", bound=Task)


class Stage(NamedTuple):
    """The next plan, with its arrays."""

    plan: Plan
    arrays: Arrays = {}


def stage_of(title: str, tasks: Sequence[Task]) -> Stage | None:
    return Stage(Plan(title=title, tasks=tuple(tasks))) if tasks else None


@dataclass
class Progress:
    """What the first pass has done on one milestone."""

    usable: int = 0
    cost: int = 0
    setup_cost: int = 0
    start_cost: int = 0
    effort: float = 1.0
    gave_up: bool = False
    last_batch: dict[int, DrawnShots] = field(default_factory=dict)

    @property
    def cost_per_sample(self) -> float:
        return (self.cost - self.setup_cost) / max(self.usable, 1)


def shares(total: int, parts: int) -> list[int]:
    return [total // parts + (part < total % parts) for part in range(parts)]


def spans(total: int, largest: int) -> list[tuple[int, int]]:
    """The first row of each batch, and the first one after it."""
    sizes = shares(total, math.ceil(total / largest)) if total else []
    return list(itertools.pairwise([0, *itertools.accumulate(sizes)]))


class Planner:
    """The state of the first pass, read from the archive."""

    def __init__(self, archive: Archive, backend: Backend, starts: StartSampling) -> None:
        self.archive, self.backend, self.starts = archive, backend, starts
        self.backbone = list(archive.header.backbone)
        self.progress: dict[Face, Progress] = {face: Progress() for face in self.backbone}
        self._hits: dict[Face, list[tuple[str, int]]] = defaultdict(list)
        self._behind: dict[Face, list[tuple[str, int]]] = defaultdict(list)
        for kind in (GivenShots, DrawnShots, Restart):
            for batch in archive.of_kind(kind):
                self._read(batch)

    def _read(self, batch: Legs) -> None:
        for found, reached in ((self._hits, batch.arrivals), (self._behind, batch.behind)):
            for low, high, row in reached:
                self.progress.setdefault((low, high), Progress())
                found[low, high].append((batch.key, row))
        if not isinstance(batch, FirstPass):
            return
        progress = self.progress.setdefault(batch.face, Progress())
        progress.usable += batch.usable
        progress.cost += batch.cost
        progress.start_cost += batch.start_cost
        if isinstance(batch, DrawnShots):
            progress.setup_cost += batch.setup_cost
            progress.gave_up |= batch.usable < batch.size
            progress.last_batch[batch.walker] = batch
            progress.effort = progress.last_batch[min(progress.last_batch)].effort

    @property
    def open_faces(self) -> list[Face]:
        return sorted(face for face, progress in self.progress.items() if not progress.gave_up)

    def restrained(self, task: T) -> T:
        return replace(task, restraint=self.starts.restraint(self.backend, task.face))

    def continuing(self, task: T, last: Task | None) -> T:
        """A walker goes on from its last batch, or begins on its milestone's seed or a hit."""
        task = self.restrained(task)
        if last is not None:
            return replace(task, source=last.key, arrays=(CARRIED, *task.arrays))
        task = replace(task, fresh=True, equilibration=self.starts.equilibration)
        if (seed := f"seed/{label_of(task.face)}") in self.archive.records:
            return replace(task, source=seed, arrays=(CARRIED,))
        hits = self._hits[task.face] or self._behind[task.face]
        key, row = hits[task.walker % len(hits)]
        array = "hits" if self._hits[task.face] else "behind"
        return replace(task, source=key, arrays=(array,), rows=(row, row + 1))

    def seeding(self, wanted: list[Face]) -> Stage | None:
        """Walk to the wanted milestones, through as many others as that takes."""
        seeded = [seed.face for seed in self.archive.of_kind(Seed)]
        order = dict(walking_order(self.backbone, self.archive.header.initial_cell, seeded))
        needed = [face for face in wanted if face in order]
        for face in needed:
            if (source := order[face]) in order and source not in needed:
                needed.append(source)
        tasks = [
            Seed(
                key=f"seed/{label_of(face)}", face=face, fresh=True, equilibration=2,
                source=STUDY if source is None else f"seed/{label_of(source)}", arrays=(CARRIED,),
            )
            for face, source in order.items()
            if face in needed
        ]  # fmt: skip
        return stage_of("reaching the milestones", list(map(self.restrained, tasks)))

    def umbrellas(self) -> Stage | None:
        tasks = [
            GivenShots(
                key=f"umbrella/{label_of(given.face)}/{index:06}", face=given.face,
                size=stop - start, source=given.key, arrays=("given",), rows=(start, stop),
            )
            for given in self.archive.of_kind(Given)
            for index, (start, stop) in enumerate(spans(given.count, self.backend.batch_samples))
        ]  # fmt: skip
        waiting = [self.restrained(task) for task in tasks if task.key not in self.archive.records]
        return stage_of("your umbrella snapshots", waiting)

    def _walker_tasks(self, face: Face, walker: int, count: int, effort: float) -> Iterator[Task]:
        last = self.progress[face].last_batch.get(walker)
        for start, stop in spans(count, self.backend.batch_samples):
            index = 0 if last is None else last.index + 1
            key = f"shots/{label_of(face)}/{walker:04}/{index:06}"
            task = DrawnShots(key=key, face=face, walker=walker, index=index, size=stop - start)
            last = self.continuing(replace(task, effort=effort), last)
            yield last

    def shots(
        self, title: str, counts: Mapping[Face, int], efforts: Mapping[Face, float] | None = None
    ) -> Stage | None:
        tasks = [
            task
            for face, count in counts.items()
            for walker, share in enumerate(shares(max(count, 0), self.starts.chains))
            for task in self._walker_tasks(
                face, walker, share, (efforts or {}).get(face, self.progress[face].effort)
            )
        ]
        # Round by round, so that a partial file already covers every milestone.
        return stage_of(title, sorted(tasks, key=lambda task: (task.index, task.walker)))

    def up_to(self, samples: int) -> Stage | None:
        """Bring every known milestone to this many usable samples."""
        missing = {face: samples - self.progress[face].usable for face in self.open_faces}
        return self.seeding(self.backbone) or self.umbrellas() or self.shots("sampling", missing)
