"""The physics that a user's Context holds beyond its System: the values of its parameters."""

from collections.abc import Mapping
from xml.etree import ElementTree

import openmm
import openpathsampling as paths
from openmm import unit

from ...geometry.units import plain
from ...hints import Engine

# Barostats and Andersen's thermostat name their parameters by functions of these names.
_BUILT_IN = ("Pressure", "Temperature", "SurfaceTension", "CollisionFrequency")


def context_of(engine: Engine) -> openmm.Context | None:
    return engine.simulation.context if engine.platform else None


def with_parameters(system: openmm.System, values: Mapping[str, float]) -> openmm.System:
    """A copy with these as its defaults, or the system itself if it has them already.

    Values that no force takes are left out, such as the pressure of an NPT state for NVT. Were one
    missed, the forces would differ from those of the user's context, and a run refuses that.
    """
    if not values:
        return system
    text = openmm.XmlSerializer.serialize(system)
    tree = ElementTree.fromstring(text)
    for entry in tree.iterfind(".//Parameter[@default]"):
        if (name := entry.attrib["name"]) in values:
            entry.set("default", repr(float(values[name])))
    copy = openmm.XmlSerializer.deserialize(ElementTree.tostring(tree, "unicode"))
    for force in copy.getForces():
        for what in _BUILT_IN:
            if hasattr(force, what) and (name := getattr(force, what)()) in values:
                getattr(force, f"setDefault{what}")(values[name])
        if isinstance(force, openmm.MonteCarloAnisotropicBarostat):
            names = force.PressureX(), force.PressureY(), force.PressureZ()
            pressures = map(values.get, names, plain(force.getDefaultPressure() / unit.bar))
            force.setDefaultPressure(list(pressures))
    return system if openmm.XmlSerializer.serialize(copy) == text else copy


def as_configured(engine: Engine) -> Engine:
    """An engine whose system alone gives what this one runs, for files and workers to rebuild."""
    if (context := context_of(engine)) is None:
        return engine
    system = with_parameters(engine.system, dict(context.getParameters()))
    if system is engine.system:
        return engine
    return paths.engines.openmm.Engine(
        engine.topology, system, engine.integrator, engine.openmm_properties, engine.options
    )
