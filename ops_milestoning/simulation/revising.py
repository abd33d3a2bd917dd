"""What a survey makes of its walkers' frames: better CVs, or else the levels or anchors."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..geometry import placing
from ..geometry.identity import cv_identity
from ..geometry.regions import Regions
from ..geometry.shapes import axes_of, holds, ranges_on
from ..geometry.sides import BETWEEN, PRODUCT, REACTANT
from ..kinetics.slow_motion import SlowMotion, as_columns
from ..moves.placed import STATES
from ..study.features import PAIR_CAME_FROM, periods_of, slow_motion_in
from ..study.header import Axis, Placement
from ..study.records import Exploration
from . import axes
from .explorations import END, FIRST_VALUE, IS_HOT
from .landscape import DIVISION, Landscape
from .planning import Planner

# A needless second CV costs a model far less than a missing one, so a combination of its
# coordinates is added from this autocorrelation on. A third makes the bias coarse, and needs more.
_SLOW_COORDINATE = 0.25
# A motion has to do with the transition if it is this correlated with where walkers came from.
_HYSTERESIS = 0.4
# Voronoi cells and a ring of levels need this many points; levels on a line need one fewer.
_FEWEST_POINTS = 3
# Two bounds within this many nodes of each other are one.
_SAME_BOUND = 1e-6


class Revision:
    """The conclusions from the ``batches`` that ran with the header's present CVs."""

    def __init__(
        self, planner: Planner, batches: Sequence[Exploration], landscape: Landscape
    ) -> None:
        self._archive = planner.archive
        self._batches = batches
        self._landscape = landscape
        self._candidates = planner.candidates
        self._header = planner.archive.header
        self._cvs = planner.backend.milestones.cvs
        assert self._header.placement is not None and planner.two_states is not None
        assert isinstance(planner.backend.milestones.partition, Regions)
        self._placement = self._header.placement
        self._two_states = planner.two_states
        self._partition = planner.backend.milestones.partition

    @cached_property
    def _glimpses(self) -> np.ndarray:
        return np.concatenate([self._archive.array(b.key, "glimpses") for b in self._batches])

    @property
    def _features(self) -> np.ndarray:
        return self._glimpses[:, FIRST_VALUE + len(self._cvs) :]

    def _values_of(self, index: int) -> np.ndarray:
        """The glimpses' unscaled values of one of the present milestones' CVs."""
        return self._glimpses[:, FIRST_VALUE + index] * self._partition.scales[index]

    def _spread(self, chosen: Sequence[tuple[Axis, np.ndarray]]) -> Placement:
        """Give each axis the range of its values between the states, and any that it had.

        Several axes also reach into the states, where the way from one valley to another may lie.
        """
        is_hot = self._glimpses[:, IS_HOT] == 1
        is_between = self._glimpses[:, END] == BETWEEN
        spread = []
        for number, (axis, values) in enumerate(chosen):
            low, high = axes.range_of(values[is_between], is_hot[is_between])
            if axis.count:
                low = min(low, axis.first)
                high = max(high, axes.last_centre(axis))
            if len(chosen) > 1:
                wall = self._placement.wall if number == 0 else 0
                wide_low, wide_high = axes.widened(low, high, values[~is_hot])
                low = low if wall < 0 else wide_low
                high = high if wall > 0 else wide_high
            spread.append(axes.spanning(axis, low, high, len(chosen)))
        return Placement(axes=tuple(spread), wall=self._placement.wall)

    @property
    def _present(self) -> list[tuple[Axis, np.ndarray]]:
        return [(axis, self._values_of(i)) for i, axis in enumerate(self._placement.axes)]

    def _with_a_given_cv(self) -> Placement | None:
        """Replace the states' own CV, once it has led to both, by one that the user offered."""
        first, *others = self._placement.axes
        is_offered = cv_identity(self._cvs[0]) in self._two_states.identity
        if not self._two_states.cvs or first.source != STATES or is_offered or others:
            return None
        columns, owners = as_columns(self._features, periods_of(self._header.features))
        groups = [columns[self._glimpses[:, END] == state] for state in (REACTANT, PRODUCT)]
        if self._placement.wall or min(map(len, groups)) < 2:  # A wall needs the product's CV.
            return None
        which = axes.most_telling(groups, owners)
        axis = axes.candidate_axis(self._candidates, which)
        return self._spread([(axis, self._features[:, which])])

    def _is_involved(self, motion: SlowMotion, pairs: np.ndarray) -> bool:
        """Whether walkers in one cell differ in this motion by the state that they came from."""
        came_from = pairs[:, PAIR_CAME_FROM]
        sides = [motion.values[came_from == state] for state in (REACTANT, PRODUCT)]
        if min(map(len, sides)) < 2:
            return False
        is_known = came_from != BETWEEN
        return abs(np.corrcoef(motion.values[is_known], came_from[is_known])[0, 1]) > _HYSTERESIS

    def _with_the_slowest_motion(self, is_blocked: bool) -> Placement | None:
        """A molecule always has slow dihedrals, so one of those must show that it is in the way."""
        pairs = [self._archive.array(batch.key, "pairs") for batch in self._batches]
        if self._candidates.coordinates and len(self._placement.axes) == 1:
            motion = slow_motion_in(pairs, self._header.features, True, _SLOW_COORDINATE)
        else:
            motion = slow_motion_in(pairs, self._header.features, is_blocked)
        if motion is None:
            return None
        is_trusted = self._candidates.are_given or self._candidates.coordinates
        if not (is_trusted or self._is_involved(motion, np.concatenate(pairs))):
            return None
        present = self._glimpses[:, FIRST_VALUE : FIRST_VALUE + len(self._placement.axes)]
        found = axes.axis_for(motion, self._candidates, self._features, present)
        if found is None:
            return None
        axis, weights = found
        if cv_identity(self._two_states.cv_of(axis)) in self._ground_identities:
            return None
        return self._spread([*self._present, (axis, self._features @ weights)])

    @property
    def _ground_identities(self) -> set[str]:
        return set(map(cv_identity, self._cvs[: len(self._placement.axes)]))

    def _with_another_cv_of_a_state(self) -> Placement | None:
        """Walkers that cover one CV and never enter a state are kept out by its other CVs."""
        states = self._two_states.regions
        for state in (PRODUCT, REACTANT):
            unused = [] if self._landscape.has_seen(state) else axes_of(states.shapes[state])
            for which in sorted(set(unused) - set(states.opaque)):
                identity = cv_identity(self._two_states.alone.cvs[which])
                if identity not in self._ground_identities:
                    ranges = ranges_on(which, [states.shapes[state]])
                    bounds = [bound for cv_range in ranges for bound in cv_range.bounds]
                    values = self._values_of(list(map(cv_identity, self._cvs)).index(identity))
                    edge = min(bounds, key=lambda bound: abs(bound - np.median(values)))
                    axis = replace(axes.state_axis(states, which), first=edge, step=0, count=1)
                    return self._spread([*self._present, (axis, values)])
        return None

    def with_other_cvs(self, is_blocked: bool) -> Placement | None:
        """Return the placement to survey next, or None if the present CVs will do.

        ``is_blocked`` tells that walkers have had their time, and still seldom go both ways.
        """
        if len(self._placement.axes) == axes.MOST_CVS:
            return None
        if not (self._glimpses[:, END] == BETWEEN).any():
            return None
        revised = self._with_a_given_cv() or self._with_the_slowest_motion(is_blocked)
        return revised or (self._with_another_cv_of_a_state() if is_blocked else None)

    def _in_cv_units(self, nodes: np.ndarray) -> np.ndarray:
        lattice = self._landscape.lattice
        scales = self._partition.scales[: len(lattice.shape)]
        return (lattice.firsts + lattice.step * nodes / DIVISION) * scales

    def _levels(self) -> np.ndarray:
        """The states' bounds are levels themselves, to the last digit."""
        (axis,) = self._placement.axes
        shapes = self._partition.shapes
        bounds = np.array([b for cv_range in ranges_on(0, shapes) for b in cv_range.bounds])
        node = axis.step / DIVISION
        if axis.period:
            bounds = np.unique(axis.first + (bounds - axis.first) % axis.period)
            bounds = bounds if len(bounds) else np.array([axis.first])
            bounds = np.append(bounds, bounds[0] + axis.period)
        else:
            ends = np.array([axis.first, axes.last_centre(axis)])
            slack = _SAME_BOUND * node
            bounds = bounds[(bounds > ends[0] - slack) & (bounds < ends[1] + slack)]
            is_new = np.abs(ends[:, None] - bounds).min(axis=1, initial=np.inf) > node
            bounds = np.unique([*bounds, *ends[is_new]])
        middles = (bounds[1:] + bounds[:-1])[:, None] / 2
        is_inside = np.zeros(len(middles), bool)
        for shape in shapes:
            if axes_of(shape) == {0}:
                is_inside |= holds(shape, middles)
        origin = self._in_cv_units(np.zeros(1))[0]
        energy = self._landscape.free_energy
        nodes = placing.levels_around((bounds - origin) / node, is_inside, energy, axis.period > 0)
        levels = origin + node * nodes
        nearest = bounds[np.abs(levels[:, None] - bounds).argmin(axis=1)]
        return np.where(np.abs(levels - nearest) < _SAME_BOUND * node, nearest, levels)

    def points(self) -> np.ndarray | None:
        """Return the levels or anchors, a row for each; None if the frames do not yet give any."""
        landscape = self._landscape
        if len(self._placement.axes) == 1:
            points = self._levels()[:, None]
        else:
            states = [landscape.nodes_in(state) for state in (REACTANT, PRODUCT)]
            nodes = placing.anchors_between(landscape.grid, landscape.free_energy, states)
            wrapped = np.where(landscape.grid.is_periodic, nodes % landscape.grid.shape, nodes)
            points = self._in_cv_units(wrapped)
        return points if len(points) >= _FEWEST_POINTS else None
