"""What is asked of the data, and the one way to build a model that answers it."""

from dataclasses import dataclass

from ..kinetics.model import Model
from ..kinetics.visits import Visits


@dataclass(frozen=True)
class Question:
    reactant: tuple[str, ...]
    product: tuple[str, ...]
    as_published: bool = False
    subset: tuple[str, ...] | None = None

    def has_ends_of(self, other: "Question") -> bool:
        return (set(self.reactant), set(self.product)) == (set(other.reactant), set(other.product))

    def model(self, visits: Visits, two_step: bool = True, reversible: bool = False) -> Model:
        """The published estimators use neither the previous milestone nor detailed balance."""
        is_default, has_origins = not self.as_published, (visits.previous != visits.milestone).any()
        two_step = bool(two_step and is_default and has_origins)
        return Model(visits, self.reactant, self.product, two_step, reversible and is_default)
