"""Every kind of record that a file holds after its header; docs/files.md lists their arrays.

A task is stored twice: in its plan before it runs, and under its own key, with its results, after.
A finished task is called a batch. A *face* is a milestone, given as its pair of cells.
"""

from dataclasses import dataclass, field

from ..kinetics.labels import Face
from ..kinetics.legs import Restraint
from .header import Header, Record, stored_as

# The array in which a walker hands on its state, with its sampler's tuning as the last column.
CARRIED = "chain"
# The key of a task that resumes a paused batch is that batch's first key, this mark and a number.
RESUMED = "+"
# A paused batch is analysed if at most this share of its trajectories wait. A few are then long
# ones, whose time must count. If many wait, those that have ended are only the short ones.
MOST_PAUSED = 0.25
# A receptor's lining is distorted beyond this RMSD, in nm. It is the usual limit for "the same
# structure", and about twice what heat does to the backbone around a site.
DISTORTED = 0.2
# The walker number of a user's own snapshots: the highest of 14 bits, which no real walker has.
_GIVEN_WALKER = 0x3FFF


@dataclass(frozen=True, kw_only=True)
class Given(Record):
    """The ``count`` umbrella-sampling snapshots that a user gave for one milestone."""

    kind = "given"
    face: Face
    count: int


@dataclass(frozen=True, kw_only=True)
class Probe(Record):
    """A few states from these ``faces``, with the CVs that the user's Python code gave for them.

    A continued run repeats the calculation, to notice if that code has changed. If the probe
    ``has_responses``, it also holds what the engine made of the states.
    """

    kind = "probe"
    faces: tuple[Face, ...]
    has_responses: bool = False


@dataclass(frozen=True, kw_only=True)
class Task(Record):
    """A unit of work on one milestone and, once it has run, its results.

    Attributes
    ----------
    face, restraint
        The milestone, and the restraint that holds start points near it.
    plan
        The key of the plan that lists the task.
    source, arrays, rows
        The input: this range of rows of these arrays of the record ``source``. Without a source,
        the rows are those of the plan's table of stored states.
    walker, index
        The number of the task's first walker, and the task's place in that walker's sequence.
    fresh, equilibration
        Whether the walker is new, and for how long it then equilibrates. A new walker is first
        steered to the milestone, and its first points are discarded.
    size
        The samples that are wanted; for roaming, the number of walkers.
    expected_cost, allowance
        The force evaluations that the task should take, and the most that it may; None is no limit.
    resumes
        The key of the paused batch that this one continues, and so replaces.
    failed_tries
        In the ``retry`` of a `Fault`, how often the task has failed. It selects other noise.
    usable
        The samples that were obtained. This field and those below are results.
    cost, start_cost
        All its force evaluations, and those for start points. Both leave out the batch it resumes.
    paused_share, paused_arrays
        The share of the trajectories that the allowance stopped, and the arrays that resume them.
    is_empty
        Whether the allowance ran out before the first start point, so that there are no data.
    """

    face: Face
    restraint: Restraint = Restraint(0, 1, 1.0)  # noqa: RUF009 - a tuple
    plan: str = ""
    source: str | None = None
    arrays: tuple[str, ...] = ()
    rows: tuple[int, int] | None = None
    walker: int = field(default=0, metadata=stored_as("chain"))
    index: int = 0
    fresh: bool = False
    equilibration: int = 0
    size: int = 0
    expected_cost: int = 0
    allowance: int | None = None
    resumes: str | None = None
    failed_tries: int | None = None
    usable: int = 0
    cost: int = 0
    start_cost: int = 0
    paused_share: float = 0.0
    paused_arrays: tuple[str, ...] = ()
    is_empty: bool = False

    @property
    def first_key(self) -> str:
        """The key under which this batch was first planned, before any pause."""
        return self.key.partition(RESUMED)[0]

    @property
    def is_paused(self) -> bool:
        """Whether some trajectories wait for the run to be continued."""
        return self.paused_share > 0

    @property
    def has_data(self) -> bool:
        """Whether enough of the batch is done for it to be analysed."""
        return not self.is_empty and self.paused_share <= MOST_PAUSED


@dataclass(frozen=True, kw_only=True)
class Seed(Task):
    """The task of finding a first state on a milestone, from which its walkers start.

    Attributes
    ----------
    is_from_steered_md
        Whether the state is a frame of the user's steered MD.
    relaxation
        The most spacings for which the state relaxes after our own steering.
    distortion
        The RMSD of the receptor's lining from the initial structure, in nm, if there is a receptor.
    """

    kind = "seed"
    is_from_steered_md: bool | None = None
    relaxation: int | None = None
    distortion: float | None = None


@dataclass(frozen=True, kw_only=True)
class Legs(Task):
    """A task that runs legs from one milestone to its neighbours.

    Attributes
    ----------
    drawn
        The start points that were drawn, usable or not.
    drawn_with
        The settings under which they were drawn. Weights are comparable where these are equal.
    arrivals, behind
        For each milestone that forward or backward legs reached: its two cells, and the row of a
        stored state there.
    flipped
        For each bond or chiral centre that flipped, the share of the trajectories that have it so.
    """

    drawn: int = 0
    drawn_with: tuple[float, ...] = ()
    arrivals: tuple[tuple[int, int, int], ...] = ()
    behind: tuple[tuple[int, int, int], ...] = ()
    flipped: dict[str, float] = field(default_factory=dict)

    def paused_legs(self, legs: int) -> int:
        """Return how many of the batch's legs wait to be resumed, given their total number."""
        return round(self.paused_share * legs) if "paused_legs" in self.paused_arrays else 0


@dataclass(frozen=True, kw_only=True)
class Shooting(Legs):
    """A task that runs legs from equilibrium start points.

    Attributes
    ----------
    from_roaming
        Whether the start points are frames of roaming walkers, and not of a restrained one.
    may_be_rigid
        Whether they may be constrained to lie exactly on the milestone, if the method wants that.
    effort
        A factor on the spacing between a restrained walker's points.
    setup_cost
        The force evaluations that went into steering and equilibrating the walker.
    was_stopped
        Whether the allowance ended the drawing of start points early.
    """

    from_roaming: bool = False
    may_be_rigid: bool = True
    effort: float = 1.0
    setup_cost: int = 0
    was_stopped: bool = False


@dataclass(frozen=True, kw_only=True)
class FirstPass(Shooting):
    """A task whose legs make the table of visits, before any iteration.

    Attributes
    ----------
    keeps_hits
        Whether every forward leg's last state is stored. If not, the batch stores one state for
        each new milestone that any leg reached, and lists it in ``behind``.
    known
        The milestones that are not new in that sense.
    """

    keeps_hits: bool = True
    known: tuple[Face, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Passages(Shooting):
    """A task that extends ``size`` segments both ways to the end states, to count passages.

    Attributes
    ----------
    is_in_first_pass
        Whether the segments are also those of the first pass, as in an OPS move scheme.
    has_tracks
        Whether the batch has the array ``tracks``, which holds a few passages for plots.
    limit
        The most frames of one half. Before format 5, a half that reached it was stopped for good.
    cut_short
        The halves that have not reached a state.
    cores
        The milestones of intermediates, at which paths stop too.
    tests_cores
        Whether some passages are run on after reaching a core, for the array ``arrivals``.
    flies_from
        The product's milestones, if arrivals there are run on for the array ``flights``.
    wall, splits
        The walkers' wall, if they have one. Paths stop there too, and those from the reactant are
        then split by these factors at each further level, for the array ``onward``.
    """

    kind = "passages"
    is_in_first_pass: bool = False
    has_tracks: bool = False
    limit: int = 0
    cut_short: int = 0
    cores: tuple[Face, ...] = ()
    tests_cores: bool = False
    flies_from: tuple[Face, ...] | None = None
    wall: Face | None = None
    splits: tuple[float, ...] | None = None

    @property
    def has_data(self) -> bool:
        """Whether all segments have ended. Paused halves count as cut short, however many."""
        return not self.is_empty and "paused_legs" not in self.paused_arrays


@dataclass(frozen=True, kw_only=True)
class Origins(Task):
    """A task that runs committor shots from roaming frames in a cell between the end states.

    By time reversal, they tell which end state the cell's population came from. ``limit`` is the
    most frames of one shot, and ``cut_short`` counts the shots that have not reached an end state.
    The shots also stop at the ``cores`` and the ``wall``, as `Passages` do.
    """

    kind = "origins"
    limit: int = 0
    cut_short: int = 0
    cores: tuple[Face, ...] = ()
    wall: Face | None = None

    @property
    def has_data(self) -> bool:
        """Whether any shot has begun. Paused ones count as cut short, however many."""
        return not self.is_empty


@dataclass(frozen=True, kw_only=True)
class Roam(Task):
    """A task that moves ``size`` walkers under a bias that flattens the free energy of the CVs.

    Attributes
    ----------
    frames
        The frames that each walker makes.
    heights
        The bias at each of its centres.
    ends
        For each cell, the index of the end state that it belongs to, or -1.
    tuning
        The sampler's step sizes.
    is_frozen
        Whether the bias is fixed. Only then do the frames count towards equilibrium averages.
    is_walled
        Whether the bias holds walkers back from the cells behind the product.
    is_lean
        Whether frames are stored in single precision and without velocities.
    keep
        About how many frames are stored as start points, if the bias is frozen.
    seen
        The number of frames that each centre of the bias accounts for.
    crossings, entries
        The walkers' transitions between end states: in all, and by the state that they led to.
    travelled
        The walkers that have made such a transition.
    fills_gaps
        Whether the bias has extra centres in wide cells, and the batch stores ``moves``. This is so
        since format 5.
    log_scale
        A frame weighs ``exp(bias/kT + log_scale)``, so that unlike biases can be pooled.
    has_pairs
        Whether the batch stores the array ``pairs``, with the features of some frames.
    bins
        If it stores the array ``histogram``: where bin 0 begins on the first CV, and its width.
    wall
        The level at which walkers are turned back, if that is short of the product.
    peaks
        If ``is_walled``, for each walker the highest cell before its first frame in the reactant,
        between two such frames, and after the last. A part that is missing has -1.
    """

    kind = "roam"
    frames: int
    heights: tuple[float, ...]
    ends: tuple[int, ...]
    tuning: tuple[float, ...] = ()
    is_frozen: bool = False
    is_walled: bool = False
    is_lean: bool = False
    keep: int = 0
    seen: tuple[float, ...] = ()
    crossings: int = 0
    travelled: int = 0
    entries: tuple[int, ...] = ()
    fills_gaps: bool = False
    log_scale: float | None = None
    has_pairs: bool = False
    bins: tuple[float, float] | None = None
    wall: Face | None = None
    peaks: tuple[tuple[int, int, int], ...] = ()


@dataclass(frozen=True, kw_only=True)
class Exploration(Task):
    """A task of a survey, which moves ``size`` walkers under a bias. No frame of it is counted.

    Attributes
    ----------
    header
        The key of the header whose CVs and lattice it uses.
    heights, ceiling
        The bias at each centre, and the free energy in kT up to which it was meant to flatten.
    frames
        The frames that each walker makes at the true temperature.
    heat, hot_frames
        Before those, it makes this many at this multiple of the temperature.
    ends
        For each cell, 0 in the reactant, 1 in the product and else -1.
    entries
        The walkers' transitions into each end state, at the true temperature.
    tuning
        The sampler's step sizes.
    """

    kind = "exploration"
    header: str
    heights: tuple[float, ...]
    ceiling: float
    frames: int
    heat: float = 1.0
    hot_frames: int = 0
    ends: tuple[int, ...]
    entries: tuple[int, ...] = ()
    tuning: tuple[float, ...] = ()


@dataclass(frozen=True, kw_only=True)
class DrawnShots(FirstPass):
    """A first pass from start points that our own walkers drew."""

    kind = "shots"


@dataclass(frozen=True, kw_only=True)
class GivenShots(FirstPass):
    """A first pass from the user's umbrella-sampling snapshots."""

    kind = "umbrella"
    walker: int = field(default=_GIVEN_WALKER, metadata=stored_as("chain"))


@dataclass(frozen=True, kw_only=True)
class Restart(Legs):
    """An iteration's legs. They start from the hitting points in ``rows`` of the plan's picks."""

    kind = "restart"
    iteration: int


@dataclass(frozen=True, kw_only=True)
class Stretch(Task):
    """A task that advances a group of long, brute-force trajectories by one chunk.

    Attributes
    ----------
    reactant, product
        The milestones of each end state.
    quota
        The passages that the group is to begin, over all its chunks.
    walkers
        The trajectories that run side by side.
    frames
        The most frames that each makes in this chunk.
    started, passages
        The passages that the group has begun and completed so far.
    moving
        The trajectories that are still under way at the end of the chunk.
    """

    kind = "walk"
    reactant: tuple[Face, ...]
    product: tuple[Face, ...]
    quota: int
    walkers: int
    frames: int = 0
    started: int = 0
    passages: int = 0
    moving: int = 0


@dataclass(frozen=True, kw_only=True)
class Fault(Record):
    """A try of a task that ended in a blow-up or an error, and so left no data.

    Attributes
    ----------
    cause
        The error, in words.
    is_blow_up
        Whether the dynamics gave NaN or infinite values, as opposed to raising an error.
    cost
        The force evaluations that the try is known to have spent.
    retry
        The task as it is to be run next, in place of the one in its plan.
    """

    kind = "fault"
    cause: str
    is_blow_up: bool
    cost: int
    retry: Task


@dataclass(frozen=True)
class IterationRules:
    """The settings of an iteration. Only milestones with an R below ``threshold`` are iterated."""

    threshold: float | None
    as_published: bool


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The estimate of one iteration alone; the first pass is iteration 0."""

    iteration: int
    mfpt: float
    interval: tuple[float, float]
    relative_error: float
    force_evaluations: int
    settings: IterationRules


@dataclass(frozen=True, kw_only=True)
class Plan(Record):
    """The tasks of one stage of a run, which are stored before any of them runs.

    Attributes
    ----------
    title
        The stage's name in the progress display. Nothing else may depend on it.
    summary
        The estimate of an iteration that has ended.
    batches
        The keys of the batches that hold the states from which the tasks start.
    samples
        For an iteration, its number of samples for each milestone.
    forecast
        The relative error that was predicted for the end of this stage.
    purpose
        The kind of work that planned the stage, or ``"adaptive"``.
    budget
        The budget of the run that planned the stage.
    """

    kind = "plan"
    key: str = ""
    title: str
    tasks: tuple[Task, ...] = ()
    summary: Summary | None = None
    batches: tuple[str, ...] = ()
    samples: int | None = None
    forecast: float | None = None
    purpose: str = ""
    budget: float | None = None
    # The speed of a run with a wall time, by which the next such run sizes its first stage.
    seconds_per_evaluation: float | None = None


_TASKS = (Seed, Exploration, Roam, DrawnShots, GivenShots, Passages, Origins, Restart, Stretch)
# The class of each kind of record, by the name that a file gives it.
KINDS = {kind.kind: kind for kind in (Header, Given, Probe, Plan, Fault, *_TASKS)}
