"""How wide a restraint must be for frames not to step over it.

A visit whose frames all lie far out in the restraint's tail is hardly ever drawn, and would weigh
a great deal. A run of any length then misses such visits, and with them part of the rate.
"""

import math

import numpy as np

from ..dynamics.backend import Backend
from ..dynamics.toy.backend import CompiledBackend
from ..geometry.cells import locate
from ..kinetics.legs import Restraint
from ..study.methods import Method
from .settings import StartSampling

_TRAVELS = 1.1
_FRAMES, _DEAR_FRAMES = 16, 6


def _measured_travel(backend: Backend, state: np.ndarray) -> float:
    """The RMS change of the fastest scaled CV in one frame."""
    partition, steps = backend.milestones.partition, []
    backend.reseed(np.random.SeedSequence(0))
    for _ in range(_DEAR_FRAMES if backend.is_large else _FRAMES):
        (before,) = backend.values(start := backend.thermalise_all(state[None]))
        low = min(locate(backend.cells, np.ascontiguousarray(before)), partition.n_cells - 2)
        (state,) = backend.run_legs(start, Restraint(low, low + 1, np.inf), 1)[1]
        steps.append(partition.offset(before, backend.values(state[None])[0]))
    squares = np.mean(np.square(steps), axis=0)
    return float(np.delete(squares, getattr(partition, "opaque", ())).max(initial=0) ** 0.5)


def least_width(
    backend: Backend, method: Method, starts: StartSampling, state: np.ndarray
) -> float:
    """0 if the default restraints are wide enough, or if the method needs them narrow."""
    if not method.first_pass.is_reversible or starts.width or starts.force_constant is not None:
        return 0.0
    is_known = isinstance(backend, CompiledBackend)
    width = _TRAVELS * (backend.travel if is_known else _measured_travel(backend, state))  # type: ignore[attr-defined]
    if width <= backend.default_width(backend.milestones.partition.sizes.min()):
        return 0.0
    # In coarse steps, so that runs of one study agree and can be pooled.
    return float(2 ** (math.ceil(2 * math.log2(width)) / 2))
