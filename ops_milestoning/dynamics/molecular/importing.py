"""An OPS engine and snapshot from what an OpenMM user has."""

import os
from pathlib import Path
from typing import TypeAlias

import mdtraj
import openmm
import openpathsampling as paths
from openmm import app, unit

from ...errors import MilestoningError
from ...geometry.units import plain
from ...hints import Engine, FilePath, Numbers, Snapshot
from . import platforms
from .integrators import copy_of
from .parameters import with_parameters

Saved: TypeAlias = "openmm.State | FilePath | bytes"
_PHYSICS = ("Precision", "DeterministicForces", "UseCpuPme", "OpenCLPlatformIndex")


def engine_of(
    topology: app.Topology,
    system: openmm.System,
    integrator: openmm.Integrator,
    properties: dict[str, str] | None = None,
) -> Engine:
    if topology.getNumAtoms() != system.getNumParticles():
        raise MilestoningError(
            f"the topology has {topology.getNumAtoms()} atoms, but the system "
            f"{system.getNumParticles()}"
        )
    wrapped = paths.engines.MDTrajTopology(mdtraj.Topology.from_openmm(topology))
    options = {"n_steps_per_frame": 1}
    return paths.engines.openmm.Engine(wrapped, system, integrator, properties, options)


def snapshot_of(
    engine: Engine, positions: Numbers, box: Numbers, velocities: "Numbers | None" = None
) -> Snapshot:
    coordinates = plain(positions)
    speeds = 0 * coordinates if velocities is None else plain(velocities)
    return paths.engines.openmm.Snapshot.construct(
        coordinates=coordinates * unit.nanometer,
        velocities=speeds * (unit.nanometer / unit.picosecond),
        box_vectors=plain(box) * unit.nanometer,
        engine=engine,
    )


def _everything(context: openmm.Context) -> openmm.State:
    return context.getState(getPositions=True, getVelocities=True, getParameters=True)


def _from_checkpoint(
    data: bytes, system: openmm.System, integrator: openmm.Integrator, properties: dict[str, str]
) -> openmm.State:
    """A checkpoint names its platform near its start, and loads only there."""
    names = [n for n in ("Reference", "CPU", *platforms.GPU_PLATFORMS) if n.encode() in data[:64]]
    if not names or names[0] not in platforms.available():
        where = f"the {names[0]} platform, which is not here" if names else "an unknown platform"
        raise MilestoningError(f"the checkpoint needs {where}: save an XML state with saveState")
    platform, problem = openmm.Platform.getPlatformByName(names[0]), None
    precisions = ("single", "mixed", "double") if names[0] in platforms.GPU_PLATFORMS else ("",)
    for precision in precisions:
        try:
            chosen = {"Precision": precision} if precision else {}
            context = openmm.Context(system, copy_of(integrator), platform, chosen)
            context.loadCheckpoint(data)
        except openmm.OpenMMException as error:
            problem = error
        else:
            properties |= chosen
            return _everything(context)
    raise MilestoningError(f"the checkpoint does not load into this system: {problem}")


def _read_state(
    saved: Saved, system: openmm.System, integrator: openmm.Integrator, properties: dict[str, str]
) -> openmm.State:
    """A checkpoint adds its precision to the ``properties``."""
    if isinstance(saved, openmm.State):
        return saved
    if not isinstance(saved, (str, bytes, os.PathLike)):
        raise MilestoningError(
            f"state must be a State, its XML file or a checkpoint, not {saved!r}"
        )
    try:
        data = saved if isinstance(saved, bytes) else Path(saved).read_bytes()
    except OSError as error:
        raise MilestoningError(f"cannot read the state {saved!s:.100}: {error.strerror}") from error
    if data.startswith(b"OpenMM Binary Checkpoint"):
        return _from_checkpoint(data, system, integrator, properties)
    try:
        encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        state = openmm.XmlSerializer.deserialize(data.decode(encoding).lstrip())
    except (ValueError, openmm.OpenMMException):
        state = None
    if not isinstance(state, openmm.State):
        raise MilestoningError("the state is neither a whole XML State nor an OpenMM checkpoint")
    return state


def _start(engine: Engine, state: openmm.State) -> Snapshot:
    if not state.getDataTypes() & openmm.State.Positions:
        raise MilestoningError("the state holds no positions: get it with getPositions=True")
    has_velocities = state.getDataTypes() & openmm.State.Velocities
    velocities = state.getVelocities(asNumpy=True) if has_velocities else None
    box = state.getPeriodicBoxVectors(asNumpy=True)
    return snapshot_of(engine, state.getPositions(asNumpy=True), box, velocities)


def from_simulation(simulation: app.Simulation) -> tuple[Engine, Snapshot]:
    context, platform = simulation.context, simulation.context.getPlatform()
    values = {
        name: platform.getPropertyValue(context, name) for name in platform.getPropertyNames()
    }
    # Device 0 is also what a user gets who has not chosen, and may have several.
    kept = _PHYSICS + ("DeviceIndex",) * (values.get("DeviceIndex") != "0")
    properties = {name: values[name] for name in kept if name in values}
    engine = engine_of(simulation.topology, simulation.system, simulation.integrator, properties)
    engine._simulation = simulation  # as OPS's own from_new_options shares one
    try:
        return engine, _start(engine, _everything(context))
    except openmm.OpenMMException as error:
        raise MilestoningError(f"the Simulation has no state to start from: {error}") from error


def from_parts(
    system: openmm.System, integrator: openmm.Integrator, topology: app.Topology, saved: Saved
) -> tuple[Engine, Snapshot]:
    properties: dict[str, str] = {}
    state = _read_state(saved, system, integrator, properties)
    if state.getDataTypes() & openmm.State.Parameters:
        system = with_parameters(system, dict(state.getParameters()))
    engine = engine_of(topology, system, copy_of(integrator), properties)
    return engine, _start(engine, state)


def from_openmm(
    source: app.Simulation | openmm.System,
    integrator: openmm.Integrator | None,
    topology: app.Topology | None,
    state: "Saved | None",
) -> tuple[Engine, Snapshot]:
    if isinstance(source, app.Simulation) and (integrator, topology, state) == (None,) * 3:
        return from_simulation(source)
    if isinstance(source, openmm.System) and integrator and topology and state is not None:
        return from_parts(source, integrator, topology, state)
    raise MilestoningError(
        "give an openmm.app.Simulation alone, or a System with its integrator, topology and state"
    )
