"""The methods, listed once. Each says which legs to run and how to weigh them."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, field
from typing import ClassVar, Protocol

import numpy as np

from ..errors import MilestoningError, check_count
from ..hints import Json
from ..kinetics import weights
from ..kinetics.labels import Face
from ..kinetics.legs import (
    BACKWARD,
    OUTCOME,
    RECROSSED,
    SAMPLE,
    SHOTS,
    Restraint,
    Shots,
    StartPoints,
)


class Dynamics(Protocol):
    """What a method needs of a back end."""

    deterministic: bool

    def reverse(self, states: np.ndarray) -> np.ndarray: ...

    def run_legs(
        self, states: np.ndarray, home: Restraint, max_frames: int, until_recrossing: bool = False
    ) -> tuple[np.ndarray, np.ndarray]: ...


@dataclass(frozen=True)
class Method:
    """How a study spends its trajectories."""

    name: ClassVar[str]
    title: ClassVar[str]
    # Backward legs give equilibrium first hits, and so detailed balance.
    is_reversible: ClassVar[bool] = False

    @property
    def first_pass(self) -> "Method":
        return self

    @property
    def one_pass(self) -> "OnePass":
        """The first pass, where there must be one that shoots."""
        if not isinstance(first := self.first_pass, OnePass):
            raise MilestoningError(f"{self.title} shoots from no milestone: use LPT-M, BI-M or CM")
        return first

    def describe(self) -> Json:
        return {"name": self.name, **asdict(self)}


@dataclass(frozen=True)
class OnePass(Method, ABC):
    """A method that shoots from Boltzmann start points."""

    iterated_flag: ClassVar[str]
    iterated_title: ClassVar[str]
    # What the default estimator changes in the published one.
    improvements: ClassVar[str] = ""
    # Other methods whose legs are among this one's.
    includes: ClassVar[tuple["OnePass", ...]] = ()
    wants_rigid_starts: ClassVar[bool] = False

    @abstractmethod
    def shoot(
        self, backend: Dynamics, points: StartPoints, home: Restraint, max_frames: int
    ) -> tuple[Shots, np.ndarray]:
        """The legs from these points, and the last state of each."""

    @abstractmethod
    def weigh(self, shots: Shots, home: Face, as_published: bool = False) -> weights.Weighted:
        """The visits that these legs stand for."""

    def usable_samples(self, shots: Shots, home: Face) -> np.ndarray:
        """The start points that carry weight, in order."""
        return np.unique(self.weigh(shots, home).sample)


@dataclass(frozen=True)
class Reversible(OnePass):
    """A method whose legs join into equilibrium visits, which can be run on into passages."""

    is_reversible = True

    @abstractmethod
    def segments(self, shots: Shots) -> weights.Segments: ...


def _numbered(legs: np.ndarray, samples: np.ndarray, backward: bool | np.ndarray) -> np.ndarray:
    legs[:, SAMPLE], legs[:, BACKWARD] = samples, backward
    return legs


@dataclass(frozen=True)
class CM(OnePass):
    """Classical milestoning (Faradjian and Elber, 2004): one forward leg from each point.

    Examples
    --------
    >>> ms.MilestoningSimulation(None, network, engine, snapshot, ms.CM()).run(100)
    """

    name, title, iterated_flag, iterated_title = "cm", "CM", "exm", "ExM"

    def weigh(self, shots: Shots, home: Face, as_published: bool = False) -> weights.Weighted:
        return weights.classical(shots, home)

    def shoot(
        self, backend: Dynamics, points: StartPoints, home: Restraint, max_frames: int
    ) -> tuple[Shots, np.ndarray]:
        legs, ends = backend.run_legs(points.states, home._replace(width=np.inf), max_frames)
        return Shots(points.table, _numbered(legs, np.arange(len(legs)), False)), ends


@dataclass(frozen=True)
class LPT(Reversible):
    """Local-passage-time weighted milestoning: a forward and a backward leg from each point.

    Examples
    --------
    >>> ms.MilestoningSimulation(None, network, engine, snapshot, ms.LPT()).run(100)
    """

    name, title, iterated_flag, iterated_title = "lpt", "LPT-M", "lilpt", "LiLPT-M"
    improvements, includes = "residence weights, reversal, two-step", (CM(),)

    def weigh(self, shots: Shots, home: Face, as_published: bool = False) -> weights.Weighted:
        return (weights.lpt_published if as_published else weights.lpt)(shots, home)

    def segments(self, shots: Shots) -> weights.Segments:
        return weights.lpt_segments(shots)

    def shoot(
        self, backend: Dynamics, points: StartPoints, home: Restraint, max_frames: int
    ) -> tuple[Shots, np.ndarray]:
        count = len(points.states)
        both_ways = np.concatenate([points.states, backend.reverse(points.states)])
        legs, ends = backend.run_legs(both_ways, home, max_frames)
        _numbered(legs, np.tile(np.arange(count), 2), np.repeat([False, True], count))
        points.table[:, SHOTS] = 1
        return Shots(points.table, legs), ends


@dataclass(frozen=True)
class BI(Reversible):
    """Bayesian-inference milestoning: backward shots tell how likely a point is a first hit.

    Parameters
    ----------
    shots
        Backward shots from each point. Deterministic dynamics spends one, which is
        directional milestoning (Majek and Elber, 2010).

    Examples
    --------
    >>> ms.MilestoningSimulation(None, network, engine, snapshot, ms.BI(shots=5)).run(100)
    """

    shots: int = 10
    name, title, iterated_flag, iterated_title = "bi", "BI-M", "libi", "LiBI-M"
    improvements, wants_rigid_starts = "flux factor, two-step", True

    def __post_init__(self) -> None:
        object.__setattr__(self, "shots", check_count(self.shots, "shots"))

    def weigh(self, shots: Shots, home: Face, as_published: bool = False) -> weights.Weighted:
        return (weights.bi_published if as_published else weights.bi)(shots, home)

    def segments(self, shots: Shots) -> weights.Segments:
        return weights.bi_segments(shots)

    def shoot(
        self, backend: Dynamics, points: StartPoints, home: Restraint, max_frames: int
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

    Examples
    --------
    >>> method = ms.LocalIteration(ms.LPT(), threshold=0.8)
    >>> ms.MilestoningSimulation(None, network, engine, snapshot, method, 1).run(200, iterations=2)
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

    def describe(self) -> Json:
        return super().describe() | {"base": self.base.describe()}


class ExM(LocalIteration):
    """Exact milestoning (Bello-Rivas and Elber, 2015): CM, then every milestone is iterated.

    Examples
    --------
    >>> exact = ms.MilestoningSimulation(None, network, engine, snapshot, ms.ExM(), seed=1)
    >>> exact.run(200, iterations=2)
    """

    def __init__(self, as_published: bool = False) -> None:
        super().__init__(CM(), None, as_published)


@dataclass(frozen=True)
class LongTrajectories(Method):
    is_cyclic: ClassVar[bool]


@dataclass(frozen=True)
class LongC(LongTrajectories):
    """Brute force with a cyclic boundary: on reaching the product, restart on the reactant.

    Examples
    --------
    >>> ms.MilestoningSimulation(None, network, engine, snapshot, ms.LongC()).run(20)
    """

    name, title, is_cyclic = "long-c", "Long-C", True


@dataclass(frozen=True)
class LongR(LongTrajectories):
    """Brute force at equilibrium: trajectories go to the product and back.

    Examples
    --------
    >>> ms.MilestoningSimulation(None, network, engine, snapshot, ms.LongR()).run(20)
    """

    name, title, is_cyclic = "long-r", "Long-R", False


METHODS: tuple[type[Method], ...] = (CM, LPT, BI, LongC, LongR)
KINDS = {kind.name: kind for kind in METHODS}
_ITERATED = {kind.iterated_flag: kind for kind in METHODS if issubclass(kind, OnePass)}
FLAGS = (*KINDS, *_ITERATED)


def method_from(description: Json) -> Method:
    """The inverse of `Method.describe`."""
    settings: Json = {k: method_from(v) if k == "base" else v for k, v in description.items()}
    return KINDS.get(settings.pop("name"), LocalIteration)(**settings)


def method_of_flag(
    flag: str, threshold: float | None, shots: int | None, as_published: bool
) -> Method:
    """What ``--method`` and its options ask for."""
    kind = KINDS.get(flag) or _ITERATED[flag]
    if threshold is not None and not (flag in _ITERATED and kind.is_reversible):
        raise MilestoningError("--threshold applies only to lilpt and libi")
    if shots is not None and not hasattr(kind, "shots"):
        raise MilestoningError("--shots applies only to bi and libi")
    method = method_from({"name": kind.name} | ({} if shots is None else {"shots": shots}))
    if flag not in _ITERATED:
        return method
    if not kind.is_reversible:  # R means nothing without equilibrium first hits
        return ExM(as_published)
    return LocalIteration(method.one_pass, 0.8 if threshold is None else threshold, as_published)
