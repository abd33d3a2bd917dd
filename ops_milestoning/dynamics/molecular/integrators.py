"""What we know of OpenMM integrators: their velocities, their temperature, their reversal."""

import re
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import openmm
from openmm import unit

from ...errors import MilestoningError
from ...geometry.units import thermal_energy

Custom: TypeAlias = openmm.CustomIntegrator
T = TypeVar("T")
_LANGEVIN = (openmm.LangevinMiddleIntegrator, openmm.LangevinIntegrator)
_SYMMETRIC_FAMILIES = {"LangevinIntegrator", "VelocityVerletIntegrator"}
_VARIABLE_STEP = "lifetimes are counted in steps: use a fixed time step"
_QUANTUM = "its nuclei do not follow the Boltzmann distribution that start points are drawn from"
_HOT_DRUDES = "we can keep its Drude pairs cold only with DrudeLangevinIntegrator"
_REFUSED = {
    "VariableLangevinIntegrator": _VARIABLE_STEP, "VariableVerletIntegrator": _VARIABLE_STEP,
    "RPMDIntegrator": _QUANTUM, "QTBIntegrator": _QUANTUM,
    "DrudeSCFIntegrator": _HOT_DRUDES, "DrudeNoseHooverIntegrator": _HOT_DRUDES,
}  # fmt: skip


@dataclass(frozen=True)
class Traits:
    """Facts about an integrator.

    ``lags`` says that its velocities are half a step behind its positions, so that the
    reversed state is ``-(v + dt f / m)`` and not ``-v``.
    """

    lags: bool
    kt: float | None
    deterministic: bool = False
    has_inertia: bool = True
    irreversible: str | None = None
    caution: str | None = None


def copy_of(thing: T) -> T:
    return openmm.XmlSerializer.deserialize(openmm.XmlSerializer.serialize(thing))


def steps_of(integrator: Custom) -> list[tuple[int, str, str]]:
    return [tuple(integrator.getComputationStep(i)) for i in range(integrator.getNumComputations())]


def global_names(integrator: Custom) -> list[str]:
    return list(map(integrator.getGlobalVariableName, range(integrator.getNumGlobalVariables())))


def _splitting(integrator: Custom) -> str:
    """The order of kicks (V), drifts (R) and thermostat steps (O)."""
    letters = ""
    for kind, variable, expression in steps_of(integrator):
        if kind == Custom.ComputePerDof and variable == "x":
            letters += "R"
        elif kind == Custom.ComputePerDof and variable == "v":
            letters += "O" if "gaussian" in expression else "V" if "f" in expression else ""
    return letters


def _custom_traits(integrator: Custom) -> Traits:
    if "_restorable__class_hash" in global_names(integrator) and type(integrator) is Custom:
        from openpathsampling.engines.openmm.engine import restore_custom_integrator_interface

        integrator = restore_custom_integrator_interface(copy_of(integrator))
    name, splitting = type(integrator).__name__, _splitting(integrator)
    kt = integrator.getGlobalVariableByName("kT") if "kT" in global_names(integrator) else None
    expressions = " ".join(step[2] for step in steps_of(integrator))
    deterministic = "gaussian" not in expressions and "uniform" not in expressions
    families = {
        base.__name__ for base in type(integrator).__mro__ if "openmmtools" in base.__module__
    }
    irreversible = caution = None
    if splitting != splitting[::-1] or any("Nonequilibrium" in family for family in families):
        irreversible = f"the steps of {name} ({' '.join(splitting)}) are not symmetric in time"
    elif not families & _SYMMETRIC_FAMILIES:
        caution = (
            f"{name} is an integrator that we do not know; time is reversed by negating its "
            "velocities, which is right only if they are on-step and it samples equilibrium."
        )
    return Traits(False, kt, deterministic, True, irreversible, caution)


def traits_of(integrator: openmm.Integrator, system: openmm.System) -> Traits:
    for kind in type(integrator).__mro__:
        if kind.__name__ in _REFUSED:
            raise MilestoningError(f"{kind.__name__} cannot be used: {_REFUSED[kind.__name__]}")
    if isinstance(integrator, openmm.CustomIntegrator):
        return _custom_traits(integrator)
    if isinstance(integrator, _LANGEVIN):
        frictionless = integrator.getFriction()._value == 0
        return Traits(True, thermal_energy(integrator.getTemperature()), frictionless)
    if isinstance(integrator, openmm.BrownianIntegrator):
        return Traits(False, thermal_energy(integrator.getTemperature()), has_inertia=False)
    if isinstance(integrator, openmm.VerletIntegrator):
        for force in system.getForces():
            if isinstance(force, openmm.AndersenThermostat):
                return Traits(True, thermal_energy(force.getDefaultTemperature()))
        return Traits(True, None, deterministic=True)
    temperature = getattr(integrator, "getTemperature", None)
    return Traits(
        True,
        None if temperature is None else thermal_energy(temperature()),
        irreversible=f"{type(integrator).__name__} has state beyond positions and velocities",
    )


def groups_read(integrator: openmm.Integrator) -> set[int]:
    """The force groups that an integrator with several time steps asks for by number."""
    steps = steps_of(integrator) if isinstance(integrator, openmm.CustomIntegrator) else []
    return {int(n) for step in steps for n in re.findall(r"\b(?:f|energy)(\d+)\b", step[2])}


def groups_used(system: openmm.System) -> set[int]:
    """PME's reciprocal part may have a group of its own."""
    forces = system.getForces()
    apart = [f for f in forces if hasattr(f, "getReciprocalSpaceForceGroup")]
    groups = {force.getForceGroup() for force in forces}
    return groups | {force.getReciprocalSpaceForceGroup() for force in apart} - {-1}


def plain_thermostat(
    integrator: openmm.Integrator, kt: float, friction: float
) -> openmm.Integrator:
    """Langevin dynamics that samples what the user's integrator does, with a safe time step."""
    if isinstance(integrator, openmm.DrudeLangevinIntegrator):
        return copy_of(integrator)
    drifts = _splitting(integrator).count("R") if groups_read(integrator) else 1
    step = integrator.getStepSize() / max(drifts, 1)
    plain = openmm.LangevinMiddleIntegrator(kt / thermal_energy(1 * unit.kelvin), friction, step)
    plain.setConstraintTolerance(integrator.getConstraintTolerance())
    return plain


def as_custom(integrator: openmm.Integrator, system: openmm.System) -> Custom | None:
    """The same dynamics as a list of steps, or None if OpenMM does not tell them."""
    if isinstance(integrator, openmm.CustomIntegrator):
        return None if integrator.getNumTabulatedFunctions() else integrator
    if not isinstance(integrator, _LANGEVIN):
        return None
    custom = Custom(integrator.getStepSize())
    custom.setConstraintTolerance(integrator.getConstraintTolerance())
    custom.setIntegrationForceGroups(integrator.getIntegrationForceGroups())
    rate = integrator.getFriction() * integrator.getStepSize()
    kt = thermal_energy(integrator.getTemperature())
    thermostat = f"exp(-{rate!r})*v + sqrt({kt!r}*(1-exp(-2*{rate!r}))/m)*gaussian"
    custom.addPerDofVariable("drift", 0)
    custom.addUpdateContextState()
    custom.addComputePerDof("v", "v + dt*f/m")
    if system.getNumConstraints():
        custom.addConstrainVelocities()
    custom.addComputePerDof("drift", "x + dt*v/2")
    custom.addComputePerDof("v", thermostat)
    custom.addComputePerDof("x", "drift + dt*v/2")
    # On a GPU, virtual sites follow their atoms only in the step that constrains.
    if system.getNumConstraints() or any(
        map(system.isVirtualSite, range(system.getNumParticles()))
    ):
        custom.addComputePerDof("drift", "x")
        custom.addConstrainPositions()
        custom.addComputePerDof("v", "v + (x - drift)/dt")
    return custom
