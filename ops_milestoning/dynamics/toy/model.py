"""An OPS toy engine and its CVs as plain arrays, or the reason why they cannot be."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from openpathsampling.engines import toy
from openpathsampling.engines.toy import pes as terms

from ...geometry.milestones import Milestones
from ...hints import Engine, Snapshot
from ..backend import NotCompilableError
from .cv_forms import Form, form_of
from .engines import EulerMaruyamaIntegrator, MuellerBrown, masses_of

MAX_DIMENSIONS = 8


class ToyModel(NamedTuple):
    """Lengths of the tuples ``axes`` and ``cv_axes`` let the compiler unroll those loops."""

    axes: tuple[int, ...]
    cv_axes: tuple[int, ...]
    # Exponential terms: height * exp(d . form . d).
    heights: np.ndarray
    centres: np.ndarray
    forms: np.ndarray
    # Polynomial terms, per axis: sum over p = 1..6 of powers[p - 1] * (x - origin)^p.
    origins: np.ndarray
    powers: np.ndarray
    # Scaled CVs: cv_matrix @ x + cv_shift, and if they are curved the rest of a `Form`.
    is_curved: bool
    cv_squares: np.ndarray
    cv_roots: np.ndarray
    cv_matrix: np.ndarray
    cv_shift: np.ndarray
    masses: np.ndarray
    kt: float
    dt: float
    damping: float
    kicks: np.ndarray
    is_euler: bool
    steps_per_frame: int


def _leaves(pes: toy.PES, sign: float = 1.0) -> Iterator[tuple[toy.PES, float]]:
    if type(pes) in (terms.PES_Add, terms.PES_Sub):
        yield from _leaves(pes.pes1, sign)
        yield from _leaves(pes.pes2, sign if type(pes) is terms.PES_Add else -sign)
    else:
        yield pes, sign


def _potential(pes: toy.PES, masses: np.ndarray) -> tuple[np.ndarray, ...]:
    size = len(masses)
    exponentials: list[tuple[float, np.ndarray, np.ndarray]] = []
    origins, powers = [], []

    def spread(value: ArrayLike) -> np.ndarray:
        return np.broadcast_to(value, size).astype(float)

    def polynomial(origin: ArrayLike, sign: float, coefficients: dict[int, ArrayLike]) -> None:
        origins.append(spread(origin))
        powers.append([sign * spread(coefficients.get(power, 0)) for power in range(1, 7)])

    for term, sign in _leaves(pes):
        kind = type(term)
        if kind is MuellerBrown and size == 2:
            exponentials += zip(sign * term.heights, term.centres, term.forms, strict=True)
        elif kind is terms.Gaussian:
            exponentials.append((sign * term.A, spread(term.x0), -np.diag(spread(term.alpha))))
        elif kind is terms.HarmonicOscillator:
            polynomial(term.x0, sign, {2: 0.5 * term.A * term.omega**2 * masses})
        elif kind is terms.OuterWalls:
            polynomial(term.x0, sign, {6: term.sigma})
        elif kind is terms.LinearSlope:
            polynomial(0, sign, {1: term.m})
        elif kind is terms.DoubleWell:
            polynomial(0, sign, {4: term.A, 2: -2 * term.A * term.x0**2})
        else:
            raise NotCompilableError(f"the potential term {kind.__name__} is Python code")
    return (
        np.array([term[0] for term in exponentials], float),
        np.array([term[1] for term in exponentials], float).reshape(-1, size),
        np.array([term[2] for term in exponentials], float).reshape(-1, size, size),
        np.array(origins, float).reshape(-1, size),
        np.array(powers, float).reshape(-1, 6, size),
    )


def toy_model(
    milestones: Milestones, engine: Engine, template: Snapshot
) -> tuple[ToyModel, list[Form]]:
    if type(engine) is not toy.Engine:
        raise NotCompilableError(f"{type(engine).__name__} is not the stock toy or OpenMM engine")
    integrator, masses = engine.integ, masses_of(engine)
    if type(integrator) not in (toy.LangevinBAOABIntegrator, EulerMaruyamaIntegrator):
        raise NotCompilableError(f"the integrator {type(integrator).__name__} is Python code")
    if len(masses) > MAX_DIMENSIONS:
        raise NotCompilableError(f"the model has more than {MAX_DIMENSIONS} dimensions")
    scales = milestones.partition.scales
    expected = milestones.values(template) * scales
    given = zip(milestones.cvs, expected, scales, strict=True)
    cvs = [form_of(cv, template, value).over(scale) for cv, value, scale in given]
    squares, rows, shifts, roots = (np.array(part, float) for part in zip(*cvs, strict=True))
    is_euler = type(integrator) is EulerMaruyamaIntegrator
    rate, kt = integrator.gamma * integrator.dt, float(integrator.temperature)
    heights, centres, forms, origins, powers = _potential(engine.pes, masses)
    model = ToyModel(
        axes=tuple(range(len(masses))),
        cv_axes=tuple(range(len(cvs))),
        heights=heights,
        centres=centres,
        forms=forms,
        origins=origins,
        powers=powers,
        is_curved=bool(squares.any()),
        cv_squares=squares,
        cv_roots=roots,
        cv_matrix=rows,
        cv_shift=shifts,
        masses=masses,
        kt=kt,
        dt=float(integrator.dt),
        damping=1.0 - rate if is_euler else integrator.c1,
        kicks=(math.sqrt(2 * rate * kt) if is_euler else integrator.c3) / np.sqrt(masses),
        is_euler=is_euler,
        steps_per_frame=int(engine.n_steps_per_frame),
    )
    return model, cvs
