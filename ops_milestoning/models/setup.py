"""Everything that a demo hands to the simulator."""

from typing import Any, NamedTuple

import mdtraj
import numpy as np
import openpathsampling as paths
from openmm import unit

from ..dynamics.settings import StartSampling
from ..geometry.units import plain
from ..moves.network import MilestoningNetwork


class Setup(NamedTuple):
    network: MilestoningNetwork
    engine: Any
    snapshot: Any
    starts: StartSampling = StartSampling()


def openmm_setup(
    network: MilestoningNetwork,
    topology: Any,
    system: Any,
    integrator: Any,
    positions: Any,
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
