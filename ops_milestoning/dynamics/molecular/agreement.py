"""The net under all that we do to a system: our contexts against the user's own, without noise."""

import re
import time

import numpy as np
import openmm

from ...errors import MilestoningError
from .context import StateContext, split_state
from .integrators import copy_of

_STEPS, _TIMED_STEPS, _TIMED_SECONDS = 4, 50, 0.3
# Of an atom's force, or of the RMS: on one platform, and between two, whose PME grids may differ.
_SAME_PLATFORM, _OTHER_PLATFORM = 5e-3, 3e-2
_NOISY = (openmm.LangevinMiddleIntegrator, openmm.LangevinIntegrator, openmm.BrownianIntegrator)


def without_noise(
    system: openmm.System, integrator: openmm.Integrator
) -> tuple[openmm.System, openmm.Integrator]:
    def silence(found: re.Match[str]) -> str:
        return re.sub(r"\buniform\b", "0.5", re.sub(r"\bgaussian\b", "0", found[0]))

    text = re.sub(
        r'computationExpression="[^"]*"', silence, openmm.XmlSerializer.serialize(integrator)
    )
    system, integrator = copy_of(system), openmm.XmlSerializer.deserialize(text)
    if isinstance(integrator, openmm.DrudeLangevinIntegrator):
        integrator.setDrudeTemperature(0)
        integrator.setTemperature(0)
    elif isinstance(integrator, _NOISY) or type(integrator).__name__ == "DPDIntegrator":
        integrator.setTemperature(0)
    for force in system.getForces():
        if "Barostat" in type(force).__name__:
            force.setFrequency(0)
        elif isinstance(force, openmm.AndersenThermostat):
            force.setDefaultCollisionFrequency(0)
    return system, integrator


def _compare(
    ours: np.ndarray, theirs: np.ndarray, share: float, floor: float, what: str, advice: str
) -> None:
    sizes, errors = (np.linalg.norm(part, axis=1) for part in (theirs, ours - theirs))
    excess = errors - share * np.maximum(sizes, np.sqrt(np.mean(sizes**2))) - floor
    if excess.max() > 0:
        atom = int(excess.argmax())
        raise MilestoningError(
            f"we would not run your physics: atom {atom} differs from your own context in its "
            f"{what} (by {errors[atom]:.3g}, of {sizes[atom]:.3g}). {advice}"
        )


def _moves(context: StateContext, state: np.ndarray) -> np.ndarray:
    context.load(state)
    for _ in range(_STEPS):
        context.step_freely()
    return split_state(context.state() - state, context.atoms)[0]


def check_steps(ours: StateContext, theirs: StateContext, state: np.ndarray) -> float:
    """Both are without noise. Returns the seconds that one of the user's steps takes."""
    advice = "Please report this; fast=False may avoid it"
    theirs.load(state)
    theirs.context.applyConstraints(1e-7)
    theirs.context.applyVelocityConstraints(1e-7)
    ours.load(state := theirs.state())
    forces = [side.forces(side.integrator.getIntegrationForceGroups()) for side in (ours, theirs)]
    _compare(forces[0], forces[1], _SAME_PLATFORM, 1e-3, "force", advice)
    mine, own, again = (_moves(side, state) for side in (ours, theirs, theirs))
    # An integrator whose noise or memory we could not switch off does not even repeat itself.
    floor = 3e-5 + 10 * np.abs(own - again).max()
    _compare(mine, own, 0.02, floor, f"move over {_STEPS} steps without noise", advice)
    began, steps = time.perf_counter(), 0
    while steps < _TIMED_STEPS and time.perf_counter() < began + _TIMED_SECONDS:
        theirs.step(1)
        steps += 1
    theirs.state()  # waits for a GPU
    return (time.perf_counter() - began) / max(steps, 1)


def check_forces(ours: StateContext, theirs: openmm.Context, state: np.ndarray) -> None:
    """Against the user's live context, which stays where it stands."""
    groups = theirs.getIntegrator().getIntegrationForceGroups()
    try:
        seen = theirs.getState(getPositions=True, getForces=True, groups=groups)
    except openmm.OpenMMException:  # it has no positions yet, and so none to lose
        theirs.setPositions(split_state(state, ours.atoms)[0])
        seen = theirs.getState(getPositions=True, getForces=True, groups=groups)
    state = state.copy()
    positions, _, box = split_state(state, ours.atoms)
    positions[:] = seen.getPositions(asNumpy=True)._value
    box[:] = seen.getPeriodicBoxVectors(asNumpy=True)._value
    ours.load(state)
    is_same = theirs.getPlatform().getName() == ours.context.getPlatform().getName()
    _compare(
        ours.forces(ours.integrator.getIntegrationForceGroups()),
        seen.getForces(asNumpy=True)._value, _SAME_PLATFORM if is_same else _OTHER_PLATFORM, 1e-3,
        "force", "If the System was changed after that context was made, reinitialize the context",
    )  # fmt: skip
