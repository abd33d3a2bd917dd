"""Umbrella sampling of one milestone: what all samplers of restrained walkers have in common.

``spacing`` is the work between two states of a walker, in a unit that each sampler chooses.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..dynamics.backend import Backend, BlowUpError, not_finite
from ..dynamics.leg import bias_all
from ..errors import MilestoningError
from ..geometry.cells import gap, locate_all, off_centre, overshoot
from ..kinetics.labels import label_of
from ..kinetics.legs import BIAS, METRIC, SPEED, START_COLUMNS, Restraint, StartPoints

# A move that ends as another isomer is tried this many times in all.
ISOMER_TRIES = 3
# A restrained move that blows up is tried again with these shares of the time step, in turn.
_STEP_SHARES = (1.0, 1 / 4, 1 / 16)
# Steering needs no independent points, so its moves are this many times shorter than the spacing.
_STEERING_SPEEDUP = 4
# The restraint is dragged one width at a time, but in no more than this many stages.
_MOST_DRAG_STAGES = 3000
# The walker then has this many moves to catch up.
_CATCH_UP_MOVES = 300
# Those come in rounds that begin with ordinary moves. For the rest of a round, the walker is pulled
# whenever it lags by `_FAR` widths of the restraint or more.
_MOVES_IN_A_ROUND = 50
_MOVES_BEFORE_PULLING = 10
_FAR = 4


class Walker(NamedTuple):
    """A walker is a state, with the sampler's step size as ``tuning``; 0 asks for the default."""

    state: np.ndarray
    tuning: float = 0.0


def with_a_stable_step(
    advance: Callable[[np.ndarray, float], np.ndarray], state: np.ndarray
) -> np.ndarray:
    """Return ``advance(state, share)`` for the largest share of the time step that is stable.

    A restraint can be far stiffer than its width suggests: where many walls meet, and where two
    anchors face each other across a periodic boundary. A walker's step is no part of the physics.
    """
    for share in _STEP_SHARES[:-1]:
        with suppress(BlowUpError):
            return advance(state, share)
    return advance(state, _STEP_SHARES[-1])


class Sampler(ABC):
    """A sampler draws from the Boltzmann distribution under a milestone's restraint."""

    default_spacing: int = 16
    # If this is a state, the walkers keep its isomer.
    isomer: np.ndarray | None = None

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    def spacing(self, chosen: int | None, effort: float = 1.0) -> int:
        """Return the user's spacing or else the default, times adaptive sampling's ``effort``."""
        return max(1, round((chosen or self.default_spacing) * effort))

    def point_cost(self, spacing: int) -> int:
        """Estimate the force evaluations between two start points."""
        return spacing

    def unflipped(self, move: Callable[[np.ndarray], np.ndarray], state: np.ndarray) -> np.ndarray:
        """Return ``move(state)``, tried again if it ends as another isomer than `isomer`.

        If every try does, the state is returned unmoved.
        """
        for _ in range(ISOMER_TRIES):
            moved = move(state)
            if self.isomer is None or not self.backend.is_flipped(moved[None], self.isomer)[0]:
                return moved
        return state

    @abstractmethod
    def run(
        self, walker: Walker, restraint: Restraint, count: int, spacing: int, tune: bool = False
    ) -> tuple[np.ndarray, Walker]:
        """Return ``count`` successive states under the restraint, and the walker after them.

        With ``tune`` the step size may adapt, so the states need not have the right distribution.
        """

    def draw(
        self, walker: Walker, restraint: Restraint, count: int, spacing: int
    ) -> tuple[StartPoints, Walker]:
        """Return up to ``count`` start points, and the walker after them.

        States outside the milestone's two cells are dropped.
        """
        states, walker = self.run(walker, restraint, count, spacing)
        points, _ = restrained_points(self.backend, restraint, states)
        return points, walker

    def equilibrate(self, walker: Walker, restraint: Restraint, count: int, spacing: int) -> Walker:
        """Discard ``count`` points while tuning the step size, and return the walker."""
        if count:
            _, walker = self.run(walker, restraint, count, spacing, tune=True)
        return walker

    def settle(self, walker: Walker, restraint: Restraint, count: int, spacing: int) -> Walker:
        """Steer a walker from anywhere to the milestone, and then discard ``count`` points."""
        walker = self.steer(walker, restraint, spacing)
        return self.equilibrate(walker, restraint, count, spacing)

    def _tuning_move(self, walker: Walker, restraint: Restraint, spacing: int) -> Walker:
        """Move the walker by one spacing under the restraint, while tuning its step size."""
        _, walker = self.run(walker, restraint, 1, spacing, tune=True)
        return walker

    def _values(self, walker: Walker, restraint: Restraint) -> np.ndarray:
        return checked_values(self.backend, restraint, walker.state[None])[0]

    def _lag(self, walker: Walker, restraint: Restraint) -> float:
        """Return the walker's distance from the centre of the restraint, in scaled CVs."""
        return abs(off_centre(self.backend.cells, restraint, self._values(walker, restraint)))

    def has_arrived(self, walker: Walker, restraint: Restraint) -> bool:
        """Tell whether a walker is near enough to its milestone for equilibration to begin.

        It must be within half a cell of the restraint's centre, and one width of the two cells.
        """
        backend = self.backend
        values = self._values(walker, restraint)
        half_cell = backend.milestones.partition.spacing(restraint.face) / 2
        is_near = self._lag(walker, restraint) < half_cell
        return is_near and overshoot(backend.cells, *restraint.face, values) < restraint.width

    def steer(self, walker: Walker, restraint: Restraint, spacing: int) -> Walker:
        """Drag the restraint from wherever the walker stands to its milestone, as in steered MD.

        Two volumes need not touch at all, so among volumes a walker may end elsewhere.
        """
        backend = self.backend
        spacing = max(spacing // _STEERING_SPEEDUP, 1)
        start = gap(backend.cells, *restraint.face, self._values(walker, restraint))
        stages = min(int(abs(start - restraint.offset) / restraint.width), _MOST_DRAG_STAGES)
        for offset in np.linspace(start, restraint.offset, stages + 1)[1:]:
            walker = self._tuning_move(walker, restraint._replace(offset=offset), spacing)

        for move in range(_CATCH_UP_MOVES):
            if self.has_arrived(walker, restraint):
                return walker
            may_pull = move % _MOVES_IN_A_ROUND >= _MOVES_BEFORE_PULLING
            if may_pull and self._lag(walker, restraint) >= _FAR * restraint.width:
                walker = self.pull(walker, restraint, spacing)
            else:
                walker = self._tuning_move(walker, restraint, spacing)
        if len(backend.cells.volumes):
            return walker
        values = backend.values(walker.state[None])[0] * backend.milestones.partition.scales
        raise MilestoningError(
            f"milestone {label_of(restraint.face)} was not reached, so no trajectory can start "
            f"there: a walker that was pulled towards it stopped with the CVs at {values}. Check "
            "that the milestone can be reached and is in the CVs' units, pull harder with a "
            "smaller StartSampling(width=...), or start from a trajectory that passes it"
        )

    def pull(self, walker: Walker, restraint: Restraint, spacing: int) -> Walker:
        """Move a walker that has stayed far behind. The move need not keep any distribution."""
        return self._tuning_move(walker, restraint, spacing)


def checked_values(backend: Backend, restraint: Restraint, states: np.ndarray) -> np.ndarray:
    """Return the scaled CVs of states, and refuse any state or CV that is not finite."""
    if np.isfinite(states).all():
        values = backend.values(states)
        if np.isfinite(values).all():
            return values
    raise not_finite(f"while drawing start points on milestone {label_of(restraint.face)}")


def restrained_points(
    backend: Backend, restraint: Restraint, states: np.ndarray
) -> tuple[StartPoints, np.ndarray]:
    """Make start points of the states in the milestone's two cells; also return a mask of those."""
    values = checked_values(backend, restraint, states)
    state_cells = np.empty(len(states), np.int64)
    locate_all(backend.cells, values, state_cells)
    is_inside = (state_cells == restraint.low) | (state_cells == restraint.high)

    restraint_factors = np.empty(is_inside.sum())
    bias_all(backend.cells, restraint, values[is_inside], restraint_factors)
    table = np.zeros((len(restraint_factors), START_COLUMNS))
    table[:, BIAS] = restraint_factors
    return StartPoints(states[is_inside], table), is_inside


def rigid_points(states: np.ndarray, metric: np.ndarray | float, speed: np.ndarray) -> StartPoints:
    """Make start points of states on a milestone, which is a level of some function M.

    ``metric`` is the factor ``z = sum of (dM/dx_i)^2 / m_i``, and ``speed`` is dM/dt. Each state
    must already be set back a little to the side that it came from, so that its cell is defined.
    """
    table = np.zeros((len(states), START_COLUMNS))
    table[:, BIAS] = 1
    table[:, METRIC] = metric
    table[:, SPEED] = np.abs(speed)
    return StartPoints(states, table)


def no_point_on(restraint: Restraint) -> MilestoningError:
    """Return the error for a walker that could not be projected onto its milestone."""
    return MilestoningError(
        f"found no point exactly on milestone {label_of(restraint.face)}, where this method's "
        "trajectories must start. Check that its two cells touch and that the CVs are smooth "
        "there, or use LPT, which starts near a milestone"
    )
