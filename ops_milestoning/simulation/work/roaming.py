"""Planning for roaming walkers: flatten the bias, freeze it, roam under it, and mend it if need be.

Frames count only under a frozen bias, which is fixed for the length of a stage. It may be refitted
between stages, since each frame is weighed by the bias that it was drawn under. A bias is judged
by trips both ways. If those stop while part of the range is left empty, it is flattened anew.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...geometry.sides import PRODUCT, far_ends
from ...kinetics.labels import parse_label
from ...starts.centres import flat_bias, walled_cells
from ...starts.flattening import Epoch, Flattened, flattened, log_populations
from ...starts.lattice import Lattice
from ...starts.roaming import Roamer
from ...study.archive import Arrays, Entry
from ...study.burn_in import settled_roams
from ...study.header import STUDY
from ...study.passages import fewest_entries
from ...study.records import CARRIED, Exploration, Roam, Task
from ..allocation import Offer
from ..branching import Branching
from ..job import Job
from ..journeys import roam
from ..landscape import epochs_of
from ..planning import Stage, spans
from ..policy import POLICY
from ..sizes import frames_in_a_task, frames_to_store
from ..turning_back import turned_back, walled_heights, within_wall
from .base import Work
from .seeding import spread_over_seeds

_EVALUATIONS = "roaming"


def _cost(batches: Sequence[Roam]) -> int:
    return sum(batch.cost for batch in batches)


def _recent_half(batches: Sequence[Roam]) -> list[Roam]:
    """The latest rounds of these batches that make up half of their cost."""
    recent: list[Roam] = []
    for index in sorted({batch.index for batch in batches}, reverse=True):
        if 2 * _cost(recent) < _cost(batches):
            recent += [batch for batch in batches if batch.index == index]
    return recent


class Roaming(Work):
    """Walkers run in groups, and each group has one batch in every round."""

    purpose = "roaming"
    records = (Roam,)
    goes_first = True

    @property
    def _roamer(self) -> Roamer:
        assert self.planner.roamer is not None
        return self.planner.roamer

    @cached_property
    def _batches(self) -> list[Roam]:
        return self.planner.archive.of_kind(Roam)

    @cached_property
    def _latest(self) -> list[Roam]:
        """The last batch of each group; before the first, one that stands for the start."""
        if self._batches:
            return list({batch.walker: batch for batch in self._batches}.values())
        planner = self.planner
        header = planner.archive.header
        ends = far_ends(np.array(header.sides), [planner.reactant, planner.product])
        if header.has_many_ends:
            states = [list(map(parse_label, labels)) for _, labels in header.states]
            ends = far_ends(np.array(header.owners), states)
        start = Roam(
            key="",
            face=planner.reactant[0],
            index=-1,
            frames=0,
            heights=(),
            ends=tuple(ends.tolist()),
            is_walled=header.absorbing and PRODUCT in header.sides,
            is_lean=planner.backend.is_large,
        )
        walkers = self._roamer.count(max(self._head_start, self._first_frozen_cost))
        walkers = min(walkers, planner.starts.walkers or walkers)
        groups = spans(walkers, self._roamer.group)
        return [replace(start, walker=first, size=stop - first) for first, stop in groups]

    @cached_property
    def _first_states(self) -> dict[int, str]:
        """The seeds that some groups start from in the very first round."""
        walkers = [batch.walker for batch in self._latest]
        return {} if self._batches else spread_over_seeds(self.planner.archive, walkers)

    @cached_property
    def _this_phase(self) -> list[Roam]:
        """The batches since the bias was last frozen, or since it was last thawed."""
        is_frozen = self._latest[0].is_frozen
        last_other = max((b.index for b in self._batches if b.is_frozen != is_frozen), default=-1)
        wall = self._latest[0].wall
        return [b for b in self._batches if b.index > last_other and b.wall == wall]

    @property
    def _walkers(self) -> int:
        return sum(batch.size for batch in self._latest)

    def _branching(self, stage_cost: float) -> Branching:
        """Without a budget, only a user's number of walkers needs a guess of what is to come."""
        foreseen = max(self._head_start, stage_cost)
        if self.planner.starts.walkers and not self._head_start:
            samples = self.planner.goal.samples or POLICY.default_samples
            foreseen = max(foreseen, self._restrained_cost(samples))
        return Branching(self.planner, self._latest, foreseen)

    def _restrained_cost(self, samples: int) -> float:
        """What this many start points on each milestone would cost if no walker roamed."""
        planner = self.planner
        return self._roamer.point_cost(planner.starts.spacing) * len(planner.backbone) * samples

    @property
    def _head_start(self) -> float:
        """The roaming, with its flattening, that a run to a budget does before all else.

        Paths from frames that later fall into the burn-in would be wasted.
        """
        budget = self.planner.budget
        if self.planner.goal.budget_to_spend is None:
            return 0.0
        return self._roamer.head_start * min(budget.total, budget.spent + budget.in_time)

    @property
    def _first_frozen_cost(self) -> float:
        """The least roaming under a frozen bias that gives the first trajectories their frames."""
        goal = self.planner.goal
        samples = goal.samples or 0
        if goal.is_adaptive or self._roamer.patience:
            samples = max(samples, 2 * POLICY.pilot)
        share = POLICY.first_roaming_share if goal.is_adaptive else POLICY.mending_share
        return min(self._restrained_cost(samples), share * self.planner.budget.total)

    def _flattening_funds(self, is_mending: bool) -> float:
        """What flattening may still cost. Without a budget, restrained walkers set the scale."""
        goal = self.planner.goal
        budget = self.planner.budget
        share = POLICY.mending_share if is_mending else POLICY.flattening_share
        limit = share * budget.total
        if goal.budget_to_spend is None:
            samples = POLICY.default_samples if goal.is_adaptive else goal.samples or 0
            patience = max(2 * self._restrained_cost(samples), self._roamer.patience)
            limit = min(limit, max(patience, share * budget.spent))
        wall = self._latest[0].wall
        used = _cost([b for b in self._batches if not b.is_frozen and b.wall == wall])
        return min(limit - used, share * budget.in_time, budget.for_next_stage)

    def _flat_heights(self, fills_gaps: bool) -> np.ndarray:
        planner = self.planner
        partition = planner.backend.milestones.partition
        placement = planner.archive.header.placement
        if placement is not None:
            lattice = Lattice(placement, partition)
            if self._latest[0].wall is None:
                return lattice.flat_heights
            flat = lattice.bias(lattice.flat_heights)
        else:
            ends = planner.reactant + planner.product
            flat = flat_bias(partition, ends, walled_cells(self._latest[0]), fills_gaps)
        return walled_heights(flat, partition, self._latest[0].wall)

    @cached_property
    def _epochs(self) -> list[Epoch]:
        """The moves so far, after those of a survey on the same centres. An older file has none."""
        archive = self.planner.archive
        explorations = [] if self._latest[0].wall else archive.of_kind(Exploration)
        last_survey = max((batch.header for batch in explorations), default=None)
        epochs = epochs_of(archive, [b for b in explorations if b.header == last_survey])
        batches = within_wall(self._batches, self._latest[0].wall)
        return epochs + epochs_of(archive, [batch for batch in batches if batch.fills_gaps])

    @cached_property
    def _fit(self) -> Flattened:
        is_free = self._flat_heights(fills_gaps=True) == 0
        log_z = log_populations(self._epochs, is_free)
        placement = self.planner.archive.header.placement
        if placement is None:
            return flattened(log_z, is_free)
        lattice = Lattice(placement, self.planner.backend.milestones.partition)
        return flattened(log_z, is_free, placement.ceiling, lattice.valleys(log_z))

    @cached_property
    def _refit(self) -> tuple[list[Roam], float]:
        """The latest batches with the best heights so far, and the largest change in kT.

        Without any moves to fit, the bias is flat.
        """
        if not self._epochs:
            heights = tuple(self._flat_heights(fills_gaps=True).tolist())
            return [replace(b, heights=heights, fills_gaps=True) for b in self._latest], math.inf
        fit = self._fit
        change = (fit.heights - self._epochs[-1].heights)[fit.is_wanted]
        heights = tuple(fit.heights.tolist())
        refitted = [
            replace(batch, heights=heights, log_scale=fit.log_scale, fills_gaps=True)
            for batch in self._latest
        ]
        return refitted, float(np.abs(change - np.median(change)).max())

    def _following(self, last: Roam, frames: int, is_frozen: bool, keep: int = 0) -> Roam:
        """The batch that goes on from ``last``, under its heights."""
        return replace(
            last,
            key=f"roam/{last.walker:04}/{last.index + 1:06}",
            index=last.index + 1,
            source=last.key or self._first_states.get(last.walker, STUDY),
            arrays=("roamers" if last.key else CARRIED,),
            frames=frames,
            is_frozen=is_frozen,
            keep=keep,
            expected_cost=frames * last.size * self._roamer.frame_cost,
            allowance=None,
            cost=0,
            start_cost=0,
            seen=(),
            crossings=0,
            entries=(),
            peaks=(),
        )

    def _flattening_stage(self, funds: float) -> Stage | None:
        """One more round under refitted heights; None if ``funds`` do not cover it."""
        so_far = 0 if self._latest[0].is_frozen else _cost(self._this_phase)
        branching = self._branching(funds)
        frame_cost = branching.walkers * self._roamer.frame_cost
        frames = max(self._roamer.first_frames, POLICY.flattening_growth * so_far / frame_cost)
        frames = int(min(frames, frames_in_a_task(self.planner.archive, self._roamer.group)))
        if frames * frame_cost > funds:
            return None
        latest = branching.branched(self._refit[0])
        tasks = [self._following(last, frames, is_frozen=False) for last in latest]
        return self.planner.stage("flattening the bias", tasks)

    def _frozen_tasks(self, cost: float, branching: Branching, samples: int = 0) -> list[Task]:
        """Roam for about ``cost``, storing frames for ``samples`` start points a milestone."""
        planner = self.planner
        frame_cost = branching.walkers * self._roamer.frame_cost
        frames = int(min(cost, planner.budget.for_next_stage) / frame_cost)
        if frames < 1:
            return []
        latest = self._latest
        is_refittable = latest[0].fills_gaps
        if is_refittable and (not latest[0].is_frozen or self._refit[1] > POLICY.refit_change):
            latest = self._refit[0]
        latest = branching.branched(latest)
        all_frames = frames * branching.walkers
        stored = frames_to_store(
            planner.archive,
            all_frames,
            self._roamer.thinning,
            len(planner.backbone),
            samples,
            latest[0].is_lean,
        )
        tasks: list[Task] = []
        for start, stop in spans(frames, frames_in_a_task(planner.archive, self._roamer.group)):
            stored_per_walker = stored * (stop - start) / all_frames
            latest = [
                self._following(last, stop - start, True, math.ceil(stored_per_walker * last.size))
                for last in latest
            ]
            tasks += latest
        return tasks

    def _is_flat_enough(self) -> bool:
        entries = fewest_entries(_recent_half(self._this_phase))
        is_travelled = entries >= POLICY.entries_per_walker * self._walkers
        return is_travelled and self._refit[1] < POLICY.settled_change

    def _has_faulty_bias(self) -> bool:
        """Whether trips have stopped while some centre is all but empty.

        If walkers cover the whole range and still make no trips, the CVs are at fault.
        """
        recent = _recent_half(self._this_phase)
        if fewest_entries(recent):
            return False
        is_wanted = self._fit.is_wanted if self._epochs else self._flat_heights(False) == 0
        seen = np.sum([batch.seen for batch in recent], axis=0)[is_wanted]
        return seen.min() < POLICY.starved_share * seen.mean()

    def _thawing_stage(self, is_mending: bool) -> Stage | None:
        """The first round of a flattening, if there are the funds to get somewhere with it."""
        budget = self.planner.budget
        funds = self._flattening_funds(is_mending)
        if budget.spent > POLICY.too_late_to_mend * min(
            budget.total, budget.spent + budget.in_time
        ):
            return None
        return self._flattening_stage(funds / POLICY.fewest_flattening_stages)

    def _closing_stage(self) -> Stage | None:
        """Branched walkers spend the last of a budget, while the last trajectories end beside them.

        So little would otherwise go to a few long trajectories, for which all workers would wait.
        """
        planner = self.planner
        budget = planner.budget
        is_closing = budget.left < POLICY.closing_part * budget.total
        if not (planner.width and planner.goal.budget_to_spend and is_closing):
            return None
        cost = budget.for_next_stage
        return planner.stage("roaming", self._frozen_tasks(cost, self._branching(cost)))

    def _turning_back_stage(self) -> Stage | None:
        """The first round behind a new wall, if the walkers are lost."""
        anew = Roaming(self.planner, self.assessment)
        anew._latest = turned_back(self.planner, self._latest)
        return anew._thawing_stage(is_mending=False) if anew._latest else None

    def ready(self) -> Stage | None:
        """Flatten the bias or mend it if that is due, and then roam until there are frames."""
        planner = self.planner
        if planner.roamer is None:
            return None
        if not self._batches:
            return self._thawing_stage(is_mending=False)
        frozen_cost = 0
        if self._latest[0].is_frozen:
            frozen_cost = _cost(self._this_phase)
            stage = self._turning_back_stage()
            if stage is None and self._has_faulty_bias():
                stage = self._thawing_stage(is_mending=True)
        elif self._is_flat_enough():
            stage = None
        else:
            is_mending = any(batch.is_frozen for batch in self._batches)
            stage = self._flattening_stage(self._flattening_funds(is_mending))
            stage = stage or self._turning_back_stage()
        if stage:
            return stage
        wanted = self._first_frozen_cost
        if frozen_cost and fewest_entries(self._this_phase):  # Stuck walkers earn no head start.
            wanted = max(wanted, self._head_start - (_cost(self._batches) - frozen_cost))
        if frozen_cost > (1 - POLICY.min_growth) * wanted:
            return self._closing_stage()
        # Stages grow step by step, so that the bias is refitted and judged on the way.
        cost = min(wanted - frozen_cost, POLICY.max_growth * frozen_cost or math.inf)
        branching = self._branching(cost)
        if branching.is_growing:
            cost = min(wanted - frozen_cost, branching.most_cost)
        tasks = self._frozen_tasks(cost, branching, planner.goal.samples or 0)
        return planner.stage("roaming", tasks)

    def offers(self) -> list[Offer]:
        """Offer force evaluations of roaming, which sharpen the populations."""
        is_roaming = self.planner.roamer is not None and self._latest[0].is_frozen
        if not is_roaming or not self.planner.goal.is_adaptive:
            return []
        count = self.assessment.count
        settled = _cost(settled_roams(self.planner.archive))
        variance = 0.0
        share = POLICY.refreshing_share
        if count is not None and count.roamed is not None:
            variance = count.roaming_variance * settled
            share = POLICY.min_share_roaming
        return [Offer(_EVALUATIONS, settled, variance, 1, share)]

    def tasks(self, counts: Mapping[str, int]) -> list[Task]:
        cost = counts.get(_EVALUATIONS, 0)
        return self._frozen_tasks(cost, self._branching(cost)) if cost else []

    @staticmethod
    def run(job: Job, task: Roam, inputs: Arrays) -> Entry:
        return roam(job, task, inputs)
