"""Choosing the CVs of a survey, and the range of the bias's centres on each."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..dynamics.candidates import Candidates, field_cv
from ..geometry.cvs import DataCV, DirectionCV, PositionCV
from ..geometry.regions import Regions
from ..geometry.shapes import Shape, holds, probe_values, ranges_on
from ..kinetics.slow_motion import SlowMotion
from ..moves.placed import CANDIDATES, STATES
from ..study.features import in_words
from ..study.header import Axis

# For one, two and three CVs: the centres on each. With fewer, the bias cannot follow a sharp ridge.
_CENTRES = (41, 32, 10)
MOST_CVS = len(_CENTRES)
# A steep stretch of the bias has the frequency 1.4 v / step, for a CV of thermal speed v. With
# centres this many time steps of travel apart, one period of that takes nine steps. At one travel
# it takes under five: walkers then heat up, and leap over a wall.
_LEAST_STEP_IN_TRAVELS = 2.0
# One coordinate stands for a motion if it explains this share of it; otherwise they are combined.
_ONE_COORDINATE = 0.9
# Other candidates cannot be combined, and one is worth adding if it explains this share.
_ONE_CANDIDATE = 0.5
# A range leaves out these shares of the frames at each end: of the heated, and of the others.
_HOT_TAIL = 0.005
_COLD_TAIL = 0.001
# Heated frames, and frames inside the states, show passes beyond the range of the others. Each
# kind widens that range by at most this share on either side.
_MARGIN = 0.25
# A CV is a combination of coordinates if one explains this share of it.
_LINEAR = 0.99


def with_count(axis: Axis, count: int) -> Axis:
    """Return the axis with this many centres over the same range."""
    if count == axis.count:
        return axis
    step = axis.period / count if axis.period else axis.step * (axis.count - 1) / (count - 1)
    return replace(axis, step=step, count=count)


def resolvable(axis: Axis, travel: float) -> Axis:
    """Thin out the centres until the integrator can follow the bias between them.

    ``travel`` is the CV's RMS change in one time step.
    """
    if axis.step >= _LEAST_STEP_IN_TRAVELS * travel:
        return axis
    span = axis.period or last_centre(axis) - axis.first
    count = int(span / (_LEAST_STEP_IN_TRAVELS * travel))
    return with_count(axis, max(count, min(_CENTRES)))


def spanning(axis: Axis, low: float, high: float, n_cvs: int) -> Axis:
    """Return the axis with its centres spread over a range, or over its whole period."""
    count = _CENTRES[n_cvs - 1]
    if axis.period:
        return replace(axis, first=-axis.period / 2, step=axis.period / count, count=count)
    return replace(axis, first=float(low), step=float(high - low) / (count - 1), count=count)


def last_centre(axis: Axis) -> float:
    """Return the value of the CV at the axis's last centre."""
    return axis.first + axis.step * (axis.count - 1)


def widened(
    low: float, high: float, values: np.ndarray, tail: float = _COLD_TAIL
) -> tuple[float, float]:
    """Return a range that reaches out to these values, as far as the margin lets it."""
    margin = _MARGIN * (high - low)
    lowest, highest = np.quantile(values, [tail, 1 - tail])
    return float(np.clip(lowest, low - margin, low)), float(np.clip(highest, high, high + margin))


def range_of(values: np.ndarray, is_hot: np.ndarray) -> tuple[float, float]:
    """Return the range of a CV that all but the most extreme frames lie in."""
    cold = values[~is_hot] if (~is_hot).any() else values
    low, high = np.quantile(cold, [_COLD_TAIL, 1 - _COLD_TAIL])
    if not is_hot.any():
        return float(low), float(high)
    return widened(low, high, values[is_hot], _HOT_TAIL)


def _shadow(shape: Shape, axis: int, values: np.ndarray) -> np.ndarray:
    """Tell at which values of one CV a shape holds any point."""
    boxes = tuple(tuple(own._replace(axis=0) for own in box if own.axis == axis) for box in shape)
    return holds(boxes, values[:, None])


def _gap(states: Regions, axis: int, start: float) -> tuple[bool, float, float] | None:
    """Return whether one CV tells the states apart, and the range between them on it.

    If it does not, the range runs from the initial value ``start`` to the state that lacks it.
    """
    ranges = ranges_on(axis, states.shapes)
    values = probe_values(ranges)
    bounds = np.unique([bound for cv_range in ranges for bound in cv_range.bounds])
    period = states.periods[axis]
    if period:
        bounds = np.concatenate([bounds - period, bounds, bounds + period])
    first, second = (_shadow(shape, axis, values) for shape in states.shapes)
    gaps = []
    if not (first & second).any():
        for below, above in itertools.pairwise(np.flatnonzero(first | second)):
            if first[below] != first[above]:
                between = bounds[(values[below] < bounds) & (bounds < values[above])]
                gaps.append((between.min(), between.max()))
        low, high = min(gaps, key=lambda gap: np.abs(np.subtract(gap, start)).min())
        return (True, low, high) if low < high else None
    for shape in reversed(states.shapes):
        if not _shadow(shape, axis, np.array([start]))[0]:
            own = np.array([b for cv_range in ranges_on(axis, [shape]) for b in cv_range.bounds])
            edge = own[np.abs(own - start).argmin()]
            return False, min(start, edge), max(start, edge)
    return None


def state_axis(states: Regions, which: int) -> Axis:
    """Return the axis, without centres, of one of the CVs that define the states."""
    return Axis(source=STATES, which=which, period=float(states.periods[which]))


def first_axis(states: Regions, initial_values: np.ndarray) -> Axis | None:
    """Choose the CV of the states that parts them most clearly; None if none leads between them.

    ``states`` has the reactant and the product as its two volumes.
    """
    choices = []
    for which, start in enumerate(initial_values):
        gap = None if which in states.opaque else _gap(states, which, start)
        if gap:
            is_parting, low, high = gap
            is_products = bool(ranges_on(which, states.shapes[1:]))
            rank = is_parting, is_products, (high - low) / states.scales[which]
            choices.append((rank, spanning(state_axis(states, which), low, high, n_cvs=1)))
    return max(choices, key=lambda choice: choice[0])[1] if choices else None


def _axis_of(cv: DataCV) -> Axis:
    return Axis(source=type(cv).__name__, arguments=cv.to_dict(), period=cv.period or 0.0)


def candidate_axis(candidates: Candidates, which: int) -> Axis:
    """Return the axis, without centres, of one candidate."""
    if candidates.are_given:
        return Axis(source=CANDIDATES, which=which, period=candidates.features[which].period)
    return _axis_of(candidates.cvs[which])


def _across(direction: np.ndarray, coordinates: np.ndarray, cvs: np.ndarray) -> np.ndarray:
    """Return the unit vector along the part of a direction that changes no linear CV.

    A slow motion is fitted beside the CVs, so its part along them is noise. That part would shear
    the lattice, and leave most centres where no walker can go.
    """
    coordinates = coordinates - coordinates.mean(axis=0)
    cvs = cvs - cvs.mean(axis=0)
    slopes = np.linalg.lstsq(coordinates, cvs, rcond=None)[0]
    is_linear = (coordinates @ slopes).var(axis=0) > _LINEAR * cvs.var(axis=0)
    slopes = slopes[:, is_linear]
    direction = direction - slopes @ np.linalg.lstsq(slopes, direction, rcond=None)[0]
    return direction / np.linalg.norm(direction)


def axis_for(
    motion: SlowMotion, candidates: Candidates, features: np.ndarray, cvs: np.ndarray
) -> tuple[Axis, np.ndarray] | None:
    """Return an axis that follows a motion, and its CV as weights on the candidates.

    ``features`` and ``cvs`` hold the candidates and the present CVs, with a row for each frame.
    The result is None if the motion is spread over candidates that cannot be combined.
    """
    alone = np.eye(len(candidates.cvs))
    best = int(motion.explained.argmax())
    needed = _ONE_COORDINATE if candidates.coordinates else _ONE_CANDIDATE
    if motion.explained[best] > needed:
        return candidate_axis(candidates, best), alone[best]
    if not candidates.coordinates:
        return None
    weights = _across(motion.weights, features, cvs)
    best = int(np.abs(weights).argmax())
    if weights[best] ** 2 > _ONE_COORDINATE:
        return candidate_axis(candidates, best), alone[best]
    weights *= np.sign(weights[best])
    name = f"mostly {in_words(candidates.features, motion.explained)}"
    if isinstance(candidates.cvs[0], PositionCV):
        return _axis_of(DirectionCV(name, weights.tolist())), weights
    return _axis_of(field_cv(name, candidates.coordinates, weights.tolist())), weights


def most_telling(columns: Sequence[np.ndarray], owners: np.ndarray) -> int:
    """Return the candidate that best tells two groups of frames apart, by Fisher's ratio."""
    first, second = columns
    spread = first.var(axis=0) + second.var(axis=0) + np.finfo(float).tiny
    return int(owners[((first.mean(axis=0) - second.mean(axis=0)) ** 2 / spread).argmax()])
