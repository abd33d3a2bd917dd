"""Turning "so many more samples here" into tasks.

A plan depends only on the finished work, and is stored before it runs. That is why the
number of workers, and a kill, make no difference to the result.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from ..geometry.regions import Regions
from ..kinetics.labels import Face, label_of, parse_label
from ..kinetics.passage_forecast import SEGMENTS_FOR_A_PATH
from ..moves.seeding import walking_order
from ..starts.choice import Samplers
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
    Passages,
    Plan,
    Restart,
    Seed,
    Shooting,
    Task,
)
from .frame_pool import FramePool
from .overlaps import check_states_apart
from .sizes import spare_hits

T = TypeVar("T", bound=Task)
# Stands for the walker of a batch whose start points come from all the roaming ones.
_POOL = 9999
_FEW_SAMPLES = 50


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

    def __init__(
        self, archive: Archive, samplers: Samplers, starts: StartSampling, keeps_all: bool = False
    ) -> None:
        self.archive, self.backend, self.starts = archive, samplers.backend, starts
        self.samplers, self.most_hits = samplers, math.inf if keeps_all else spare_hits(archive)
        study = archive.header.study
        self.ends = [tuple(map(parse_label, end)) for end in (study.reactant, study.product)]
        self.roamer = samplers.roamer if archive.header.roams else None
        self.rng = np.random.default_rng(
            [int(archive.header.run.seed), 0, len(archive.of_kind(Plan))]
        )
        self._choices: list[np.ndarray] = []
        self._last: dict[tuple[str, Face, int], Task] = {
            (batch.kind, batch.face, batch.walker): batch for batch in archive.of_kind(Shooting)
        }
        self.backbone = self._measured(list(archive.header.backbone))
        self.progress: dict[Face, Progress] = {face: Progress() for face in self.backbone}
        self._hits: dict[Face, list[tuple[str, int]]] = defaultdict(list)
        self._behind: dict[Face, list[tuple[str, int]]] = defaultdict(list)
        for kind in (GivenShots, DrawnShots, Restart):
            for batch in archive.of_kind(kind):
                self._read(batch)

    def _measured(self, foretold: list[Face]) -> list[Face]:
        """The CVs only hint at what lies around a volume, but roaming frames show it."""
        cells, partition = self.backend.cells, self.backend.milestones.partition
        if not isinstance(partition, Regions):
            return foretold
        found = {c: self.pool.likely_face(c) for c in range(partition.first_volume, cells.n_cells)}
        kept = (face for face in foretold if found.get(partition.surface_of(face)) is None)
        return sorted(
            filter(self.archive.header.is_sampled, {*kept, *filter(None, found.values())})
        )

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
            progress.effort = batch.effort if batch.walker == 0 else progress.effort

    @property
    def open_faces(self) -> list[Face]:
        faces = filter(self.archive.header.is_sampled, self.progress)
        return sorted(face for face in faces if not self.progress[face].gave_up)

    def restrained(self, task: T) -> T:
        return replace(task, restraint=self.starts.restraint(self.backend, task.face))

    def continuing(self, task: T, last: Task | None) -> T:
        """A walker goes on from its last batch, or begins on a seed, a hit or a roaming frame."""
        task = self.restrained(task)
        if last is not None:
            return replace(task, source=last.key, arrays=(CARRIED, *task.arrays))
        task = replace(task, fresh=True, equilibration=self.starts.equilibration)
        if (seed := f"seed/{label_of(task.face)}") in self.archive.records:
            return replace(task, source=seed, arrays=(CARRIED,))
        if not (self._hits[task.face] or self._behind[task.face]):
            weights = self.pool.inside(task.face[0]) + self.pool.inside(task.face[1])
            ((batch, row, _),) = self.pool.choose(weights, 1, self.rng).tolist()
            return replace(
                task, source=self.pool.keys[batch], arrays=("frames",), rows=(row, row + 1)
            )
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

    @cached_property
    def pool(self) -> FramePool:
        return FramePool(self.archive, self.backend.cells)

    def reading(self, task: T, choices: np.ndarray) -> T:
        """A task that starts from these roaming frames."""
        first = sum(map(len, self._choices))
        self._choices.append(choices)
        return replace(task, rows=(first, first + len(choices)), arrays=("frames",))

    def spread(self, template: Shooting, count: int) -> Iterator[Task]:
        """Batches of ``count`` samples in all: from roaming frames where there are enough."""
        if count <= 0:
            return
        face, kind = template.face, template.kind
        template = replace(self.restrained(template), may_be_rigid=not self.archive.header.roams)
        weights = self.pool.near(template.restraint)
        from_roaming, walkers = self.pool.suffice(weights, count), [(_POOL, count)]
        if not from_roaming:
            # Beside roaming walkers a few samples are not worth equilibrating several.
            most = math.ceil(count / _FEW_SAMPLES) if self.pool.keys else self.starts.chains
            walkers = list(enumerate(shares(count, min(most, self.starts.chains))))
        done = self.progress[face].usable
        for walker, share in walkers:
            for start, stop in spans(share, self.backend.batch_samples):
                last = self._last.get((kind, face, walker))
                index = 0 if last is None else last.index + 1
                key = f"{kind}/{label_of(face)}/{walker:04}/{index:06}"
                task = replace(template, key=key, walker=walker, index=index, size=stop - start)
                if isinstance(task, FirstPass) and done >= self.most_hits:
                    task = replace(task, keeps_hits=False, known=tuple(self.progress))
                done += task.size
                if not from_roaming:
                    task = self.continuing(
                        task, last or self._last.get((DrawnShots.kind, face, walker))
                    )
                else:
                    points = (
                        2 * task.size * (SEGMENTS_FOR_A_PATH if isinstance(task, Passages) else 1)
                    )
                    choices = self.pool.choose(weights, points + 2, self.rng)
                    task = self.reading(replace(task, from_roaming=True), choices)
                self._last[kind, face, walker] = task
                yield task

    def shot_tasks(
        self, counts: Mapping[Face, int], efforts: Mapping[Face, float] | None = None
    ) -> list[Task]:
        efforts = efforts or {face: self.progress[face].effort for face in counts}
        return [
            task
            for face, count in counts.items()
            for task in self.spread(DrawnShots(key="", face=face, effort=efforts[face]), count)
        ]

    def stage(
        self, title: str, tasks: Sequence[Task], forecast: float | None = None
    ) -> Stage | None:
        # Round by round, so that a partial file already covers every milestone.
        tasks = tuple(sorted(tasks, key=lambda task: (task.index, task.walker)))
        plan = Plan(title=title, tasks=tasks, forecast=forecast)
        if self._choices:
            return Stage(
                replace(plan, batches=self.pool.keys), {"choices": np.concatenate(self._choices)}
            )
        return Stage(plan) if tasks else None

    def preparation(self) -> Stage | None:
        """A milestone that roaming walkers have reached needs no steering."""
        check_states_apart(self.archive.header, self.backend.milestones.partition, self.pool.values)
        return (
            self.seeding([f for f in self.backbone if not self.pool.any_in(f)]) or self.umbrellas()
        )

    def up_to(self, samples: int) -> Stage | None:
        """Bring every known milestone to this many usable samples."""
        missing = {face: samples - self.progress[face].usable for face in self.open_faces}
        return self.stage("sampling", self.shot_tasks(missing))
