"""Everything that a demo hands to the simulator."""

from typing import NamedTuple

import mdtraj
import numpy as np
import openpathsampling as paths
from openmm import Integrator, System, app, unit

from ..geometry.units import plain
from ..hints import Engine, Numbers, Snapshot
from ..moves.network import MilestoningNetwork
from ..starts.settings import StartSampling


class Setup(NamedTuple):
    network: MilestoningNetwork
    engine: Engine
    snapshot: Snapshot
    starts: StartSampling = StartSampling()


def openmm_setup(
    network: MilestoningNetwork,
    topology: app.Topology,
    system: System,
    integrator: Integrator,
    positions: Numbers,
    starts: StartSampling,
) -> Setup:
    engine = paths.engines.openmm.Engine(
        paths.engines.MDTrajTopology(mdtraj.Topology.from_openmm(topology)),
        system,
        integrator,
        options={"n_steps_per_frame": 1},
    ).named("engine")
    coordinates = plain(positions)
    snapshot = paths.engines.openmm.Snapshot.construct(
        coordinates=coordinates * unit.nanometer,
        velocities=np.zeros_like(coordinates) * (unit.nanometer / unit.picosecond),
        box_vectors=plain(system.getDefaultPeriodicBoxVectors()) * unit.nanometer,
        engine=engine,
    )
    return Setup(network, engine, snapshot, starts)
