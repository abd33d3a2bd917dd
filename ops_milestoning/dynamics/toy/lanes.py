"""Many walkers side by side, one to a vector lane. Every inner loop runs over lanes."""

import math
from typing import NamedTuple

import numpy as np

from ...compiling import compiled, inlined
from ...geometry.cells import (
    Cells,
    anchor_distance,
    ground_cell,
    ground_count,
    level_between,
    locate,
    off_centre,
    squared_distance,
)
from ...geometry.depths import clearance, wrap
from ...kinetics.legs import Restraint
from ..vector_math import draw_noise, exp, prefer_wide_vectors
from .model import ToyModel

LANES = 64
_MARGIN = 1 + 1e-9
# One pass of a vectorised loop covers 32 lanes, and costs as much as 10 run one by one.
_VECTOR, _FEW = 32, 10


class Lanes(NamedTuple):
    """Work space; the last index of each array is the lane."""

    x: np.ndarray
    v: np.ndarray
    force: np.ndarray
    noise: np.ndarray
    bits: np.ndarray
    stream: np.ndarray
    values: np.ndarray
    previous: np.ndarray
    # A ball in CV space, cut off at the nearest face, lies inside the lane's cell: no look-up
    # is needed while |s - centre|^2 < radius_squared and (s - centre) . slope < 1.
    centre: np.ndarray
    radius_squared: np.ndarray
    slope: np.ndarray
    has_left: np.ndarray
    residence: np.ndarray
    cell: np.ndarray
    job: np.ndarray
    started: np.ndarray
    before: np.ndarray
    after: np.ndarray
    squares: np.ndarray


def make_lanes(model: ToyModel, cells: Cells) -> Lanes:
    size, width = len(model.axes), len(model.cv_axes)

    def block(*rows: int, dtype: type = float) -> np.ndarray:
        # A vector that straddles two cache lines is loaded twice.
        count = math.prod(rows) * LANES
        spare: np.ndarray = np.zeros(count + 64, dtype)
        start = -spare.ctypes.data % 64 // spare.itemsize
        return spare[start : start + count].reshape(*rows, LANES)

    lanes = Lanes(
        x=block(size),
        v=block(size),
        force=block(size),
        noise=block(size + size % 2, dtype=np.float32),
        bits=block(2, dtype=np.uint32),
        stream=block(dtype=np.uint64),
        values=block(width),
        previous=block(width),
        centre=block(width),
        radius_squared=block(),
        slope=block(width),
        has_left=block(dtype=np.int64),
        residence=block(),
        cell=block(dtype=np.int64),
        job=block(dtype=np.int64),
        started=block(dtype=np.int64),
        before=np.zeros(width),
        after=np.zeros(width),
        squares=np.zeros(len(cells.points)),
    )
    lanes.radius_squared[:] = np.inf
    return lanes


@inlined
def _forces(model: ToyModel, x: np.ndarray, force: np.ndarray, count: int) -> None:
    prefer_wide_vectors()
    size = len(model.axes)
    for i in range(size):
        for lane in range(count):
            force[i, lane] = 0.0
    for term in range(len(model.heights)):
        form, centre, height = model.forms[term], model.centres[term], model.heights[term]
        for lane in range(count):
            exponent = 0.0
            for i in range(size):
                slope = 0.0
                for j in range(size):
                    slope += form[i, j] * (x[j, lane] - centre[j])
                exponent += slope * (x[i, lane] - centre[i])
            pull = -2.0 * height * exp(exponent)
            for i in range(size):
                slope = 0.0
                for j in range(size):
                    slope += form[i, j] * (x[j, lane] - centre[j])
                force[i, lane] += pull * slope
    for term in range(len(model.origins)):
        for i in range(size):
            p, origin = model.powers[term], model.origins[term, i]
            p1, p2, p4, p6 = p[0, i], 2 * p[1, i], 4 * p[3, i], 6 * p[5, i]
            for lane in range(count):
                d = x[i, lane] - origin
                force[i, lane] -= p1 + d * (p2 + d * d * (p4 + d * d * p6))


@inlined
def _step(model: ToyModel, lanes: Lanes, count: int) -> None:
    """One integration step, with one force evaluation."""
    prefer_wide_vectors()
    draw_noise(lanes.stream, lanes.bits, lanes.noise, count)
    dt, damping = model.dt, model.damping
    for i in range(len(model.axes)):
        x, v, force, noise = lanes.x[i], lanes.v[i], lanes.force[i], lanes.noise[i]
        push, kick = dt / model.masses[i], model.kicks[i]
        if model.is_euler:
            for lane in range(count):
                x[lane] += dt * v[lane]
                v[lane] = damping * v[lane] + push * force[lane] + kick * noise[lane]
        else:
            for lane in range(count):
                early = v[lane] + 0.5 * push * force[lane]
                v[lane] = damping * early + kick * noise[lane]
                x[lane] += 0.5 * dt * (early + v[lane])
    _forces(model, lanes.x, lanes.force, count)
    if not model.is_euler:
        for i in range(len(model.axes)):
            v, force, push = lanes.v[i], lanes.force[i], 0.5 * dt / model.masses[i]
            for lane in range(count):
                v[lane] += push * force[lane]


@inlined
def _add_residence(
    model: ToyModel, cells: Cells, home: Restraint, lanes: Lanes, count: int
) -> None:
    prefer_wide_vectors()
    values, residence, inverse = lanes.values, lanes.residence, 1 / home.width
    if len(cells.volumes):
        for lane in range(count):
            for k in range(len(model.cv_axes)):
                lanes.after[k] = values[k, lane]
            along = off_centre(cells, home, lanes.after) * inverse
            residence[lane] += exp(-0.5 * along * along)
        return
    if cells.are_levels:
        level, period = level_between(cells, home.low, home.high), cells.periods[0]
        for lane in range(count):
            along = (wrap(values[0, lane] - level, period) - home.offset) * inverse
            residence[lane] += exp(-0.5 * along * along)
        return
    scale = 0.5 / anchor_distance(cells, home.low, home.high)
    low, high = cells.points[home.low], cells.points[home.high]
    for lane in range(count):
        lead = 0.0
        for k in range(len(model.cv_axes)):
            near = wrap(values[k, lane] - low[k], cells.periods[k])
            far = wrap(values[k, lane] - high[k], cells.periods[k])
            lead += near * near - far * far
        along = (lead * scale - home.offset) * inverse
        residence[lane] += exp(-0.5 * along * along)


@inlined
def _curve(model: ToyModel, lanes: Lanes, first: int, stop: int) -> None:
    """Complete the values of these lanes, which hold the linear part."""
    values, x = lanes.values, lanes.x
    for k in range(len(model.cv_axes)):
        square, root = model.cv_squares[k], model.cv_roots[k]
        for lane in range(first, stop):
            value = values[k, lane]
            for i in range(len(model.axes)):
                for j in range(len(model.axes)):
                    value += square[i, j] * x[i, lane] * x[j, lane]
            values[k, lane] = root * math.sqrt(abs(value)) if root != 0 else value


@inlined
def _any_left(model: ToyModel, lanes: Lanes, count: int) -> bool:
    prefer_wide_vectors()
    values, previous, centre, x = lanes.values, lanes.previous, lanes.centre, lanes.x
    for k in range(len(model.cv_axes)):
        row, shift = model.cv_matrix[k], model.cv_shift[k]
        for lane in range(count):
            value = shift
            for i in range(len(model.axes)):
                value += row[i] * x[i, lane]
            previous[k, lane], values[k, lane] = values[k, lane], value
    if model.is_curved:
        _curve(model, lanes, np.int64(0), count)
    total, slope, radius_squared = 0, lanes.slope, lanes.radius_squared
    for lane in range(count):
        distance = rise = 0.0
        for k in range(len(model.cv_axes)):
            moved = values[k, lane] - centre[k, lane]
            distance += moved * moved
            rise += moved * slope[k, lane]
        has_left = np.int64(not ((distance < radius_squared[lane]) & (rise < 1)))  # or is NaN
        lanes.has_left[lane] = has_left
        total += has_left
    return total > 0


@inlined
def advance(
    model: ToyModel, cells: Cells, home: Restraint, lanes: Lanes, active: int, limit: int
) -> int:
    """Make frames until a lane leaves its ball, at most ``limit``; returns how many.

    Residence is summed over the frames that are left behind, unless the width is infinite.
    """
    prefer_wide_vectors()
    count = active if active < _FEW else (active + _VECTOR - 1) // _VECTOR * _VECTOR
    for frame in range(limit):
        if home.width < math.inf:
            _add_residence(model, cells, home, lanes, count)
        for _ in range(model.steps_per_frame):
            _step(model, lanes, count)
        if _any_left(model, lanes, count):
            return frame + 1
    return limit


@inlined
def _bound_by_levels(cells: Cells, lanes: Lanes, lane: int) -> int:
    value, nearest, second = lanes.after[0], math.inf, math.inf
    for level in range(len(cells.points)):
        ahead = wrap(cells.points[level, 0] - value, cells.periods[0])
        second = min(second, max(abs(ahead), abs(nearest)))
        nearest = ahead if abs(ahead) < abs(nearest) else nearest
    if cells.periods[0] > 0:
        second = min(second, cells.periods[0] - abs(nearest))
    lanes.slope[0, lane], lanes.radius_squared[lane] = _MARGIN / nearest, (second / _MARGIN) ** 2
    return ground_cell(cells, lanes.after)


@inlined
def _bound_by_faces(
    model: ToyModel, cells: Cells, reach: np.ndarray, lanes: Lanes, lane: int
) -> int:
    points, squares, cell, own = cells.points, lanes.squares, 0, math.inf
    for anchor in range(len(points)):
        square = 0.0
        for k in range(len(model.cv_axes)):
            square += (lanes.after[k] - points[anchor, k]) ** 2
        squares[anchor] = square
        if square < own:
            cell, own = anchor, square
    squares[cell], other, nearest, second = math.inf, 0, math.inf, math.inf
    for anchor in range(len(points)):
        distance = (squares[anchor] - own) * reach[cell, anchor]
        second = min(second, max(distance, nearest))
        if distance < nearest:
            other, nearest = anchor, distance
    scale = 2 * _MARGIN / (squares[other] - own)
    for k in range(len(model.cv_axes)):
        lanes.slope[k, lane] = scale * (points[other, k] - points[cell, k])
    lanes.radius_squared[lane] = (second / _MARGIN) ** 2
    return cell


@inlined
def _bound_by_images(cells: Cells, lanes: Lanes, lane: int) -> int:
    """Faces bend at the edge of a period, but the triangle inequality still holds."""
    cell, other = ground_cell(cells, lanes.after), math.inf
    for anchor in range(len(cells.points)):
        if anchor != cell:
            other = min(other, squared_distance(cells, anchor, lanes.after))
    radius = (math.sqrt(other) - math.sqrt(squared_distance(cells, cell, lanes.after))) / 2
    lanes.radius_squared[lane] = (radius / _MARGIN) ** 2
    return cell


@compiled
def _bound_by_volumes(cells: Cells, lanes: Lanes, lane: int) -> int:
    cell, radius = locate(cells, lanes.after), clearance(cells.volumes, lanes.after) / _MARGIN
    lanes.radius_squared[lane], lanes.slope[0, lane] = math.inf, 0.0
    if cell < ground_count(cells) and cells.are_levels:
        _bound_by_levels(cells, lanes, lane)
    elif cell < ground_count(cells):
        _bound_by_images(cells, lanes, lane)
    lanes.radius_squared[lane] = min(lanes.radius_squared[lane], radius * radius)
    return cell


@inlined
def look_up(model: ToyModel, cells: Cells, reach: np.ndarray, lanes: Lanes, lane: int) -> int:
    """The lane's cell, with new bounds inside it; fills ``before`` and ``after``.

    ``reach[a, b]`` is 1 / (2 |anchor a - anchor b|).
    """
    is_periodic = False
    for k in range(len(model.cv_axes)):
        lanes.before[k] = lanes.previous[k, lane]
        lanes.after[k] = lanes.centre[k, lane] = lanes.values[k, lane]
        is_periodic |= cells.periods[k] > 0
    if len(cells.volumes):
        return _bound_by_volumes(cells, lanes, lane)
    if cells.are_levels:
        return _bound_by_levels(cells, lanes, lane)
    if is_periodic:
        return _bound_by_images(cells, lanes, lane)
    return _bound_by_faces(model, cells, reach, lanes, lane)


@inlined
def park(model: ToyModel, lanes: Lanes, lane: int) -> None:
    """An idle lane still moves, but never asks for a look-up."""
    lanes.radius_squared[lane] = math.inf
    for k in range(len(model.cv_axes)):
        lanes.slope[k, lane] = 0.0


@inlined
def is_finite(model: ToyModel, lanes: Lanes, lane: int) -> bool:
    size = 0.0
    for i in range(len(model.axes)):
        size += abs(lanes.x[i, lane]) + abs(lanes.v[i, lane])
    return size < 1e100


@inlined
def load(model: ToyModel, lanes: Lanes, lane: int, state: np.ndarray, stream: np.uint64) -> None:
    """Put a state in a lane; the caller then calls `refresh_forces`."""
    size = len(model.axes)
    for i in range(size):
        lanes.x[i, lane], lanes.v[i, lane] = state[i], state[size + i]
    for k in range(len(model.cv_axes)):
        value = model.cv_shift[k]
        for i in range(size):
            value += model.cv_matrix[k, i] * state[i]
        lanes.values[k, lane] = value
    if model.is_curved:
        _curve(model, lanes, lane, lane + 1)
    lanes.stream[lane], lanes.residence[lane] = stream, 0.0


@compiled
def refresh_forces(model: ToyModel, lanes: Lanes) -> None:
    prefer_wide_vectors()
    _forces(model, lanes.x, lanes.force, LANES)


@inlined
def save(model: ToyModel, lanes: Lanes, lane: int, state: np.ndarray) -> None:
    size = len(model.axes)
    for i in range(size):
        state[i], state[size + i] = lanes.x[i, lane], lanes.v[i, lane]


@inlined
def retire(model: ToyModel, lanes: Lanes, lane: int, last: int) -> None:
    """Move the last active lane into a finished one, and park the last."""
    for i in range(len(model.axes)):
        lanes.x[i, lane], lanes.v[i, lane] = lanes.x[i, last], lanes.v[i, last]
        lanes.force[i, lane] = lanes.force[i, last]
    for k in range(len(model.cv_axes)):
        lanes.values[k, lane], lanes.centre[k, lane] = lanes.values[k, last], lanes.centre[k, last]
        lanes.slope[k, lane] = lanes.slope[k, last]
    lanes.stream[lane], lanes.residence[lane] = lanes.stream[last], lanes.residence[last]
    lanes.cell[lane], lanes.job[lane] = lanes.cell[last], lanes.job[last]
    lanes.started[lane] = lanes.started[last]
    lanes.radius_squared[lane] = lanes.radius_squared[last]
    park(model, lanes, last)
