"""A toy model's CV as a formula that can be compiled: linear, quadratic, or a distance."""

import itertools
import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ...geometry.equivalents import evaluate, function_of
from ...hints import CV, Snapshot
from ..backend import NotCompilableError

# A formula must hold on clouds of these sizes about the initial position.
_CLOUDS, _PROBES, _TOLERANCE = (0.03, 0.3, 1.0, 3.0, 30.0), 60, 1e-9


class Form(NamedTuple):
    """``q = x . square . x + row . x + shift``. The CV is ``root * sqrt(q)``, or q if that is 0."""

    square: np.ndarray
    row: np.ndarray
    shift: float
    root: float = 0.0

    def at(self, positions: np.ndarray) -> np.ndarray:
        q = ((positions @ self.square) * positions).sum(axis=-1) + positions @ self.row + self.shift
        return self.root * np.sqrt(np.maximum(q, 0)) if self.root else q

    def over(self, scale: float) -> "Form":
        scale = scale**2 if self.root else scale
        return Form(self.square / scale, self.row / scale, self.shift / scale, self.root)

    def slopes(self, value: float) -> np.ndarray:
        """How steep it is along each axis, roughly, where it has this value."""
        bends = np.abs(np.diag(self.square))
        if self.root:
            return np.sqrt(bends)
        return np.where(bends > 0, 2 * np.sqrt(bends * abs(value)), np.abs(self.row))


class _Affine:
    """A stand-in coordinate that allows only linear arithmetic, to prove that a CV is linear."""

    def __init__(self, coefficients: np.ndarray) -> None:
        self.coefficients = coefficients  # the constant comes last

    def __add__(self, other: Any) -> "_Affine":
        if isinstance(other, Real):
            return _Affine(np.append(self.coefficients[:-1], self.coefficients[-1] + other))
        return _Affine(self.coefficients + other.coefficients)

    def __mul__(self, other: Any) -> "_Affine":
        return _Affine(self.coefficients * float(other))

    def __sub__(self, other: Any) -> "_Affine":
        return self + other * -1

    def __rsub__(self, other: Any) -> "_Affine":
        return self * -1 + other

    def __neg__(self) -> "_Affine":
        return self * -1

    def __truediv__(self, other: Any) -> "_Affine":
        return self * (1 / float(other))

    def __eq__(self, other: object) -> bool:
        raise TypeError("a comparison is not linear")

    def __bool__(self) -> bool:
        raise TypeError("a branch is not linear")

    __radd__, __rmul__ = __add__, __mul__


class _Positions:
    """A stand-in snapshot that has nothing but coordinates."""

    def __init__(self, size: int) -> None:
        self.xyz = self.coordinates = np.array([[_Affine(row) for row in np.eye(size, size + 1)]])


def _proven_linear(cv: CV, size: int) -> Form | None:
    try:
        if hasattr(cv, "measure"):
            value = cv.measure(_Positions(size))
        else:
            value = function_of(cv)(_Positions(size), **cv.kwargs)  # type: ignore[operator]
        return Form(np.zeros((size, size)), value.coefficients[:-1], value.coefficients[-1])
    except Exception:  # noqa: BLE001 - the user's function may object to a stand-in in any way
        return None


def _quadratic(positions: np.ndarray, values: np.ndarray, root: float) -> Form:
    size = positions.shape[1]
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    products = [positions[:, i] * positions[:, j] for i, j in pairs]
    terms = np.column_stack([*products, positions, np.ones(len(values))])
    found = np.linalg.lstsq(terms, values**2 if root else values, rcond=None)[0]
    found[np.abs(found) < 1e-11 * np.abs(found).max()] = 0
    square = np.zeros((size, size))
    square[tuple(np.transpose(pairs))] = found[: len(pairs)]
    return Form((square + square.T) / 2, found[len(pairs) : -1], found[-1], root)


def _fitted(cv: CV, template: Snapshot) -> Form | None:
    """``math.sqrt`` takes no stand-in, so the function is tried on many positions."""
    rng, start = np.random.default_rng(0), np.asarray(template.xyz, float)[0]
    noise = rng.standard_normal((2, len(_CLOUDS) * _PROBES, 1, len(start)))
    positions = start + noise[0] * np.repeat(_CLOUDS, _PROBES)[:, None, None]
    probes = (
        template.copy_with_replacement(coordinates=x, velocities=v)
        for x, v in zip(positions, noise[1], strict=True)
    )
    try:
        with np.errstate(all="ignore"):
            values = np.array([np.asarray(evaluate(cv, probe), float).item() for probe in probes])
    except Exception:  # noqa: BLE001 - it need not be defined that far out
        return None
    positions, near = positions[:, 0], slice(2 * _PROBES, 4 * _PROBES)
    for root in (0.0, np.sign(values[0])) if np.isfinite(values).all() else ():
        form = _quadratic(positions[near], values[near], root)
        errors = np.abs(form.at(positions) - values) / (
            np.abs(values) + np.abs(values[near]).mean()
        )
        if errors.max() < _TOLERANCE:
            return form if form.square.any() else None
    return None


def form_of(cv: CV, template: Snapshot, expected: float) -> Form:
    position = np.asarray(template.xyz, float)[0]
    if (form := _proven_linear(cv, len(position)) or _fitted(cv, template)) is None:
        raise NotCompilableError(
            f"CV {cv.name!r} is not a linear function of position, nor a distance"
        )
    if not math.isclose(form.at(position), expected, rel_tol=1e-5, abs_tol=1e-5):
        raise NotCompilableError(f"CV {cv.name!r} changes its function's value")
    return form
