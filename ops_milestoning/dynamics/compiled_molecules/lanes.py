"""Sixteen walkers side by side, moved as OpenMM's `LangevinMiddleIntegrator` moves one."""

import math
from typing import NamedTuple

import numpy as np

from ...compiling import compiled
from ..vector_math import draw_noise
from .forces import fill_forces, fill_values, push_cvs
from .model import Molecule
from .wide import LANES, absolute, add, any_above, block, dot, get, put

_MOST_SWEEPS = 200
_EXPLODED = 1e4  # nm/ps


class Lanes(NamedTuple):
    """Work space. Positions are single precision, and so are kept relative to ``origin``."""

    x: np.ndarray
    v: np.ndarray
    f: np.ndarray
    move: np.ndarray
    noise: np.ndarray
    paired_noise: np.ndarray  # the same numbers in two rows
    bits: np.ndarray
    streams: np.ndarray
    origin: np.ndarray
    values: np.ndarray
    gradients: np.ndarray
    slopes: np.ndarray
    scratch: np.ndarray
    before: np.ndarray
    after: np.ndarray
    cell: np.ndarray
    job: np.ndarray


def make_lanes(model: Molecule, rng: np.random.Generator) -> Lanes:
    atoms, width = len(model.inverse_masses), len(model.cv_points)
    noise, pairs = block(atoms, 3), 3 * atoms * LANES // 2
    return Lanes(
        x=block(atoms, 3), v=block(atoms, 3), f=block(atoms, 3), move=block(atoms, 3), noise=noise,
        paired_noise=noise.reshape(2, pairs), bits=np.zeros((2, pairs), np.uint32),
        streams=rng.integers(2**64, size=pairs, dtype=np.uint64), origin=np.zeros((LANES, 3)),
        values=block(width), gradients=block(4 * width, 3), slopes=block(width),
        scratch=block(2 * width + 2), before=np.zeros((LANES, width)),
        after=np.zeros((LANES, width)), cell=np.zeros(LANES, np.int64),
        job=np.full(LANES, -1, np.int64),
    )  # fmt: skip


@compiled
def load(lanes: Lanes, lane: int, state: np.ndarray) -> None:
    atoms = len(lanes.x)
    for axis in range(3):
        origin = lanes.origin[lane, axis] = state[3 * (atoms // 2) + axis]
        for atom in range(atoms):
            lanes.x[atom, axis, lane] = state[3 * atom + axis] - origin
            lanes.v[atom, axis, lane] = state[3 * (atoms + atom) + axis]


@compiled
def save(lanes: Lanes, lane: int, state: np.ndarray) -> bool:
    """False if the molecule has blown up."""
    atoms, is_sound = len(lanes.x), True
    for atom in range(atoms):
        for axis in range(3):
            state[3 * atom + axis] = lanes.x[atom, axis, lane] + lanes.origin[lane, axis]
            state[3 * (atoms + atom) + axis] = lanes.v[atom, axis, lane]
            is_sound &= abs(lanes.v[atom, axis, lane]) < _EXPLODED
    return is_sound


@compiled
def recentre(lanes: Lanes) -> None:
    """A molecule that has drifted far would lose digits."""
    middle = len(lanes.x) // 2
    for lane in range(LANES):
        for axis in range(3):
            lanes.origin[lane, axis] += lanes.x[middle, axis, lane]
    shift = get(lanes.x, middle)
    for atom in range(len(lanes.x)):
        put(lanes.x, atom, get(lanes.x, atom) - shift)


@compiled
def read_values(model: Molecule, lanes: Lanes) -> None:
    """Put the CVs in ``after``, in double precision."""
    fill_values(model, lanes.x, lanes.values, lanes.gradients)
    for lane in range(LANES):
        for k in range(len(lanes.values)):
            lanes.before[lane, k], lanes.after[lane, k] = (
                lanes.after[lane, k],
                lanes.values[k, lane],
            )


@compiled
def constrain(model: Molecule, x: np.ndarray, change: np.ndarray, is_velocity: bool) -> None:
    """RATTLE for velocities, or SHAKE for a displacement of ``x``."""
    (atoms, numbers), inverse = model.constraints, model.inverse_masses
    for _ in range(_MOST_SWEEPS):
        is_done = True
        for row in range(len(atoms)):
            i, j, square = atoms[row, 0], atoms[row, 1], numbers[row, 0] ** 2
            rod, apart = get(x, i) - get(x, j), get(change, i) - get(change, j)
            if is_velocity:
                error = dot(rod, apart) / dot(rod, rod)
                is_done &= not any_above(absolute(error), model.tolerance / model.dt)
            else:
                excess = 0.5 * (dot(rod + apart, rod + apart) - square)
                error = excess / dot(rod, rod + apart)
                is_done &= not any_above(absolute(excess), model.tolerance * square)
            pull = rod * (error * numbers[row, 1])
            put(change, i, get(change, i) - pull * inverse[i])
            add(change, j, pull * inverse[j])
        if is_done:
            return


@compiled
def step(model: Molecule, lanes: Lanes, friction: float, is_pushed: bool) -> None:
    """If ``is_pushed``, the lanes' ``slopes`` and ``gradients`` add a force on the CVs."""
    x, v, move, inverse, dt = lanes.x, lanes.v, lanes.move, model.inverse_masses, model.dt
    fill_forces(model, x, lanes.f, lanes.scratch)
    if is_pushed:
        push_cvs(model, lanes.slopes, lanes.gradients, lanes.f)
    drift, mass = get(v, 0) * 0, 0.0
    if model.holds_centre:
        for atom in range(len(x)):
            drift, mass = drift + get(v, atom) * (1 / inverse[atom]), mass + 1 / inverse[atom]
        drift *= 1 / mass
    for atom in range(len(x)):
        add(v, atom, get(lanes.f, atom) * (dt * inverse[atom]) - drift)
    constrain(model, x, v, True)
    draw_noise(lanes.streams, lanes.bits, lanes.paired_noise, len(lanes.streams))
    damping = math.exp(-friction * dt)
    spread = model.kt * (1 - damping * damping)
    for atom in range(len(x)):
        early = get(v, atom)
        late = early * damping + get(lanes.noise, atom) * math.sqrt(spread * inverse[atom])
        put(move, atom, (early + late) * (dt / 2))
        # What the constraints do to the move is added to the velocity below.
        put(v, atom, late - get(move, atom) * (1 / dt))
    constrain(model, x, move, False)
    for atom in range(len(x)):
        add(v, atom, get(move, atom) * (1 / dt))
        add(x, atom, get(move, atom))
