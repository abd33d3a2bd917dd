"""A three-state MSTIS set-up, and the four lines that give its rate matrix by milestoning."""

import numpy as np
import openpathsampling as paths
from openpathsampling.engines import toy

import ops_milestoning as ms  # added


def distance(snapshot, centre):
    import math

    return math.hypot(snapshot.xyz[0][0] - centre[0], snapshot.xyz[0][1] - centre[1])


centres = {"A": [-0.5, -0.5], "B": [0.5, -0.5], "C": [0.0, 0.4]}
surface, per_state = toy.OuterWalls([1.0, 1.0], [0.0, 0.0]), []
for (name, centre), depth in zip(centres.items(), (0.7, 0.6, 0.8), strict=True):
    surface += toy.Gaussian(-depth, [12.0, 12.0], centre)
    cv = paths.CoordinateFunctionCV(f"from {name}", distance, centre=centre)
    state = paths.CVDefinedVolume(cv, 0.0, 0.2).named(name)
    per_state.append((state, paths.VolumeInterfaceSet(cv, 0.0, [0.2, 0.3, 0.4])))
mstis = paths.MSTISNetwork(per_state)
engine = toy.Engine(
    {"integ": toy.LangevinBAOABIntegrator(0.02, 0.1, 2.5), "n_steps_per_frame": 5},
    toy.Topology(n_spatial=2, masses=[1.0, 1.0], pes=surface),
)
snapshot = toy.Snapshot(
    coordinates=np.array([centres["A"]]), velocities=np.zeros((1, 2)), engine=engine
)

network = ms.MilestoningNetwork(mstis)  # added
ms.MilestoningSimulation("three_states.db", network, engine, snapshot, seed=1).run(
    budget=5e6
)  # added
print(ms.analyze("three_states.db").rate_matrix())  # added
