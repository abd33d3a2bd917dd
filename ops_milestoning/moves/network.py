"""A set of milestones with its states, as an OPS network."""

import json
from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
import openpathsampling as paths

from ..errors import MilestoningError
from ..geometry.milestones import Milestones
from ..geometry.networks import lay_out
from ..geometry.sides import owners_of, sides_of
from ..geometry.states import Ends
from ..hints import Json
from ..kinetics.labels import Face, is_short_of, label_of, parse_label
from .ensembles import StartPointEnsemble


class MilestoningNetwork(paths.TransitionNetwork):
    """The question to answer: from which states or milestones to which.

    Parameters
    ----------
    milestones
        `LevelMilestones` or `VoronoiMilestones`; any OPS volumes and interface sets, as for
        `VolumeMilestones`; or a TIS, MISTIS, MSTIS or TPS network, which also brings its states.
    reactant, product
        A label, an OPS state volume, or a list of them. The edge of a state becomes a milestone,
        if it is none yet.
    states
        In place of reactant and product: states with a rate between each two, as a list of volumes
        or a dictionary from names to volumes or labels. The MFPT is then from the first to any
        other.
    absorbing
        Whether nothing comes back from beyond the product, as after an unbinding. No trajectory
        is then run out there, and the way back is not known. By default `MilestoningSimulation`
        takes it to be so if the CV parts two molecules that no restraint holds together.

    Examples
    --------
    >>> left, right = paths.CVDefinedVolume(x, -9, -0.8), paths.CVDefinedVolume(x, 0.8, 9)
    >>> ms.MilestoningNetwork(milestones, left, right).product
    ('4_5',)
    """

    def __init__(
        self,
        milestones: "Milestones | Iterable[object] | paths.TransitionNetwork",
        reactant: "Ends | None" = None,
        product: "Ends | None" = None,
        *,
        states: "Iterable[paths.Volume] | Mapping[str, Ends] | None" = None,
        absorbing: bool | None = None,
    ) -> None:
        super().__init__()
        layout = lay_out(milestones, reactant, product, states)
        self.milestones, self.reactant, self.product, self.states, self.is_all_pairs = layout
        if absorbing and self.is_all_pairs:
            raise MilestoningError("only a product can be absorbing: give a reactant and a product")
        self.absorbing = None if absorbing is None else bool(absorbing)
        self.special_ensembles: dict[str, list[paths.Ensemble]] = {}
        self.transitions: dict[tuple[paths.Volume, paths.Volume], paths.Transition] = {}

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

    @cached_property
    def owners(self) -> np.ndarray:
        """For each cell: the number of the state that it lies behind, or -1."""
        faces = [list(map(parse_label, labels)) for labels in self.states.values()]
        return owners_of(self.milestones.partition, faces)

    def to_dict(self) -> Json:
        ends = {"reactant": list(self.reactant), "product": list(self.product)}
        chosen = {} if self.absorbing is None else {"absorbing": self.absorbing}
        named = json.dumps([list(self.states.items()), self.is_all_pairs])
        return {"milestones": self.milestones, **ends, **chosen, "named": named}

    @classmethod
    def from_dict(cls, dct: Json) -> "MilestoningNetwork":
        network = cls(**{key: value for key, value in dct.items() if key != "named"})
        if "named" in dct:
            states, network.is_all_pairs = json.loads(dct["named"])
            network.states = {name: tuple(labels) for name, labels in states}
        return network
