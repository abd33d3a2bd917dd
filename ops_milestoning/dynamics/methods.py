"""The methods: small objects that say which legs to run. `kinetics.weights` weighs them."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar

import numpy as np

from ..errors import MilestoningError
from ..kinetics.legs import BACKWARD, OUTCOME, RECROSSED, SAMPLE, SHOTS, Shots
from .backend import Backend
from .leg import Restraint
from .sampling import StartPoints
from .settings import check_count


@dataclass(frozen=True)
class Method(ABC):
    """How a study spends its trajectories."""

    name: ClassVar[str]
    needs_reversal: ClassVar[bool] = False

    @property
    def first_pass(self) -> "Method":
        return self

    def describe(self) -> dict[str, Any]:
        return {"name": self.name, **asdict(self)}


@dataclass(frozen=True)
class OnePass(Method):
    """A method that shoots from Boltzmann start points."""

    wants_rigid_starts: ClassVar[bool] = False

    @abstractmethod
    def shoot(
        self, backend: Backend, points: StartPoints, home: Restraint, max_frames: int
    ) -> tuple[Shots, np.ndarray]:
        """The legs from these points, and the last state of each."""


def _numbered(legs: np.ndarray, samples: np.ndarray, backward: bool | np.ndarray) -> np.ndarray:
    legs[:, SAMPLE], legs[:, BACKWARD] = samples, backward
    return legs


@dataclass(frozen=True)
class CM(OnePass):
    """Classical milestoning (Faradjian and Elber, 2004): one forward leg from each point."""

    name = "cm"

    def shoot(
        self, backend: Backend, points: StartPoints, home: Restraint, max_frames: int
    ) -> tuple[Shots, np.ndarray]:
        legs, ends = backend.run_legs(points.states, home._replace(width=np.inf), max_frames)
        return Shots(points.table, _numbered(legs, np.arange(len(legs)), False)), ends


@dataclass(frozen=True)
class LPT(OnePass):
    """Local-passage-time weighted milestoning: a forward and a backward leg from each point."""

    name = "lpt"
    needs_reversal = True

    def shoot(
        self, backend: Backend, points: StartPoints, home: Restraint, max_frames: int
    ) -> tuple[Shots, np.ndarray]:
        count = len(points.states)
        both_ways = np.concatenate([points.states, backend.reverse(points.states)])
        legs, ends = backend.run_legs(both_ways, home, max_frames)
        _numbered(legs, np.tile(np.arange(count), 2), np.repeat([False, True], count))
        points.table[:, SHOTS] = 1
        return Shots(points.table, legs), ends


@dataclass(frozen=True)
class BI(OnePass):
    """Bayesian-inference milestoning: backward shots tell how likely a point is a first hit.

    Parameters
    ----------
    shots
        Backward shots from each point. Deterministic dynamics spends one, which is
        directional milestoning (Majek and Elber, 2010).
    """

    shots: int = 10
    name = "bi"
    needs_reversal = True
    wants_rigid_starts = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "shots", check_count(self.shots, "shots"))

    def shoot(
        self, backend: Backend, points: StartPoints, home: Restraint, max_frames: int
    ) -> tuple[Shots, np.ndarray]:
        shots = 1 if backend.deterministic else self.shots
        samples = np.repeat(np.arange(len(points.states)), shots)
        reversed_states = backend.reverse(points.states)[samples]
        backward, behind = backend.run_legs(reversed_states, home, max_frames, True)
        kept = backward[:, OUTCOME] != RECROSSED
        backward = _numbered(backward, samples, True)[kept]
        first_hits = np.unique(backward[:, SAMPLE]).astype(int)
        forward, ends = backend.run_legs(points.states[first_hits], home, max_frames)
        points.table[:, SHOTS] = shots
        legs = np.concatenate([_numbered(forward, first_hits, False), backward])
        return Shots(points.table, legs), np.concatenate([ends, behind[kept]])


@dataclass(frozen=True)
class LocalIteration(Method):
    """Restart from hitting points where too little of the flux comes from the reactant.

    Parameters
    ----------
    base
        The first pass: ``LPT()`` for LiLPT-M, ``BI()`` for LiBI-M.
    threshold
        Milestones whose R is below this are iterated; 1 or None iterates them all.
    as_published
        Resample with the paper's weights and one-step flux, not with the default estimator's.
    """

    base: OnePass = field(default_factory=LPT)
    threshold: float | None = 0.8
    as_published: bool = False
    name = "iteration"

    def __post_init__(self) -> None:
        if not isinstance(self.base, OnePass):
            raise MilestoningError("the base of an iteration must be CM(), LPT() or BI()")
        if self.threshold is not None and not 0 < self.threshold <= 1:
            raise MilestoningError(f"the threshold must lie in (0, 1], not {self.threshold}")

    @property
    def first_pass(self) -> OnePass:
        return self.base

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"base": self.base.describe()}


class ExM(LocalIteration):
    """Exact milestoning (Bello-Rivas and Elber, 2015): CM, then every milestone is iterated."""

    def __init__(self, as_published: bool = False) -> None:
        super().__init__(CM(), None, as_published)


@dataclass(frozen=True)
class LongC(Method):
    """Brute force with a cyclic boundary: on reaching the product, restart on the reactant."""

    name = "long-c"
    is_cyclic: ClassVar[bool] = True


@dataclass(frozen=True)
class LongR(Method):
    """Brute force at equilibrium: trajectories go to the product and back."""

    name = "long-r"
    is_cyclic: ClassVar[bool] = False


def method_from(description: dict[str, Any]) -> Any:
    """The inverse of `Method.describe`."""
    kinds = {kind.name: kind for kind in (CM, LPT, BI, LocalIteration, LongC, LongR)}
    settings = {
        key: method_from(value) if key == "base" else value for key, value in description.items()
    }
    return kinds[settings.pop("name")](**settings)
