"""The first pass: short trajectories from each milestone to the next, which make the chain.

The MFPT needs no trajectory from the product, and one from a deep product well can last as long
as the back reaction. The product's milestones, called the way back here, therefore come after the
others, and get only a small share once they prove slow.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...dynamics.backend import Backend
from ...dynamics.pausing import PausingDynamics
from ...errors import DisconnectedError
from ...kinetics.labels import Face, is_short_of, label_of, parse_label
from ...kinetics.legs import ARRIVED, BACKWARD, OUTCOME, StartPoints
from ...kinetics.weights import end_faces, face_from_code
from ...starts.sampling import restrained_points
from ...study.archive import Arrays, Entry
from ...study.records import DrawnShots, FirstPass, Given, GivenShots, Task
from ..allocation import Offer
from ..job import Job
from ..planning import Stage, spans
from ..policy import POLICY
from ..resuming import leftovers, resumption, resumption_funds
from ..shooting import Shot, draw_and_shoot, resume_shots, with_paused_legs
from ..sizes import spare_hits
from .base import Work


class Segments(Work):
    """Pilots on every milestone, and then more samples where the variance is."""

    purpose = "segments"
    records = (DrawnShots, GivenShots)

    def _is_way_back(self, face: Face) -> bool:
        header = self.planner.archive.header
        return not is_short_of(face, header.study.product, header.sides)

    @cached_property
    def _measured_costs(self) -> list[float]:
        """Of one sample, on each milestone before the product that has any."""
        progress = self.planner.progress
        faces = [f for f in progress if progress[f].usable and not self._is_way_back(f)]
        return [progress[face].cost_per_sample for face in faces]

    def _sample_cost(self, face: Face) -> float:
        """As measured on the milestone, or else on the others, or else that of two start points."""
        progress = self.planner.progress[face]
        if progress.usable:
            return max(progress.cost_per_sample, 1)
        usual = float(np.mean(self._measured_costs or [2 * self.planner.point_cost]))
        # A try that came to nothing shows that the next needs a larger part of its stage.
        return max(usual, POLICY.resume_factor * progress.cost / POLICY.first_look, 1)

    @cached_property
    def _slow_cost(self) -> float:
        """A milestone of the way back is slow if one sample costs more than this."""
        return POLICY.pause_factor * max(self._measured_costs or [self.planner.point_cost])

    def _is_slow(self, face: Face) -> bool:
        progress = self.planner.progress[face]
        is_expensive = progress.usable > 0 and progress.cost_per_sample > self._slow_cost
        return self._is_way_back(face) and (progress.is_paused or is_expensive)

    @cached_property
    def _way_back_funds(self) -> float:
        """What the slow milestones of the way back may still be given."""
        planner = self.planner
        share = POLICY.way_back_share
        if planner.goal.wants_way_back and planner.budget.is_limited:
            share = POLICY.way_back_share_asked
        elif planner.goal.wants_way_back:
            share = POLICY.way_back_share_unbounded
        used = sum(p.cost for face, p in planner.progress.items() if self._is_slow(face))
        return min(share * (planner.budget.spent - used) - used, planner.budget.left)

    @cached_property
    def _open_faces(self) -> list[Face]:
        """The milestones that take more samples. One with paused legs finishes those first."""
        is_sampled = self.planner.archive.header.is_sampled
        return sorted(
            face
            for face, progress in self.planner.progress.items()
            if is_sampled(face)
            and not (progress.gave_up or progress.is_paused)
            and not (progress.has_failed and self._is_way_back(face))
        )

    def _with_way_back_allowance(self, task: Task) -> Task:
        slow_cost = max(self._slow_cost, POLICY.pause_factor * self._sample_cost(task.face))
        setup_cost = POLICY.pause_factor * self.planner.equilibration_cost
        allowance = min(
            task.size * slow_cost + setup_cost,
            max(POLICY.way_back_share * self.planner.budget.total, 2 * task.expected_cost),
        )
        return replace(task, allowance=math.ceil(allowance))

    def _shot_tasks(self, counts: Mapping[Face, int], efforts: Mapping[Face, float]) -> list[Task]:
        planner = self.planner
        most_hits = math.inf if planner.goal.keeps_points else spare_hits(planner.archive)
        slow = [face for face in counts if self._is_slow(face)]
        tasks = []
        for face, count in counts.items():
            cost = self._sample_cost(face)
            if face in slow:
                count = min(count, int(self._way_back_funds / (len(slow) * cost)))
            if planner.progress[face].has_failed and not planner.progress[face].usable:
                count = min(count, 1)  # Each batch could spend its whole allowance in vain.
            effort = efforts.get(face, planner.progress[face].effort)
            done = planner.progress[face].usable
            for task in planner.batches(DrawnShots(key="", face=face, effort=effort), count, cost):
                assert isinstance(task, DrawnShots)
                if done >= most_hits:
                    task = replace(task, keeps_hits=False, known=tuple(planner.progress))
                done += task.size
                tasks.append(
                    self._with_way_back_allowance(task) if self._is_way_back(face) else task
                )
        return tasks

    def _affordable_stage(self, title: str, counts: Mapping[Face, int]) -> Stage | None:
        """As many of these samples as the budget is likely to cover."""
        planner = self.planner
        counts = {face: count for face, count in counts.items() if count > 0}
        funds = planner.budget.for_next_stage
        if not counts or funds <= 0:
            return None
        if funds < math.inf:
            walkers = sum(planner.new_walkers(face, count) for face, count in counts.items())
            funds -= walkers * planner.equilibration_cost
            cost = sum(count * self._sample_cost(face) for face, count in counts.items())
            share = min(max(funds / cost, 0), 1)
            for face, count in counts.items():
                # Without any sample on a milestone there is no MFPT at all.
                fewest = 0 if planner.progress[face].cost else 1
                counts[face] = max(int(share * count), fewest)
        return planner.stage(title, self._shot_tasks(counts, {}))

    def _up_to(
        self, title: str, samples: int, faces: Collection[Face], cost_each: float = math.inf
    ) -> Stage | None:
        """Bring these milestones to a number of usable samples, or to a cost of ``cost_each``.

        The way back waits until some other milestone has shown what a usual sample costs.
        """
        missing = {}
        for face in self._open_faces:
            if face in faces and (self._measured_costs or not self._is_way_back(face)):
                progress = self.planner.progress[face]
                affordable = (cost_each - progress.cost) / self._sample_cost(face)
                missing[face] = int(min(samples - progress.usable, affordable))
        return self._affordable_stage(title, missing)

    def _given_cost(self, face: Face) -> float:
        """The expected cost of shooting from one of the user's snapshots."""
        legs = self.planner.goal.method.one_pass.legs_per_point
        return max(self._sample_cost(face), legs * self.planner.backend.steps_per_frame)

    def _umbrellas(self) -> Stage | None:
        planner = self.planner
        tasks = [
            GivenShots(
                key=f"umbrella/{label_of(given.face)}/{index:06}",
                face=given.face,
                size=stop - start,
                source=given.key,
                arrays=("given",),
                rows=(start, stop),
                expected_cost=math.ceil((stop - start) * self._given_cost(given.face)),
            )
            for given in planner.archive.of_kind(Given)
            for index, (start, stop) in enumerate(spans(given.count, planner.backend.batch_samples))
        ]
        waiting = [planner.restrained(t) for t in tasks if t.key not in planner.archive.records]
        cost_before = np.cumsum([0, *(task.expected_cost for task in waiting[:-1])])
        waiting = waiting[: np.count_nonzero(cost_before < planner.budget.for_next_stage)]
        return (
            None if planner.budget.is_spent else planner.stage("your umbrella snapshots", waiting)
        )

    @cached_property
    def _paused(self) -> list[FirstPass]:
        return [batch for batch in self.planner.archive.latest(FirstPass) if batch.is_paused]

    def leftovers(self) -> list[Task]:
        """Go on with the paused legs that the next stage need not wait for."""
        return leftovers(self.planner, list(filter(self.planner.lags, self._paused)))

    def _resumption(self) -> Stage | None:
        """Paused legs are waited for if there is no budget, or no MFPT without them."""
        planner = self.planner
        paused = [batch for batch in self._paused if not planner.lags(batch)]
        way_back = [batch for batch in paused if self._is_way_back(batch.face)]
        forward = [batch for batch in paused if not self._is_way_back(batch.face)]
        at_the_longest = [b for b in way_back if b.allowance == planner.backend.longest_task]
        only_cut = list(filter(planner.is_only_cut, forward + at_the_longest))
        urgent = forward
        if planner.budget.is_limited:
            urgent = [batch for batch in forward if not planner.progress[batch.face].usable]
        return (
            resumption(planner, urgent)
            or resumption(planner, only_cut, planner.budget.room)
            or resumption(planner, forward, resumption_funds(planner))
            or resumption(planner, way_back, self._way_back_funds)
        )

    def _connection(self, gap: DisconnectedError) -> Stage | None:
        """Double the samples on the milestones beside a gap in the chain."""
        planner = self.planner
        faces = [face for face in map(parse_label, gap.to_sample) if face in self._open_faces]
        counts = {face: max(planner.progress[face].usable, POLICY.first_look) for face in faces}
        is_waiting = any(progress.is_paused for progress in planner.progress.values())
        if not counts and not is_waiting:
            raise gap
        if (
            not planner.budget.is_limited
            and min(counts.values(), default=0) > POLICY.most_to_connect
        ):
            raise gap
        return self._affordable_stage("connecting the network", counts)

    def _pilot(self) -> Stage | None:
        planner = self.planner
        cost_each = math.inf
        if planner.frames.keys and planner.goal.counts:
            cost_each = POLICY.pilot_share * planner.budget.total / max(len(planner.backbone), 1)
        stage = (
            self._up_to("pilot", POLICY.first_look, self._open_faces)
            or self._up_to("pilot", POLICY.pilot, planner.backbone, cost_each)
            or self._up_to("pilot", planner.goal.samples or 0, self._open_faces)
        )
        if stage or planner.budget.is_spent or not self._measured_costs:
            return stage
        try:
            return self._up_to("pilot", POLICY.pilot, self.assessment.route, cost_each)
        except DisconnectedError as gap:
            return self._connection(gap)

    def ready(self) -> Stage | None:
        """Shoot the user's snapshots, finish paused legs, and then the pilot or the samples."""
        goal = self.planner.goal
        stage = self._umbrellas() or self._resumption()
        if stage or goal.is_adaptive:
            return stage or self._pilot()
        assert goal.samples is not None
        return self._up_to("sampling", goal.samples, self._open_faces)

    def _variances(self) -> np.ndarray:
        """Each open milestone's part of the variance of ln(MFPT)."""
        model = self.assessment.model
        count = self.assessment.count
        variances = model.variances
        if count and count.counting and not count.cost_until_usable and count.roamed is None:
            variances = model.variances_of(count.counting.visit_influence)
        by_label = dict(zip(model.labels, variances, strict=True))
        return np.array([by_label.get(label_of(face), 0.0) for face in self._open_faces])

    def offers(self) -> list[Offer]:
        """Offer one kind of sample for each open milestone."""
        if not self.planner.goal.is_adaptive:
            return []
        faces = self._open_faces
        count = self.assessment.count
        samples = np.array([self.planner.progress[face].usable for face in faces])
        costs = np.array(list(map(self._sample_cost, faces)))
        variances = self._variances() * samples

        route_share = POLICY.min_share_route
        if count is not None:
            is_roamed = count.roamed is not None
            route_share = (
                POLICY.min_share_route_roamed if is_roamed else POLICY.min_share_route_counted
            )
        on_route = np.array([face in self.assessment.route for face in faces], bool)
        least_shares = np.where(
            on_route,
            route_share / max(on_route.sum(), 1),
            POLICY.min_share_off_route / max((~on_route).sum(), 1),
        )
        if count is not None and count.roamed is not None and variances.any():
            costs = np.maximum(costs, POLICY.least_segment_cost)
            needs = np.sqrt(variances * costs)
            least_shares = np.maximum(least_shares, POLICY.table_share * needs / needs.sum())
            variances = np.zeros(len(faces))
        # A slow way back is topped up from its own funds, and must not absorb a stage.
        offers = map(Offer, faces, samples, variances, costs, least_shares)
        return [offer for offer, face in zip(offers, faces, strict=True) if not self._is_slow(face)]

    def _efforts(self) -> dict[Face, float]:
        """Space start points further where they are correlated, and closer where they cost much."""
        model = self.assessment.model
        correlation_times = dict(zip(model.labels, model.correlation_times, strict=True))
        efforts = {}
        for face, progress in self.planner.progress.items():
            if progress.usable < 2 * POLICY.pilot:
                continue
            start_cost = progress.start_cost - progress.setup_cost
            start_share = start_cost / max(progress.cost - progress.setup_cost, 1)
            correlation_time = correlation_times.get(label_of(face), np.nan)
            if (correlation_time - 1) * (1 - start_share) > 2 * start_share:
                efforts[face] = min(2 * progress.effort, POLICY.max_effort)
            elif correlation_time == 1 and start_share > POLICY.expensive_start_share:
                efforts[face] = max(progress.effort / 2, POLICY.min_effort)
        return efforts

    def tasks(self, counts: Mapping[Face, int]) -> list[Task]:
        """Plan the samples that were bought, and as many on a slow way back as its funds allow."""
        if not self.planner.goal.is_adaptive:
            return []
        slow = dict.fromkeys(
            filter(self._is_slow, self._open_faces), max(counts.values(), default=0)
        )
        return self._shot_tasks({**counts, **slow}, self._efforts())

    @staticmethod
    def run(job: Job, task: FirstPass, inputs: Arrays) -> Entry:
        """Shoot from new start points or the user's, or go on with a paused batch."""
        if task.resumes:
            shot = resume_shots(job, task, inputs)
        elif isinstance(task, GivenShots):
            shot = _shoot_given(job, task, inputs)
        else:
            shot = draw_and_shoot(job, task, inputs, task.size)
        return _entry(job, with_paused_legs(job, shot))


def with_velocities(backend: Backend, points: StartPoints) -> StartPoints:
    """Draw velocities for snapshots that have none, as those from a trajectory file do."""
    for index, state in enumerate(points.states):
        velocities = getattr(backend.snapshot_of(state), "velocities", 0)
        if not np.any(getattr(velocities, "_value", velocities)):
            points.states[index] = backend.thermalise_all(state[None])[0]
    return points


def _shoot_given(job: Job, task: FirstPass, inputs: Arrays) -> Shot[FirstPass]:
    """Shoot from the user's own umbrella snapshots."""
    backend = job.backend
    points, _ = restrained_points(backend, task.restraint, inputs["given"])
    shots, last_states = job.method.one_pass.shoot(
        PausingDynamics(backend), with_velocities(backend, points), task.restraint, job.max_frames
    )
    return Shot(replace(task, drawn=len(inputs["given"])), shots, last_states, {})


def arrivals_of(legs: np.ndarray, face: Face) -> tuple[tuple[int, int, int], ...]:
    """For each milestone that these legs reached: its two cells, and the row of one such leg."""
    rows = np.flatnonzero(legs[:, OUTCOME] == ARRIVED)
    codes, firsts = np.unique(end_faces(legs[rows], face), return_index=True)
    pairs = zip(codes, rows[firsts].tolist(), strict=True)
    return tuple((*face_from_code(code), row) for code, row in pairs)


def _entry(job: Job, shot: Shot[FirstPass]) -> Entry:
    task = shot.task
    legs = shot.shots.legs
    is_backward = legs[:, BACKWARD] == 1
    hits = shot.last_states[~is_backward]
    # A leg whose last state is not stored as a hit may still have found a new milestone.
    others = np.flatnonzero(is_backward) if task.keeps_hits else np.arange(len(legs))
    found = [a for a in arrivals_of(legs[others], task.face) if a[:2] not in task.known]
    usable = len(job.method.one_pass.usable_samples(shot.shots, task.face))
    task = replace(
        task,
        usable=usable,
        # A batch that its allowance stopped must not look like a milestone that was given up.
        size=usable if task.was_stopped else task.size,
        arrivals=arrivals_of(shot.shots.forward, task.face) if task.keeps_hits else (),
        behind=tuple((low, high, row) for row, (low, high, _) in enumerate(found)),
        flipped=job.backend.flipped_isomers(hits, job.initial),
    )
    states = {
        "hits": hits if task.keeps_hits else hits[:0],
        "behind": shot.last_states[others[[row for _, _, row in found]]],
    }
    return job.finished(task, shot.tables() | states | shot.arrays)
