"""A set of milestones with its states, as an OPS network."""

import json
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
import openpathsampling as paths

from ..errors import MilestoningError
from ..geometry.identity import cv_identity
from ..geometry.milestones import Milestones
from ..geometry.networks import lay_out
from ..geometry.sides import owners_of, sides_of
from ..geometry.states import Ends
from ..hints import CV, Json
from ..kinetics.labels import Face, is_short_of, label_of, parse_label
from ..storage.sources import StudySource, open_study
from ..study.header import Placement
from .ensembles import StartPointEnsemble
from .interfaces import interfaces_of
from .placed import TwoStates


def _of_tps_network(given: object, *ends: object) -> TwoStates | None:
    """Return the two states of a TPS network that was given alone, if milestones can be placed."""
    if not isinstance(given, paths.TPSNetwork) or any(end is not None for end in ends):
        return None
    if len(given.transitions) != 1:
        return None
    two_states = TwoStates.checked(*next(iter(given.transitions)))
    return two_states if two_states.has_ranges else None


class MilestoningNetwork(paths.TransitionNetwork):
    """The question to answer: from which states or milestones to which.

    Parameters
    ----------
    milestones
        `LevelMilestones` or `VoronoiMilestones`; any OPS volumes and interface sets, as for
        `VolumeMilestones`; or a TIS, MISTIS, MSTIS or TPS network, which also brings its states.
        A TPS network of two states has no interfaces, and means the same as `between`.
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
        takes it to be so if the CV separates two molecules that no restraint holds together.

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
        self.milestones = layout.milestones
        self.reactant = layout.reactant
        self.product = layout.product
        self.states = layout.states
        self.is_all_pairs = layout.is_all_pairs
        if absorbing and self.is_all_pairs:
            raise MilestoningError("only a product can be absorbing: give a reactant and a product")
        self.absorbing = None if absorbing is None else bool(absorbing)
        self._two_states = _of_tps_network(milestones, reactant, product, states)
        self.special_ensembles: dict[str, list[paths.Ensemble]] = {}
        self.transitions: dict[tuple[paths.Volume, paths.Volume], paths.Transition] = {}

    @classmethod
    def between(
        cls,
        reactant: paths.Volume,
        product: paths.Volume,
        cvs: Sequence[CV] | None = None,
        *,
        absorbing: bool | None = None,
    ) -> "MilestoningNetwork":
        """Ask for the rate between two states, and let the run place the milestones.

        The run begins with a survey, which biases one of the states' CVs, heats some walkers to
        find other routes, and adds up to two CVs for slow motions that the first one misses.

        Parameters
        ----------
        reactant, product
            OPS volumes that are made of ranges of CVs, such as ``CVDefinedVolume``.
        cvs
            The CVs to choose from. By default they are a toy model's coordinates, or a solute's
            dihedrals and a ligand's distances from its host.
        absorbing
            As for the class itself.

        Returns
        -------
        MilestoningNetwork
            For `MilestoningSimulation`. After a run, `placed_in` gives its milestones.

        Examples
        --------
        >>> left, right = paths.CVDefinedVolume(x, -9, -0.8), paths.CVDefinedVolume(x, 0.8, 9)
        >>> asked = ms.MilestoningNetwork.between(left, right)
        >>> study = ms.MilestoningSimulation(None, asked, engine, snapshot, seed=1, workers=1)
        >>> study.run(budget=1e6)
        >>> len(asked.placed_in(study).milestones.labels) > 5
        True
        """
        two_states = TwoStates.checked(reactant, product, cvs)
        if not two_states.has_ranges:
            raise MilestoningError(
                f"the product {product.name!r} is not made of ranges of CVs, so no bias can lead "
                "walkers there: define it with CVDefinedVolume, or give milestones of your own"
            )
        network = cls([], reactant, product, absorbing=absorbing)
        network._two_states = two_states
        return network

    def _laid_out(self, placement: Placement) -> "MilestoningNetwork":
        """Return the ordinary network with a placement's milestones, or with its stand-ins."""
        asked = self._two_states
        assert asked is not None
        milestones = asked.milestones(placement)
        # In a list, milestones leave the states their own edges.
        are_levels = len(placement.axes) == 1 and bool(placement.points)
        given = milestones if are_levels else [milestones]
        absorbing = True if placement.wall else self.absorbing
        return MilestoningNetwork(given, asked.reactant, asked.product, absorbing=absorbing)

    def placed_in(self, source: StudySource) -> "MilestoningNetwork":
        """Return this network with the milestones that a run has placed between its two states.

        Parameters
        ----------
        source
            The simulation, or its file or storage.

        Returns
        -------
        MilestoningNetwork
            An ordinary network, for another study, a move scheme or `interfaces`.
        """
        with open_study(source) as study:
            study.check_placed()
            header = study.archives[0].header
            name = study.archives[0].name
        if self._two_states is None or header.placement is None:
            raise MilestoningError(
                "only a network from MilestoningNetwork.between has placed milestones, and only in "
                "a study that was run with it"
            )
        if header.run.candidates == self._two_states.identity:
            network = self._laid_out(header.placement)
            milestones = network.milestones
            described = json.loads(json.dumps(milestones.partition.describe()))
            has_same_cvs = tuple(map(cv_identity, milestones.cvs)) == header.study.cvs
            if has_same_cvs and described == json.loads(json.dumps(header.study.milestones)):
                return network
        raise MilestoningError(f"{name} was run with other states or cvs than this network has")

    def interfaces(self) -> paths.InterfaceSet:
        """Return nested volumes around the reactant that end on milestones, for TIS.

        Returns
        -------
        paths.InterfaceSet
            A ``VolumeInterfaceSet`` for levels on a line. Otherwise the volumes are unions of
            cells, each one layer larger than the last.
        """
        return interfaces_of(self.milestones, self.sides)

    @cached_property
    def sampling_transitions(self) -> list[paths.Transition]:
        """OPS's list of transitions: here one, with a `StartPointEnsemble` for each milestone."""
        transition = paths.Transition(self._cells_of(self.reactant), self._cells_of(self.product))
        faces = self.milestones.backbone(self.end_faces[0], self.end_faces)
        if self.absorbing:
            faces = [face for face in faces if is_short_of(face, self.product, self.sides)]
        transition.ensembles = [
            StartPointEnsemble(self.milestones, label_of(face)) for face in faces
        ]
        return [transition]

    def _cells_of(self, labels: tuple[str, ...]) -> paths.Volume:
        """Join the cells on both sides of these milestones, since OPS wants a state as a volume."""
        cells = sorted({cell for label in labels for cell in parse_label(label)})
        return paths.join_volumes([self.milestones.cell(cell) for cell in cells])

    @property
    def end_faces(self) -> list[Face]:
        """The milestones of the end states as pairs of cells, the reactant's first."""
        return [parse_label(label) for label in (*self.reactant, *self.product)]

    @cached_property
    def sides(self) -> np.ndarray:
        """For each cell: 0 behind the reactant, 1 behind the product, and -1 between them."""
        reactant = list(map(parse_label, self.reactant))
        product = list(map(parse_label, self.product))
        return sides_of(self.milestones.partition, reactant, product)

    @cached_property
    def owners(self) -> np.ndarray:
        """For each cell: the number of the state that it lies behind, or -1."""
        faces = [list(map(parse_label, labels)) for labels in self.states.values()]
        return owners_of(self.milestones.partition, faces)

    def to_dict(self) -> Json:
        if self._two_states is not None:
            reactant, product, cvs, _ = self._two_states
            ends = {"reactant": reactant, "product": product, "absorbing": self.absorbing}
            return {"between": ends | {"cvs": None if cvs is None else list(cvs)}}
        stored: Json = {
            "milestones": self.milestones,
            "reactant": list(self.reactant),
            "product": list(self.product),
        }
        if self.absorbing is not None:
            stored["absorbing"] = self.absorbing
        stored["named"] = json.dumps([list(self.states.items()), self.is_all_pairs])
        return stored

    @classmethod
    def from_dict(cls, dct: Json) -> "MilestoningNetwork":
        if "between" in dct:
            return cls.between(**dct["between"])
        network = cls(**{key: value for key, value in dct.items() if key != "named"})
        if "named" in dct:  # older files do not name their states
            states, network.is_all_pairs = json.loads(dct["named"])
            network.states = {name: tuple(labels) for name, labels in states}
        return network
