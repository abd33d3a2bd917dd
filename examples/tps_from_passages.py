"""Stock TPS, started from milestoning's passages with no other initial path."""

import io

import numpy as np
import openpathsampling as paths
from openpathsampling.engines import toy

import ops_milestoning as ms

surface = toy.HarmonicOscillator([3.0], [1.0], [0.0]) + toy.Gaussian(6.0, [4.0], [0.0])
engine = toy.Engine(
    {"integ": toy.LangevinBAOABIntegrator(0.04, 1.0, 2.0), "n_steps_per_frame": 2},
    toy.Topology(n_spatial=1, masses=[1.0], pes=surface),
)
x = paths.FunctionCV("x", lambda snapshot: snapshot.xyz[0][0])
left = paths.CVDefinedVolume(x, -np.inf, -0.8).named("left")
right = paths.CVDefinedVolume(x, 0.8, np.inf).named("right")
snapshot = toy.Snapshot(coordinates=np.array([[-0.9]]), velocities=np.zeros((1, 1)), engine=engine)

network = ms.MilestoningNetwork(ms.LevelMilestones(x, [-0.8, -0.4, 0.0, 0.4, 0.8]), left, right)
simulation = ms.MilestoningSimulation(None, network, engine, snapshot, seed=1)
simulation.run(precision=0.05)
passages = ms.passages(simulation, 500)

scheme = paths.OneWayShootingMoveScheme(paths.TPSNetwork(left, right), engine=engine)
tps = paths.PathSampling(None, scheme, passages.initial_conditions(scheme))
tps.output_stream, tps_lengths = io.StringIO(), []
for _ in range(2000):
    tps.run(1)
    tps_lengths.append(len(tps.sample_set[0].trajectory))

lengths = np.array([len(path) for path in passages])
mean = passages.weights @ lengths
error = np.linalg.norm(passages.weights * (lengths - mean))
blocks = np.reshape(tps_lengths, (20, -1)).mean(axis=1)
print(f"Frames in a passage: {mean:.1f} +- {error:.1f}")
print(f"Frames in a TPS path: {blocks.mean():.1f} +- {blocks.std(ddof=1) / np.sqrt(20):.1f}")
