"""A study from an OPS setup file, found by the rules of the OPS command line."""

import dataclasses
from collections.abc import Sequence

import mdtraj
import openpathsampling as paths
from openmm import unit
from openpathsampling.netcdfplus import StorableNamedObject

from ..dynamics.molecular.importing import snapshot_of
from ..errors import MilestoningError
from ..hints import Engine, Json, Snapshot
from ..moves.network import MilestoningNetwork
from ..moves.seeding import Initial
from ..simulation.simulator import MilestoningSimulation
from ..starts.settings import StartSampling
from .setup import Setup


def _choose(
    things: Sequence[StorableNamedObject], name: str | None, what: str, file: str
) -> StorableNamedObject:
    """The one with this name; or the only one; or the only named one."""
    named = [thing for thing in things if thing.is_named]
    for found in ([t for t in things if t.name == name],) if name else (things, named):
        if len(found) == 1:
            return found[0]
    if not things:
        raise MilestoningError(f"{file} holds no milestoning {what}: save one with storage.save()")
    choices = ", ".join(repr(thing.name) for thing in things)
    raise MilestoningError(f"say which {what} of {file} to use with --{what}: {choices}")


def _initial(storage: paths.Storage, tag: str | None, file: str) -> Initial:
    tags = list(storage.tags.keys())
    for name in [tag] if tag else ["initial_snapshot", "final_conditions", "initial_conditions"]:
        if name in tags:
            return storage.tags[name]
    if tag:
        raise MilestoningError(f"{file} has no tag {tag!r}, only: {', '.join(tags) or 'none'}")
    if len(storage.trajectories):
        return storage
    if not len(storage.snapshots):
        raise MilestoningError(
            f"{file} holds no snapshot: give --structure, or tag one 'initial_snapshot'"
        )
    return storage.snapshots[0]


def _read_structure(file: str, engine: Engine) -> Snapshot:
    """Its last frame, since a compiled YAML setup holds no snapshot."""
    if not isinstance(engine, paths.engines.openmm.Engine):
        raise MilestoningError("--structure applies only to the OpenMM engine")
    try:
        frame = mdtraj.load(file, top=engine.topology.mdtraj)[-1]
    except (OSError, ValueError, IndexError, TypeError) as error:
        raise MilestoningError(f"MDTraj cannot read {file}: {error}") from error
    has_box = frame.unitcell_vectors is not None and engine.system.usesPeriodicBoundaryConditions()
    box = frame.unitcell_vectors[0] if has_box else engine.system.getDefaultPeriodicBoxVectors()
    return snapshot_of(engine, frame.xyz[0], box)


def read_setup(
    storage: paths.Storage,
    file: str,
    start_settings: Json,
    network: str | None,
    engine: str | None,
    init_frame: str | None,
    structure: str | None,
) -> Setup:
    """A stored `MilestoningSimulation` supplies the start sampling that is not given."""
    networks = [thing for thing in storage.networks if isinstance(thing, MilestoningNetwork)]
    stand_ins = ("NoEngine", "FileEngine", "TopologyEngine", "OpenMMToolsTestsystemEngine")
    engines = [e for e in storage.engines if e is not None and type(e).__name__ not in stand_ins]
    chosen = _choose(networks, network, "network", file), _choose(engines, engine, "engine", file)
    if "temperature" in start_settings and isinstance(chosen[1], paths.engines.openmm.Engine):
        start_settings = start_settings | {
            "temperature": start_settings["temperature"] * unit.kelvin
        }
    stored = [s.starts for s in storage.pathsimulators if isinstance(s, MilestoningSimulation)]
    starts = dataclasses.replace(stored[-1] if stored else StartSampling(), **start_settings)
    initial = (
        _read_structure(structure, chosen[1]) if structure else _initial(storage, init_frame, file)
    )
    return Setup(*chosen, initial, starts)
