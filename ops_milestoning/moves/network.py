"""A set of milestones with its reactant and product, as an OPS network."""

from functools import cached_property

import numpy as np
import openpathsampling as paths

from ..errors import MilestoningError
from ..geometry.milestones import Milestones
from ..geometry.sides import sides_of
from ..geometry.states import bounding_labels
from ..hints import Json
from ..kinetics.labels import (
    Face,
    Labels,
    as_labels,
    check_ends,
    is_short_of,
    label_of,
    parse_label,
)
from .ensembles import StartPointEnsemble


class MilestoningNetwork(paths.TransitionNetwork):
    """The question to answer: from which milestones to which.

    Parameters
    ----------
    milestones
        `LevelMilestones` or `VoronoiMilestones`.
    reactant, product
        A label, a list of labels, or an OPS state volume, which stands for the
        milestones on its edge.
    absorbing
        Whether nothing comes back from beyond the product, as after an unbinding. No trajectory
        is then run out there, and the way back is not known. By default `MilestoningSimulation`
        takes it to be so if the CV parts two molecules that no restraint holds together.
    """

    def __init__(
        self,
        milestones: Milestones,
        reactant: Labels | paths.Volume,
        product: Labels | paths.Volume,
        *,
        absorbing: bool | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(milestones, Milestones):
            raise MilestoningError("milestones must be LevelMilestones or VoronoiMilestones")
        self.milestones = milestones
        self.reactant = self._labels(reactant, "reactant")
        self.product = self._labels(product, "product")
        check_ends(self.reactant, self.product)
        self.absorbing = None if absorbing is None else bool(absorbing)
        self.special_ensembles: dict[str, list[paths.Ensemble]] = {}
        self.transitions: dict[tuple[paths.Volume, paths.Volume], paths.Transition] = {}

    def _labels(self, state: Labels | paths.Volume, role: str) -> tuple[str, ...]:
        if isinstance(state, paths.Volume):
            return tuple(bounding_labels(state, self.milestones))
        faces = map(self.milestones.partition.face, as_labels(state, role))
        return tuple(map(label_of, faces))

    @cached_property
    def sampling_transitions(self) -> list[paths.Transition]:
        """One transition, with the start points' ensemble of each milestone on the route."""
        transition = paths.Transition(*map(self._cells, (self.reactant, self.product)))
        faces = self.milestones.backbone(self.end_faces[0], self.end_faces)
        if self.absorbing:
            faces = [f for f in faces if is_short_of(f, self.product, self.sides)]
        transition.ensembles = [StartPointEnsemble(self.milestones, label_of(f)) for f in faces]
        return [transition]

    def _cells(self, labels: tuple[str, ...]) -> paths.Volume:
        cells = sorted({cell for label in labels for cell in parse_label(label)})
        return paths.join_volumes([self.milestones.cell(cell) for cell in cells])

    @property
    def end_faces(self) -> list[Face]:
        return [parse_label(label) for label in (*self.reactant, *self.product)]

    @cached_property
    def sides(self) -> np.ndarray:
        """For each cell: 0 behind the reactant, 1 behind the product, and -1 between them."""
        split, faces = len(self.reactant), self.end_faces
        return sides_of(self.milestones.partition, faces[:split], faces[split:])

    def to_dict(self) -> Json:
        ends = {"reactant": list(self.reactant), "product": list(self.product)}
        chosen = {} if self.absorbing is None else {"absorbing": self.absorbing}
        return {"milestones": self.milestones, **ends, **chosen}
