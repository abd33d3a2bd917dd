"""The plain data that every view draws from."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from ..hints import Json

if TYPE_CHECKING:
    import numpy as np

LOW_R = 0.8
STEADY_STATE, EQUILIBRIUM_START = "steady state", "equilibrium start"
DEFINITIONS = {
    STEADY_STATE: "the time spent having last been on the reactant, per arrival on the product",
    EQUILIBRIUM_START: "the mean time to the product from equilibrium points on the reactant",
}
Interval = tuple[float, float]
# For each milestone's label, its row as in the JSON.
Rows = Mapping[str, Json]


class Value(NamedTuple):
    """An estimate with its 95 % interval; None where the data do not determine it."""

    value: float | None
    interval: Interval | None


class Finding(NamedTuple):
    """What was seen and what to do next. A warning says that the number may be wrong."""

    topic: str
    text: str
    advice: str
    is_warning: bool = True

    def __str__(self) -> str:
        return f"{self.text} What to do: {self.advice[0].lower()}{self.advice[1:]}"


class Counted(NamedTuple):
    """Segments run on to the end states, the passages among them, and counted over two-step."""

    shots: int
    passages: int
    correction: float | None
    correction_interval: Interval | None


class Source(NamedTuple):
    """What was read from one of a user's files: a series' frames, or a table's rows."""

    file: str
    columns: list[str]
    rows: int
    time_step: float | None
    time_unit: str | None


class Overview(NamedTuple):
    """All of a result but its table of milestones, which takes longer to make."""

    reactant: Sequence[str]
    product: Sequence[str]
    mfpt: Value
    rate: Value
    reverse_mfpt: Value
    time_unit: str | None
    estimator: str
    comparisons: Mapping[str, Value]
    iterations: Sequence[Json]
    force_evaluations: int | None
    diagnostics: Sequence[Finding]
    definition: str
    counted: Counted | None
    round_trips: int | None
    is_absorbing: bool
    state_rates: Mapping[tuple[str, str], Value]
    walkers: int
    transitions: int | None
    read: Sequence[Source]


class Scene(NamedTuple):
    """A study in the space of its first one or two CVs, in their own units.

    ``weights`` make the sampled ``points`` a Boltzmann distribution. ``grid`` holds the cell of
    each pixel of the ``extent``, if there are no further CVs. ``places`` are the milestones'.
    """

    names: Sequence[str]
    periods: "np.ndarray"
    extent: "np.ndarray"
    points: "np.ndarray"
    cells: "np.ndarray"
    weights: "np.ndarray"
    grid: "np.ndarray | None"
    places: "Mapping[str, np.ndarray]"
    tracks: Sequence[Sequence[str]]


class History(NamedTuple):
    """Rows of cost, MFPT and the ends of its interval; ``cost`` says what the first counts."""

    cost: str
    rows: Sequence[Sequence[float]]
