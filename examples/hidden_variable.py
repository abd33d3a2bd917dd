"""Two definitions of the MFPT, which differ when a slow variable outlasts the wait.

A barrier blocks the way at some y and not at others, and y is heavy. Milestones see only x.
"""

import sys

import numpy as np
from openpathsampling.engines import toy

import ops_milestoning as ms

samples = int(sys.argv[1]) if len(sys.argv) > 1 else 5000
surface = toy.HarmonicOscillator([2.0, 0.02], [1.0, 1.0], [0.0, 0.0])
surface += toy.Gaussian(7.0, [3.0, 0.6], [0.0, 1.0])
engine = toy.Engine(
    {"integ": toy.LangevinBAOABIntegrator(0.02, 1.0, 3.0), "n_steps_per_frame": 1},
    toy.Topology(n_spatial=2, masses=[1.0, 50.0], pes=surface),
)
snapshot = toy.Snapshot(
    coordinates=np.array([[-1.0, 0]]), velocities=np.zeros((1, 2)), engine=engine
)
milestones = ms.LevelMilestones(ms.PositionCV("x", 0), np.linspace(-1, 1, 6))
network = ms.MilestoningNetwork(milestones, "0_1", "5_6")


def run(method, count, **goal):
    simulation = ms.MilestoningSimulation(
        None, network, engine, snapshot, method, seed=1, workers=1, progress=False
    )
    simulation.run(count, **goal)
    return simulation


one_pass, iterated = run(ms.LPT(), samples), ms.LocalIteration(threshold=None)
results = {
    "brute force (Long-R)": ms.analyze(run(ms.LongR(), 4 * samples)),
    "LPT-M": ms.analyze(one_pass),
    "brute force (Long-C)": ms.analyze(run(ms.LongC(), samples)),
    "iterated everywhere": ms.analyze(run(iterated, samples, iterations=30)),
}
for name, result in results.items():
    low, high = result.mfpt_interval
    print(f"{name:22} {result.definition:18} {result.mfpt:6.1f}  ({low:.1f} to {high:.1f})")
