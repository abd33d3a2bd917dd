"""What a run is asked to reach, and which planner gets it there."""

from dataclasses import dataclass, field

from ..errors import DisconnectedError, MilestoningError, check_count
from ..geometry.units import check_positive
from ..kinetics.model import Model
from ..study.methods import LocalIteration, Method, OnePass, Reversible
from ..study.records import FirstPass
from ..study.study import Study
from ..study.visits import first_model
from .allocation import PILOT, plan_adaptive
from .iteration import plan_iteration
from .long_planning import plan_walks
from .passage_plans import passage_planner
from .planning import Planner, Stage
from .roaming_plans import plan_roaming
from .sizes import expected_bytes

# The share of a budget that flattening the bias may take.
_FLATTENING = 0.25
# A precision is taken to need at least this many samples on a milestone.
_TYPICAL_SAMPLES = 1000
_TYPICAL_ITERATIONS = 8


@dataclass(frozen=True)
class Goal:
    method: Method
    samples: int | None
    iterations: int | None
    budget: float | None
    precision: float | None
    counting: bool = True
    _model: dict[tuple[str, ...], Model] = field(default_factory=dict, init=False, compare=False)

    def __post_init__(self) -> None:
        iterates = isinstance(self.method, LocalIteration)
        if self.samples is not None:
            object.__setattr__(self, "samples", check_count(self.samples, "the number of samples"))
        if self.iterations is not None:
            check_count(self.iterations, "the number of iterations", least=0)
            if not iterates:
                raise MilestoningError("iterations apply only to ExM and the local iteration")
        check_positive(self.budget, "the budget")
        if self.precision is not None:
            if not 0 < self.precision < 1:
                raise MilestoningError(
                    f"precision is a relative error such as 0.1, not {self.precision}"
                )
            if not isinstance(self.method, OnePass):
                raise MilestoningError("a precision applies only to CM, LPT-M and BI-M")
        if self.samples is None and (iterates or not (self.budget or self.precision)):
            raise MilestoningError("give the number of samples")

    @property
    def counts(self) -> bool:
        """An iteration corrects its first pass in its own way."""
        return self.counting and isinstance(self.method, Reversible)

    def known_cost(self, planner: Planner) -> float:
        """The force evaluations that can be foretold before any leg has run."""
        if self.budget or not isinstance(self.method.first_pass, OnePass):
            return self.budget or 0
        starts, points = planner.starts, self.samples or _TYPICAL_SAMPLES
        if planner.roamer is not None:  # and half as much again for flattening
            each = 1.5 * planner.roamer.point_cost(starts.spacing)
        else:
            each = planner.samplers.get().spacing(starts.spacing)
            points += starts.chains * starts.equilibration
        return each * points * len(planner.backbone)

    def expected_size(self, planner: Planner) -> tuple[int, float] | None:
        """The samples on a milestone, which only a number of them foretells, and their bytes."""
        if not isinstance(self.method.first_pass, OnePass):
            return None
        samples, batch = self.samples or _TYPICAL_SAMPLES, planner.backend.batch_samples
        passes = 1 + (self.iterations or _TYPICAL_ITERATIONS) * (
            not isinstance(self.method, OnePass)
        )
        return samples, expected_bytes(planner.archive, samples, batch, passes, planner.most_hits)

    def _roaming(self, planner: Planner) -> Stage | None:
        if (roamer := planner.roamer) is None:
            return None
        faces, each = len(planner.backbone), roamer.point_cost(planner.starts.spacing)
        points = faces * (self.samples or 0)
        if self.budget and isinstance(self.method, OnePass):
            if planner.archive.force_evaluations > (1 - _FLATTENING) * self.budget:
                return None
            return plan_roaming(
                planner, _FLATTENING * self.budget, roamer.first_share * self.budget
            )
        # Restrained start points would cost about this much.
        patience = 2 * each * (faces * _TYPICAL_SAMPLES if self.precision else points)
        least = each * max(points, 2 * PILOT * faces * bool(self.precision or roamer.patience))
        return plan_roaming(planner, max(patience, roamer.patience), least, points)

    def _first_model(self, study: Study) -> Model:
        """Kept while only paths are added, since the workers wait for it."""
        batches = tuple(batch.task.key for batch in study.of_kind(FirstPass))
        if batches not in self._model:
            self._model.clear()
            self._model[batches] = first_model(study, study.question)[1]
        return self._model[batches]

    def _counting(self, planner: Planner) -> Stage | None:
        """For at most about as much again as all the rest has cost."""
        study = Study([planner.archive])
        try:
            model = self._first_model(study)
            model.check_connected()
        except DisconnectedError:  # the analysis says where to sample
            return None
        spent = planner.archive.force_evaluations
        counter = passage_planner(planner, study, model, 2 * spent)
        return counter.within(spent - counter.spent)

    def next_plan(self, planner: Planner) -> Stage | None:
        if not isinstance(self.method.first_pass, OnePass):
            return plan_walks(planner, self.samples, self.budget)
        if stage := self._roaming(planner) or planner.preparation():
            return stage
        if isinstance(self.method, OnePass) and (self.budget or self.precision):
            return plan_adaptive(planner, self.samples, self.budget, self.precision, self.counts)
        assert self.samples is not None
        if stage := planner.up_to(self.samples):
            return stage
        if isinstance(self.method, LocalIteration):
            return plan_iteration(planner, self.method, self.samples, self.iterations, self.budget)
        return self._counting(planner) if self.counts else None
