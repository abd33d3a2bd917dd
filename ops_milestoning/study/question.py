"""What is asked of the data, and the one way to build a model that answers it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ..kinetics.model import Model
from ..kinetics.visits import Visits

States = Mapping[str, tuple[str, ...]]


@dataclass(frozen=True)
class Question:
    reactant: tuple[str, ...]
    product: tuple[str, ...]
    as_published: bool = False
    subset: tuple[str, ...] | None = None

    def has_ends_of(self, other: "Question") -> bool:
        return (set(self.reactant), set(self.product)) == (set(other.reactant), set(other.product))

    def out_of(self, name: str, states: States) -> "Question":
        """From one state to any other."""
        others = tuple(label for other, own in states.items() if other != name for label in own)
        return replace(self, reactant=states[name], product=others)

    def divides(self, states: States) -> bool:
        """Whether reactant and product are these states, each wholly in one of the two."""
        sides = set(self.reactant), set(self.product)
        is_whole = all(any(side >= set(own) for side in sides) for own in states.values())
        return is_whole and set().union(*states.values()) == sides[0] | sides[1]

    def model(self, visits: Visits, two_step: bool = True, reversible: bool = False) -> Model:
        """The published estimators use neither the previous milestone nor detailed balance."""
        is_default, has_origins = not self.as_published, (visits.previous != visits.milestone).any()
        two_step = bool(two_step and is_default and has_origins)
        return Model(visits, self.reactant, self.product, two_step, reversible and is_default)
