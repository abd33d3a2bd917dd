"""The header of a file, which says what study it holds and how that is run.

`study.records` has all other kinds of record. A change to either that an older reader would misread
needs a new `FORMAT_VERSION`.
"""

from dataclasses import dataclass, field
from typing import ClassVar

from ..hints import Json
from ..kinetics.labels import Face, is_short_of

FORMAT_VERSION = 5
# The key of the header.
STUDY = "study"


def stored_as(name: str) -> dict[str, str]:
    """Return the metadata for a field that has another name in the file than in the code."""
    return {"json": name}


@dataclass(frozen=True, kw_only=True)
class Description:
    """What two files must share for their samples to be pooled.

    Attributes
    ----------
    milestones
        The levels, anchors and volumes that define the cells, as plain data.
    cvs
        A text that identifies each CV.
    reactant, product
        The labels of each end state's milestones.
    dynamics
        A digest of the system and its integrator.
    kt
        The thermal energy, if the engine states one.
    frame_time, time_unit
        The time between two frames, and its unit; None if the engine has no units.
    method
        The name of the method.
    """

    milestones: Json
    cvs: tuple[str, ...]
    reactant: tuple[str, ...]
    product: tuple[str, ...]
    dynamics: str
    kt: float | None = field(metadata=stored_as("kT"))
    frame_time: float = field(metadata=stored_as("frame time"))
    time_unit: str | None = field(metadata=stored_as("time unit"))
    method: str


@dataclass(frozen=True, kw_only=True)
class Run:
    """What must stay the same, beside the `Description`, for a file to be continued.

    Attributes
    ----------
    seed
        The random seed. The steps of an OPS move scheme have none, and hold a text in its place.
    method
        The method's settings.
    restraint
        A digest of the restraint under which start points are drawn.
    sampling
        The options ``spacing``, ``equilibration`` and ``chains`` of `StartSampling`.
    umbrellas
        The label and the number of snapshots of each umbrella that the user gave.
    by_dynamics
        The option of that name of `StartSampling`.
    candidates
        If the run places the milestones: a text for each CV that the user gave to choose from.
    """

    seed: int | str = ""
    method: Json | None = field(default=None, metadata=stored_as("method settings"))
    restraint: str | None = None
    sampling: tuple[int | None, ...] = field(default=(), metadata=stored_as("start sampling"))
    umbrellas: tuple[tuple[str, int], ...] = ()
    by_dynamics: bool | None = None
    candidates: tuple[str, ...] | None = None


@dataclass(frozen=True, kw_only=True)
class Feature:
    """A candidate for the variable that the CVs miss. A ``period`` of 0 means none."""

    name: str
    residue: int | None = None
    period: float = 0.0

    def __str__(self) -> str:
        return self.name if self.residue is None else f"{self.name} of residue {self.residue}"


@dataclass(frozen=True, kw_only=True)
class Axis:
    """A CV that a survey has chosen, with the centres of the roaming bias along it.

    Attributes
    ----------
    source, which
        The CV: the one with the index ``which`` among those of the ``"states"``, or among the
        user's ``"candidates"``. Otherwise ``source`` names its class, and ``arguments`` build it.
    first, step, count
        The first centre and the spacing, in the CV's own unit, and the number of centres.
    period
        The CV's period, or 0.
    """

    source: str
    which: int = 0
    arguments: Json | None = None
    first: float = 0.0
    step: float = 1.0
    count: int = 0
    period: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Placement:
    """What a survey has found out so far, for a study that was given only its two states.

    Attributes
    ----------
    axes
        The CVs, whose centres form a lattice.
    wall
        -1 or 1 if the first or the last centres of the first CV hold walkers back from an
        absorbing product, and else 0.
    points
        The levels or anchors, a row for each. There are none while the survey goes on.
    ceiling
        The bias flattens the free energy up to this many kT above its minimum.
    heated, heat
        What the survey heated, in words, and the largest factor on its temperature.
    lost_walkers
        The heated walkers that came down in a basin which the bias could not join to the others.
    """

    axes: tuple[Axis, ...]
    wall: int = 0
    points: tuple[tuple[float, ...], ...] = ()
    ceiling: float = 0.0
    heated: str | None = None
    heat: float = 1.0
    lost_walkers: int = 0


@dataclass(frozen=True, kw_only=True)
class Pair:
    """Two molecules whose distance is the first CV, and whose product lies at ``product_radius``.

    Attributes
    ----------
    radii, energies
        Their potential of mean force in kT, without a box, from half that radius to infinity.
    box_curvature
        The periodic images of their charges add this times the squared distance to it.
    open_share
        The effective share of all directions in which the ligand can lie on the product.
    short_range_energy
        The most by which the energy beyond the product departs from that of screened charges.
    is_exact, modelled_energy
        Whether the energies are those of all the system's forces. If not, the part of that on the
        product which comes from a continuum model of the solvent.
    is_restrained
        Whether a wall or funnel of the user's acts near the product.
    """

    product_radius: float
    radii: tuple[float, ...]
    energies: tuple[float, ...]
    box_curvature: float
    open_share: float
    short_range_energy: float
    is_exact: bool
    modelled_energy: float
    is_restrained: bool


@dataclass(frozen=True, kw_only=True)
class Membrane:
    """The first CV is an offset, and the end states' nearest edges lie on either side of its 0."""

    reactant_edge: float
    product_edge: float
    box_length: float | None = None


@dataclass(frozen=True, kw_only=True)
class Record:
    """Anything that a file holds. ``kind`` names its class there, and ``key`` is unique in it."""

    kind: ClassVar[str]
    key: str


@dataclass(frozen=True, kw_only=True)
class Header(Record):
    """The record that describes a file's study and run.

    A survey adds another header whenever it changes the CVs, and a last one with the milestones
    that it has placed. The first identifies the study, and the latest describes it.

    Attributes
    ----------
    backend
        The back end that ran the dynamics, in words.
    cautions
        Doubts about the dynamics, which the analysis repeats as warnings.
    backbone
        The milestones that are sampled from the start. Others join when a leg reaches them.
    initial_cell, initial_values
        The cell and the CVs of the initial snapshot.
    fingerprints
        Marks that tell the steps of one move scheme from another's, since those have no seed.
    roams
        Whether start points come from roaming walkers, which a flattening bias lets travel over
        all cells. Otherwise they come from walkers restrained to one milestone each.
    sides
        For each cell: 0 behind the reactant, 1 behind the product and -1 between them. It is
        stored only if walkers roam or the product is absorbing.
    burn_in
        The first share of the roaming walkers' time, which does not count.
    absorbing
        Whether nothing is run on or beyond the product.
    cv_names
        The CVs' names, for plots.
    states
        The name of each state, with the labels of its milestones.
    owners
        For each cell, the index of the state that it lies behind, or -1.
    is_all_pairs
        Whether the run serves the rates between all pairs of states, and not just its two ends.
    least_width
        The least width of a restraint. Older files have none, and their paths may count visits
        that had no frame.
    keeps_isomers
        The option ``keep_isomers`` of `StartSampling`. Older files do not say.
    coordinates_shape
        The shape of a snapshot's coordinates, with which every state begins.
    walkers_jump
        Whether start points are drawn by Monte Carlo moves that can jump over barriers.
    features
        The candidates for a missing variable, whose values the walkers store.
    placement
        What the survey has found, if the run places the milestones.
    pair, membrane
        What k_on or a permeability needs, if the study is about such a thing.
    """

    kind = STUDY
    key: str = STUDY
    format_version: int = FORMAT_VERSION
    study: Description
    run: Run = Run()
    backend: str
    cautions: tuple[str, ...]
    backbone: tuple[Face, ...] = ()
    initial_cell: int = 0
    initial_values: tuple[float, ...] = ()
    fingerprints: tuple[str, ...] = ()
    roams: bool = False
    sides: tuple[int, ...] = ()
    burn_in: float = 0.0
    absorbing: bool = False
    cv_names: tuple[str, ...] = ()
    states: tuple[tuple[str, tuple[str, ...]], ...] = ()
    owners: tuple[int, ...] = ()
    is_all_pairs: bool = False
    least_width: float | None = None
    keeps_isomers: bool | None = None
    coordinates_shape: tuple[int, ...] = ()
    walkers_jump: bool = False
    features: tuple[Feature, ...] = ()
    placement: Placement | None = None
    pair: Pair | None = None
    membrane: Membrane | None = None

    @property
    def is_surveying(self) -> bool:
        """Whether the milestones are still to be placed; the present ones only stand in."""
        return self.placement is not None and not self.placement.points

    @property
    def biased_cvs(self) -> int:
        """The number of CVs that a roaming bias acts on."""
        return len(self.placement.axes if self.placement else self.study.cvs)

    @property
    def placed_in_words(self) -> str | None:
        """The milestones that the run has placed, as in "12 levels on x"."""
        if self.placement is None or self.is_surveying:
            return None
        n_cvs = len(self.placement.axes)
        kind = "levels" if n_cvs == 1 else "anchors"
        return f"{len(self.placement.points)} {kind} on {' and '.join(self.cv_names[:n_cvs])}"

    @property
    def has_many_ends(self) -> bool:
        """Whether passages end in any of three or more states."""
        return self.is_all_pairs and len(self.states) > 2

    def is_sampled(self, face: Face) -> bool:
        """Tell whether a milestone gets samples: all do but those on or behind an absorber."""
        return not self.absorbing or is_short_of(face, self.study.product, self.sides)

    @property
    def identity(self) -> tuple[Description, Run]:
        """What a run must match to add to this file."""
        return self.study, self.run
