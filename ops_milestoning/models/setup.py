"""Everything that a demo hands to the simulator."""

from typing import NamedTuple

from openmm import Integrator, System, app

from ..dynamics.molecular.importing import engine_of, snapshot_of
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
    engine = engine_of(topology, system, integrator).named("engine")
    snapshot = snapshot_of(engine, positions, system.getDefaultPeriodicBoxVectors())
    return Setup(network, engine, snapshot, starts)
