"""What a run is asked to reach, and which planner gets it there."""

from dataclasses import dataclass

from ..errors import MilestoningError, check_count
from ..geometry.units import check_positive
from ..study.methods import LocalIteration, Method, OnePass
from .allocation import plan_adaptive
from .iteration import plan_iteration
from .long_planning import plan_walks
from .planning import Planner, Stage


@dataclass(frozen=True)
class Goal:
    method: Method
    samples: int | None
    iterations: int | None
    budget: float | None
    precision: float | None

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

    def next_plan(self, planner: Planner) -> Stage | None:
        if isinstance(self.method, LocalIteration):
            assert self.samples is not None
            return planner.up_to(self.samples) or plan_iteration(
                planner, self.method, self.samples, self.iterations, self.budget
            )
        if not isinstance(self.method, OnePass):
            return plan_walks(planner, self.samples, self.budget)
        if self.budget or self.precision:
            return plan_adaptive(planner, self.samples, self.budget, self.precision)
        assert self.samples is not None
        return planner.up_to(self.samples)
