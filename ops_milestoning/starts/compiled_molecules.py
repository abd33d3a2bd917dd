"""Roaming and restrained walkers for compiled molecules, by Langevin dynamics.

The kernels put the slopes of the added energy, in kT per scaled CV, into ``lanes.slopes``, and
`step` turns those into forces. A `Wide` holds one number for each SIMD lane, and so each walker.
"""

from functools import cached_property, partial

import numpy as np

from ..compiling import compiled, inlined
from ..dynamics.backend import not_finite
from ..dynamics.compiled_molecules.backend import CompiledMoleculeBackend
from ..dynamics.compiled_molecules.kernels import load_from
from ..dynamics.compiled_molecules.lanes import Lanes, read_values, recentre, save, step
from ..dynamics.compiled_molecules.model import Molecule
from ..dynamics.compiled_molecules.wide import (
    LANES,
    Wide,
    add,
    exponential,
    get,
    if_less,
    nearest,
    put,
)
from ..geometry.cells import Cells
from ..kinetics.labels import label_of
from ..kinetics.legs import Restraint
from .bias import Bias, bias_energy
from .holding import holding_energy
from .masses import even_masses, nudged
from .restrained import FRICTION
from .roaming import Journey, Roamer
from .sampling import Sampler, Walker, with_a_stable_step
from .tempering import of_the_whole_system

# Walkers fill the lanes a second time only if each can then make this many steps.
_LONG_WALK = 400_000
# The steps of the finite differences: for the bias in units of sqrt(2) sigma, and for the
# restraint in units of its width.
_BIAS_NUDGE = 1e-5
_RESTRAINT_NUDGE = 1e-4


@inlined
def _offset(bias: Bias, values: np.ndarray, centre: int, cv: int) -> Wide:
    """Return one CV's signed distance from a centre, the short way round if it is periodic."""
    offset = get(values, cv) - bias.centres[centre, cv]
    period = bias.periods[cv]
    if period > 0:
        return offset - nearest(offset * (1 / period)) * period
    return offset


@inlined
def _exponent(bias: Bias, values: np.ndarray, centre: int, with_height: bool) -> Wide:
    """Return ``ln g_m`` of a centre, or ``ln(h_m g_m)``, in the notation of `starts.bias`."""
    negative_square = get(values, 0) * 0  # This is zero in every lane.
    for cv in range(len(values)):
        offset = _offset(bias, values, centre, cv)
        negative_square -= offset * offset
    height = bias.heights[centre] if with_height else 0.0
    return negative_square * bias.sharpness + height


@compiled
def _fill_bias_slopes(bias: Bias, values: np.ndarray, slopes: np.ndarray, sums: np.ndarray) -> None:
    """Fill ``slopes`` with the gradient of a plain bias; ``sums`` is work space.

    With ``d_m`` the offset from centre m, the formula in `starts.bias` has the gradient::

        2 sharpness (sum of h_m g_m d_m / sum of h_m g_m  -  sum of g_m d_m / sum of g_m)
    """
    n_cvs = len(values)
    denominator = n_cvs  # This row of `sums` follows the numerators, one for each CV.
    for cv in range(n_cvs):
        put(slopes, cv, 0)
    for sign in (1, -1):
        with_height = sign > 0
        # Terms are taken relative to the largest, or they could all underflow.
        largest = _exponent(bias, values, 0, with_height)
        for centre in range(1, len(bias.heights)):
            exponent = _exponent(bias, values, centre, with_height)
            largest = if_less(largest, exponent, exponent, largest)
        for row in range(n_cvs + 1):
            put(sums, row, 0)
        for centre in range(len(bias.heights)):
            term = exponential(_exponent(bias, values, centre, with_height) - largest)
            add(sums, denominator, term)
            for cv in range(n_cvs):
                add(sums, cv, term * _offset(bias, values, centre, cv))
        for cv in range(n_cvs):
            mean_offset = get(sums, cv) / get(sums, denominator)
            add(slopes, cv, mean_offset * (2 * sign * bias.sharpness))


@compiled
def _fill_slopes_by_differences(bias: Bias, lanes: Lanes, squares: np.ndarray) -> None:
    """Fill ``lanes.slopes`` with the gradient of any bias, by forward differences.

    Tables and the surfaces of volumes have corners, so each lane takes its own branches.
    """
    nudge = _BIAS_NUDGE / np.sqrt(bias.sharpness)
    for lane in range(LANES):
        values = lanes.after[lane]
        energy = bias_energy(bias, values, squares)
        for cv in range(len(values)):
            values[cv] += nudge
            lanes.slopes[cv, lane] = (bias_energy(bias, values, squares) - energy) / nudge
            values[cv] -= nudge


@compiled
def _roam(
    model: Molecule,
    lanes: Lanes,
    bias: Bias,
    start: np.ndarray,
    steps: int,
    states: np.ndarray,
    values: np.ndarray,
    squares: np.ndarray,
) -> bool:
    """Run a walker from each row of ``start`` under the bias; return False if one blows up.

    Fills ``states`` and ``values``, by walker and frame, with a frame every ``steps`` steps.
    """
    n_walkers = load_from(lanes, start, np.int64(0))
    read_values(model, lanes)
    for frame in range(states.shape[1]):
        recentre(lanes)
        for _ in range(steps):
            if len(bias.surfaces) or len(bias.table.lows):
                _fill_slopes_by_differences(bias, lanes, squares)
            else:
                _fill_bias_slopes(bias, lanes.values, lanes.slopes, lanes.scratch)
            step(model, lanes, FRICTION, True)
            read_values(model, lanes)
        for lane in range(n_walkers):
            if not save(lanes, lane, states[lane, frame]):
                return False
            for cv in range(values.shape[2]):
                values[lane, frame, cv] = lanes.after[lane, cv]
    return True


class LanesRoamer(Roamer):
    """This roamer moves a group of walkers side by side, one in each lane."""

    backend: CompiledMoleculeBackend
    walkers = most_walkers = 2 * LANES
    group = LANES
    patience = 2_000_000

    def __init__(self, backend: CompiledMoleculeBackend) -> None:
        super().__init__(backend)
        self.tempering = of_the_whole_system(backend)

    def count(self, cost: float) -> int:
        """Return the number of walkers. Each must relax by itself, so a short run gets fewer."""
        return self.walkers if cost >= _LONG_WALK * self.walkers else self.group

    @cached_property
    def _model(self) -> Molecule:
        """The walkers' molecule has the masses of `even_masses`, where those are safe.

        They are not with constraints, under which the distribution depends on the masses, or if
        an atom has no bond to set its stiffness.
        """
        backend = self.backend
        model = backend.model
        has_unbonded_atoms = len(np.unique(model.bonds.atoms)) < backend.atoms
        if len(model.constraints.atoms) or has_unbonded_atoms:
            return model
        positions = backend.state_of(backend.codec.template)[: 3 * backend.atoms]
        masses = even_masses(backend.structure.masses, backend.forces(nudged(positions)))
        return model._replace(inverse_masses=(1 / masses).astype(np.float32))

    def roam(self, states: np.ndarray, tuning: np.ndarray, bias: Bias, frames: int) -> Journey:
        """Run Langevin dynamics under the bias. There is nothing to tune."""
        return self.roam_heated(states, bias, frames, heat=1.0)

    def roam_heated(self, states: np.ndarray, bias: Bias, frames: int, heat: float) -> Journey:
        """Run at this factor on the temperature. Velocities come and go for the real masses."""
        backend = self.backend
        model = self._model._replace(kt=self._model.kt * heat, dt=self._model.dt / heat**0.5)
        states = np.array(states, order="C")
        velocities = slice(3 * backend.atoms, 6 * backend.atoms)
        speedup = np.repeat(np.sqrt(self._model.inverse_masses / backend.model.inverse_masses), 3)
        states[:, velocities] *= speedup

        visited = np.repeat(states[:, None], frames, axis=1)
        values = np.empty((len(states), frames, len(bias.periods)))
        lanes = backend.new_lanes()
        squares = np.empty(len(bias.heights))
        if not _roam(model, lanes, bias, states, self.frame_cost, visited, values, squares):
            raise not_finite("for a roaming walker")
        visited[..., velocities] /= speedup
        backend.force_evaluations += len(states) * frames * self.frame_cost
        return Journey(visited, values, np.zeros(0))


@compiled
def _run_restrained(
    model: Molecule, cells: Cells, lanes: Lanes, restraint: Restraint, state: np.ndarray, steps: int
) -> bool:
    """Advance the one row of ``state`` in place; return False if it blows up.

    The restraint's slopes are taken by central differences.
    """
    load_from(lanes, state, np.int64(0))
    nudge = _RESTRAINT_NUDGE * restraint.width
    for _ in range(steps):
        read_values(model, lanes)
        values = lanes.after[0]
        for cv in range(len(values)):
            values[cv] += nudge
            above = holding_energy(cells, restraint, values)
            values[cv] -= 2 * nudge
            below = holding_energy(cells, restraint, values)
            values[cv] += nudge
            lanes.slopes[cv, 0] = (above - below) / (2 * nudge)
        step(model, lanes, FRICTION, True)
    return save(lanes, np.int64(0), state[0])


class LaneSampler(Sampler):
    """This sampler runs restrained Langevin dynamics in one lane, and leaves the others idle.

    ``spacing`` counts integration steps.
    """

    backend: CompiledMoleculeBackend
    default_spacing = 500

    def _advance(
        self, restraint: Restraint, steps: int, state: np.ndarray, step_share: float
    ) -> np.ndarray:
        """Return the state after ``steps`` steps from fresh velocities."""
        backend = self.backend
        backend.require(steps)
        moved = backend.thermalise_all(state[None])
        lanes = backend.new_lanes()
        model = backend.model._replace(dt=backend.model.dt * step_share)
        backend.force_evaluations += steps
        if not _run_restrained(model, backend.cells, lanes, restraint, moved, steps):
            raise not_finite(f"near milestone {label_of(restraint.face)}")
        return moved[0]

    def run(
        self, walker: Walker, restraint: Restraint, count: int, spacing: int, tune: bool = False
    ) -> tuple[np.ndarray, Walker]:
        """Return ``count`` states with fresh velocities, and the walker after them."""
        advance = partial(with_a_stable_step, partial(self._advance, restraint, spacing))
        state = walker.state
        states = []
        for _ in range(count):
            state = self.unflipped(advance, state)
            states.append(state)
        return self.backend.thermalise_all(np.array(states)), Walker(state)
