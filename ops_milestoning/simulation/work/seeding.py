"""Steering a first walker to each milestone that no roaming walker has reached.

Steering is fast, about 20 nm/ns, and so can drag a receptor or a membrane along. Such a system
then relaxes under the milestone's restraint before any start point is drawn from it. The pull from
one milestone to the next is short. Relaxing takes far longer, so all milestones do that at once.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...geometry.receptors import Receptor
from ...kinetics.labels import Face, label_of
from ...moves.seeding import walking_order
from ...starts.sampling import Walker
from ...study.archive import Archive, Arrays, Entry
from ...study.header import STUDY
from ...study.records import CARRIED, DISTORTED, RESUMED, Seed
from ..budgeting import SEED_EQUILIBRATION
from ..job import Job, carried, resume_walker, walker_from
from ..overlaps import check_states_apart
from ..planning import Stage
from ..policy import POLICY
from .base import Work

# A seed relaxes in rounds of this many spacings, which is 20 ps by default at 2 fs: eight times as
# long as the steering across one cell, and long enough for water to fill the space left behind.
_RELAXING_ROUND = 20
# A receptor that is still distorted after this many rounds will not recover in affordable time.
_MOST_ROUNDS = 5
# This ends the key of a relaxed seed, which thus sorts after the steered one and replaces it.
_RELAXED = "/relaxed"


def spread_over_seeds(archive: Archive, walkers: list[int]) -> dict[int, str]:
    """Spread every second roaming walker evenly over the user's steered MD, by the seeds' keys.

    The others keep the initial snapshot, since a ligand that starts outside may never get in.
    """
    seeds = [seed for seed in archive.of_kind(Seed) if seed.is_from_steered_md]
    seeds.sort(key=lambda seed: seed.face)
    spread = walkers[1::2] if seeds else []
    places = (np.arange(len(spread)) + 0.5) * len(seeds) / max(len(spread), 1)
    return {walker: seeds[int(place)].key for walker, place in zip(spread, places, strict=True)}


def _relaxed(job: Job, task: Seed, walker: Walker) -> tuple[Walker, float | None]:
    """Relax a steered walker until its receptor is in shape; also return the distortion left."""
    backend = job.backend
    receptor = Receptor.of(backend.milestones.equivalents, backend.snapshot_of(job.initial))
    if receptor is None or task.relaxation is None:
        return walker, None
    sampler = job.sampler()
    spacing = sampler.spacing(job.starts.spacing)
    left = task.relaxation
    while True:
        # One spacing is kept in hand, since a task that passes its allowance loses its walker.
        affordable = backend.remaining / sampler.point_cost(spacing) - 1
        count = int(np.clip(affordable, 0, min(left, _RELAXING_ROUND)))
        walker = sampler.equilibrate(walker, task.restraint, count, spacing)
        left -= count
        distortion = receptor.distortion(backend.snapshot_of(walker.state))
        if not count or distortion is None or distortion <= DISTORTED:
            return walker, distortion


class Seeding(Work):
    """Each seed is steered from a neighbour's, beginning at the initial snapshot."""

    purpose = "seeding"
    records = (Seed,)

    def _wanted(self) -> list[Face]:
        planner = self.planner
        if not planner.goal.method.first_pass.shoots_from_milestones:
            return [planner.reactant[0]]
        return [face for face in planner.backbone if not planner.frames.any_beside(face)]

    def _new_key(self, face: Face) -> str:
        """A try that an earlier budget cut off keeps its key, since its cost counts."""
        tries = sum(seed.face == face for seed in self.planner.archive.of_kind(Seed))
        key = f"seed/{label_of(face)}"
        return f"{key}{RESUMED}{tries:03}" if tries else key

    @cached_property
    def _relaxation(self) -> int | None:
        """The most spacings for which a seed relaxes; None if nothing can be dragged along."""
        planner = self.planner
        backend = planner.backend
        initial = backend.snapshot_of(walker_from(planner.archive.array(STUDY, CARRIED)[0]).state)
        if Receptor.of(backend.milestones.equivalents, initial) is None:
            return None
        funds = POLICY.equilibration_share * planner.budget.total
        affordable = funds / (planner.point_cost * len(planner.backbone))
        return int(min(affordable, _MOST_ROUNDS * _RELAXING_ROUND))

    def _expected_cost(self, face: Face) -> int:
        """How far a walker must be dragged is not known, but a failed try shows that it is far."""
        tried = sum(seed.cost for seed in self.planner.archive.of_kind(Seed) if seed.face == face)
        return SEED_EQUILIBRATION * self.planner.point_cost + int(POLICY.resume_factor * tried)

    def _relaxing(self, steered: Seed, spacings: int) -> Seed:
        """The task that goes on from a steered seed. Even without funds it tells the distortion."""
        return Seed(
            key=steered.key + _RELAXED,
            face=steered.face,
            relaxation=spacings,
            source=steered.key,
            arrays=(CARRIED,),
            expected_cost=max(min(spacings, _RELAXING_ROUND), 1) * self.planner.point_cost,
        )

    def ready(self) -> Stage | None:
        """Steer to the milestones that have neither a seed nor a roaming frame beside them."""
        planner = self.planner
        header = planner.archive.header
        check_states_apart(header, planner.backend.milestones.partition, planner.frames.values)
        comes_from = dict(walking_order(planner.backbone, header.initial_cell, list(planner.seeds)))
        needed = [face for face in self._wanted() if face in comes_from]
        for face in needed:  # The list grows by the milestones on the way.
            source = comes_from[face]
            if source in comes_from and source not in needed:
                needed.append(source)
        keys = planner.seeds | {face: self._new_key(face) for face in needed}
        tasks = [
            Seed(
                key=keys[face],
                face=face,
                fresh=True,
                equilibration=SEED_EQUILIBRATION,
                source=STUDY if source is None else keys[source],
                arrays=(CARRIED,),
                expected_cost=self._expected_cost(face),
            )
            for face, source in comes_from.items()
            if face in needed
        ]
        if self._relaxation is not None:
            tasks += [self._relaxing(task, self._relaxation) for task in tasks]
        if planner.budget.is_spent:
            return None
        return planner.stage("reaching the milestones", list(map(planner.restrained, tasks)))

    @staticmethod
    def run(job: Job, task: Seed, inputs: Arrays) -> Entry:
        walker = resume_walker(job, task, inputs, job.sampler())
        walker, distortion = _relaxed(job, task, walker)
        task = replace(task, start_cost=job.backend.force_evaluations, distortion=distortion)
        return job.finished(task, carried(walker))
