"""Forces and CVs of sixteen copies of a molecule at once."""

import math

import numpy as np

from ...compiling import compiled, inlined
from .model import Molecule, Terms
from .wide import LANES, Wide, add, arctan2, cross, dot, get, if_less, inverse_root, nearest, put

F32 = np.float32


@inlined
def _bend(first: Wide, middle: Wide, last: Wide) -> tuple[Wide, Wide, Wide]:
    """The angle, and its gradients in the two outer points."""
    a, b = first - middle, last - middle
    short_a, short_b = inverse_root(dot(a, a)), inverse_root(dot(b, b))
    a, b = a * short_a, b * short_b
    normal, cosine = cross(a, b), dot(a, b)
    square = dot(normal, normal) + 1e-12
    steep = inverse_root(square)
    by_first, by_last = (a * cosine - b) * (steep * short_a), (b * cosine - a) * (steep * short_b)
    return arctan2(square * steep, cosine), by_first, by_last


@inlined
def _twist(p: Wide, q: Wide, r: Wide, s: Wide) -> tuple[Wide, Wide, tuple[Wide, Wide, Wide, Wide]]:
    """A dihedral's sine and cosine, and what `_twist_gradients` needs."""
    a, axis, c = q - p, r - q, s - r
    near, far, square = cross(a, axis), cross(axis, c), dot(axis, axis)
    short, thin, slim = (
        inverse_root(square),
        inverse_root(dot(near, near)),
        inverse_root(dot(far, far)),
    )
    length, both = square * short, thin * slim
    by_p, by_s = near * (0 - length * thin * thin), far * (length * slim * slim)
    shares = dot(a, axis) * short * short, dot(c, axis) * short * short
    return length * dot(a, far) * both, dot(near, far) * both, (by_p, by_s, shares[0], shares[1])


@inlined
def _twist_gradients(
    parts: tuple[Wide, Wide, Wide, Wide], factor: Wide
) -> tuple[Wide, Wide, Wide, Wide]:
    first, last = parts[0] * factor, parts[1] * factor
    lever = last * parts[3] - first * parts[2]
    return first, lever - first, 0 - last - lever, last


@inlined
def _twist_of(x: np.ndarray, atoms: np.ndarray, row: int, at: int) -> tuple[Wide, Wide, Wide]:
    i, j, k, m = atoms[row, at], atoms[row, at + 1], atoms[row, at + 2], atoms[row, at + 3]
    return _twist(get(x, i), get(x, j), get(x, k), get(x, m))


@inlined
def _turn(f: np.ndarray, atoms: np.ndarray, row: int, at: int, parts: Wide, slope: Wide) -> None:
    forces = _twist_gradients(parts, 0 - slope)
    add(f, atoms[row, at], forces[0])
    add(f, atoms[row, at + 1], forces[1])
    add(f, atoms[row, at + 2], forces[2])
    add(f, atoms[row, at + 3], forces[3])


@inlined
def _repulsion(pairs: np.ndarray, row: np.uint64, apart: Wide) -> Wide:
    """The force over the distance."""
    near = inverse_root(dot(apart, apart))
    square = near * near
    sixth = square * square * square
    return ((pairs[row, 1] * sixth - pairs[row, 2]) * sixth + pairs[row, 0] * near) * square


@compiled
def _pair_forces(pairs: np.ndarray, x: np.ndarray, f: np.ndarray) -> None:
    """Two atoms at a time, since the others do not all fit in the first cache."""
    size = len(x)
    for i in range(0, size - 1, 2):
        first, second = get(x, i), get(x, i + 1)
        on_first = (first - second) * _repulsion(pairs, np.uint64(i * size + i + 1), first - second)
        on_second = 0 - on_first
        for j in range(i + 2, size):
            one, two = first - get(x, j), second - get(x, j)
            by_one, by_two = (
                _repulsion(pairs, np.uint64(i * size + j), one),
                _repulsion(pairs, np.uint64((i + 1) * size + j), two),
            )
            one, two = one * by_one, two * by_two
            on_first, on_second = on_first + one, on_second + two
            put(f, j, get(f, j) - one - two)
        add(f, i, on_first)
        add(f, i + 1, on_second)


@compiled
def _spring_forces(bonds: Terms, angles: Terms, x: np.ndarray, f: np.ndarray) -> None:
    atoms, numbers = bonds
    for row in range(len(atoms)):
        apart = get(x, atoms[row, 0]) - get(x, atoms[row, 1])
        push = apart * (numbers[row, 1] * (numbers[row, 0] * inverse_root(dot(apart, apart)) - 1))
        add(f, atoms[row, 0], push)
        add(f, atoms[row, 1], 0 - push)
    atoms, numbers = angles
    for row in range(len(atoms)):
        i, j, k = atoms[row, 0], atoms[row, 1], atoms[row, 2]
        angle, by_first, by_last = _bend(get(x, i), get(x, j), get(x, k))
        pull = numbers[row, 1] * (numbers[row, 0] - angle)
        add(f, i, by_first * pull)
        add(f, k, by_last * pull)
        add(f, j, 0 - (by_first + by_last) * pull)


@compiled
def _torsion_forces(torsions: Terms, impropers: Terms, x: np.ndarray, f: np.ndarray) -> None:
    atoms, numbers = torsions
    for row in range(len(atoms)):
        sine, cosine, parts = _twist_of(x, atoms, row, 0)
        s, c, slope = sine, cosine, numbers[row, 0] * sine + numbers[row, 1] * cosine
        for order in range(1, atoms[row, 4]):
            s, c = s * cosine + c * sine, c * cosine - s * sine
            slope += numbers[row, 2 * order] * s + numbers[row, 2 * order + 1] * c
        _turn(f, atoms, row, 0, parts, slope)
    atoms, numbers = impropers
    for row in range(len(atoms)):
        sine, cosine, parts = _twist_of(x, atoms, row, 0)
        off = arctan2(sine, cosine) - numbers[row, 1]
        off -= nearest(off * (0.5 / math.pi)) * (2 * math.pi * numbers[row, 2])
        _turn(f, atoms, row, 0, parts, numbers[row, 0] * off)


@compiled
def _map_forces(
    atoms: np.ndarray, patches: np.ndarray, x: np.ndarray, f: np.ndarray, scratch: np.ndarray
) -> None:
    for row in range(len(atoms)):
        first, size = atoms[row, 8], atoms[row, 9]
        one, two, scale = (
            _twist_of(x, atoms, row, 0),
            _twist_of(x, atoms, row, 4),
            size / (2 * math.pi),
        )
        for which, (sine, cosine, _) in enumerate((one, two)):
            place = arctan2(sine, cosine) * scale
            place = if_less(place, 0, place + size, place)
            put(scratch, which, if_less(place, size, place, 0))  # also keeps a NaN out of the table
        for lane in range(LANES):
            i, j = int(scratch[0, lane]), int(scratch[1, lane])
            u, w, patch = scratch[0, lane] - F32(i), scratch[1, lane] - F32(j), first + i * size + j
            by_u = by_w = value = F32(0)
            for power in range(3, -1, -1):
                c1, c2, c3 = (
                    patches[patch, power, 1],
                    patches[patch, power, 2],
                    patches[patch, power, 3],
                )
                by_u = by_u * u + value
                value = value * u + ((c3 * w + c2) * w + c1) * w + patches[patch, power, 0]
                by_w = by_w * u + (F32(3) * c3 * w + F32(2) * c2) * w + c1
            scratch[0, lane], scratch[1, lane] = by_u, by_w
        _turn(f, atoms, row, 0, one[2], get(scratch, 0) * scale)
        _turn(f, atoms, row, 4, two[2], get(scratch, 1) * scale)


@compiled
def fill_forces(model: Molecule, x: np.ndarray, f: np.ndarray, scratch: np.ndarray) -> None:
    for atom in range(len(x)):
        put(f, atom, 0)
    _pair_forces(model.pairs, x, f)
    _spring_forces(model.bonds, model.angles, x, f)
    _torsion_forces(model.torsions, model.impropers, x, f)
    _map_forces(model.map_torsions.atoms, model.patches, x, f, scratch)


@compiled
def fill_values(model: Molecule, x: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> None:
    """The scaled CVs; and the gradient of CV ``k``, unscaled, in its point ``p`` at ``4 k + p``."""
    atoms, weights = model.cv_atoms
    for k in range(len(model.cv_points)):
        count, at = model.cv_points[k, 0], 4 * k
        for point in range(count):  # the points first borrow their gradients' places
            put(gradients, at + point, 0)
            for row in range(model.cv_points[k, point + 1], model.cv_points[k, point + 2]):
                add(gradients, at + point, get(x, atoms[row, 0]) * weights[row, 0])
        p, q, r, s = (
            get(gradients, at),
            get(gradients, at + 1),
            get(gradients, at + 2),
            get(gradients, at + 3),
        )
        if count == 2:
            short = inverse_root(dot(p - q, p - q))
            value, p, q = dot(p - q, p - q) * short, (p - q) * short, (q - p) * short
        elif count == 3:
            value, p, r = _bend(p, q, r)
            q = 0 - p - r
        else:
            sine, cosine, parts = _twist(p, q, r, s)
            value = arctan2(sine, cosine)
            p, q, r, s = _twist_gradients(parts, 1)
        put(values, k, value * (1 / model.cv_scales[k]))
        for point, gradient in enumerate((p, q, r, s)):
            put(gradients, at + point, gradient)


@compiled
def push_cvs(model: Molecule, slopes: np.ndarray, gradients: np.ndarray, f: np.ndarray) -> None:
    """Add the force of an energy with these slopes, in kT, in the scaled CVs."""
    atoms, weights = model.cv_atoms
    for k in range(len(model.cv_points)):
        for point in range(model.cv_points[k, 0]):
            force = get(gradients, 4 * k + point) * (
                get(slopes, k) * (-model.kt / model.cv_scales[k])
            )
            for row in range(model.cv_points[k, point + 1], model.cv_points[k, point + 2]):
                add(f, atoms[row, 0], force * weights[row, 0])
