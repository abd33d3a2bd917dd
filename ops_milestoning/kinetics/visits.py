"""The one table that everything produces and analysis reads."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..errors import MilestoningError
from .labels import label_of, listing, natural_order
from .resampling import Draws
from .weights import face_from_code

_MILESTONE_COLUMNS = ("previous", "milestone", "next")


@dataclass(frozen=True, eq=False)
class Visits:
    """A row for each visit to a milestone, or for several equal ones.

    Attributes
    ----------
    previous, milestone, next
        Positions in ``labels``. ``previous == milestone`` says that the origin is not
        known, and ``next == milestone`` that the trajectory is unfinished.
    count
        The trajectories that a row stands for; 0 if another row already counts them.
    stratum, walker, sample
        Where, with which walker and as which of its draws a row's randomness began. Rows that
        share all three are resampled together; neighbours in ``sample`` may be correlated.
    injected
        Marks the first visits of passages from the reactant, where the data tell them apart.
    spread
        The variance of the lifetimes that a row stands for.
    """

    labels: tuple[str, ...]
    previous: np.ndarray
    milestone: np.ndarray
    next: np.ndarray
    lifetime: np.ndarray
    weight: np.ndarray
    count: np.ndarray
    stratum: np.ndarray
    walker: np.ndarray
    sample: np.ndarray
    injected: np.ndarray
    spread: np.ndarray

    @classmethod
    def build(cls, names: Sequence[str], **columns: np.ndarray) -> "Visits":
        """Milestones as positions in ``names``, in any order. Other columns have defaults."""
        size = len(columns["milestone"])
        labels = tuple(sorted(names, key=natural_order))
        position = {label: index for index, label in enumerate(labels)}
        renumber = np.array([position[name] for name in names], np.int32)
        columns.setdefault("previous", columns["milestone"])
        columns |= {name: renumber[columns[name]] for name in _MILESTONE_COLUMNS}
        defaults = {
            "weight": np.ones(size),
            "count": np.ones(size, np.int64),
            "stratum": columns["milestone"],
            "walker": np.zeros(size, np.int64),
            "sample": np.arange(size),
            "injected": np.zeros(size, bool),
            "spread": np.zeros(size, np.float32),
        }
        return cls(labels, **(defaults | columns))

    @classmethod
    def from_codes(cls, **columns: np.ndarray) -> "Visits":
        """Milestones as the codes of `weights.face_code`."""
        codes = np.unique(np.concatenate([np.unique(columns[c]) for c in _MILESTONE_COLUMNS]))
        columns |= {name: np.searchsorted(codes, columns[name]) for name in _MILESTONE_COLUMNS}
        return cls.build([label_of(face_from_code(code)) for code in codes], **columns)

    def __len__(self) -> int:
        return len(self.milestone)

    @property
    def draws(self) -> Draws:
        return Draws(self.stratum, self.walker, self.sample)

    def _columns(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)[1:]}

    def take(self, rows: np.ndarray) -> "Visits":
        return Visits(self.labels, **{name: data[rows] for name, data in self._columns().items()})

    def including(self, labels: Iterable[str]) -> "Visits":
        """The same rows, with more milestones known."""
        extra = [label for label in dict.fromkeys(labels) if label not in self.labels]
        return Visits.build([*self.labels, *extra], **self._columns()) if extra else self

    def mask(self, labels: Iterable[str], role: str = "milestone") -> np.ndarray:
        if unknown := set(labels) - set(self.labels):
            raise MilestoningError(
                f"unknown {role} {listing(unknown)}: the data hold {listing(self.labels)}"
            )
        return np.isin(self.labels, list(labels))

    def per_milestone(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.milestone, values, len(self.labels))

    def without_dead_ends(self, product: np.ndarray) -> tuple[np.ndarray, dict[str, int]]:
        """The rows that lead to the product or to data, and how many others ended where."""
        keep, lost = np.ones(len(self), bool), np.zeros(len(self.labels), np.int64)
        finished = self.next != self.milestone
        while True:
            alive = product | (self.per_milestone(keep & finished & ~self.injected) > 0)
            dropped = keep & ~alive[self.next] & (finished | ~self.injected)
            if not dropped.any():
                return keep, {self.labels[i]: int(lost[i]) for i in np.flatnonzero(lost)}
            np.add.at(lost, self.next[dropped], np.maximum(self.count[dropped], 1))
            keep &= ~dropped


def join_visits(parts: Sequence[Visits]) -> Visits:
    if len(parts) == 1:
        return parts[0]
    labels = [label for part in parts for label in part.labels]
    tables = [part.including(labels) for part in parts]
    columns = [table._columns() for table in tables]
    return Visits(
        tables[0].labels,
        **{name: np.concatenate([c[name] for c in columns]) for name in columns[0]},
    )
