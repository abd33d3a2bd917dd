"""Milestoning added to a TIS script: the same engine, CV, states, interfaces and storage."""

import numpy as np
import openpathsampling as paths
from openpathsampling.engines import toy

import ops_milestoning as ms

# What the TIS script already has.
surface = toy.HarmonicOscillator([3.0], [1.0], [0.0]) + toy.Gaussian(3.0, [4.0], [0.0])
engine = toy.Engine(
    {"integ": toy.LangevinBAOABIntegrator(0.04, 1.0, 2.0), "n_steps_per_frame": 1},
    toy.Topology(n_spatial=1, masses=[1.0], pes=surface),
)
x = paths.FunctionCV("x", lambda snapshot: snapshot.xyz[0][0])
left = paths.CVDefinedVolume(x, -np.inf, -0.8).named("left")
right = paths.CVDefinedVolume(x, 0.8, np.inf).named("right")
interfaces = paths.VolumeInterfaceSet(x, -np.inf, [-0.8, -0.4, 0.0])
tis_scheme = paths.DefaultScheme(paths.MISTISNetwork([(left, interfaces, right)]), engine)
first_path = paths.Trajectory(
    [
        toy.Snapshot(coordinates=np.array([[place]]), velocities=np.ones((1, 1)), engine=engine)
        for place in np.linspace(-0.85, 0.85, 18)
    ]
)
storage = paths.Storage("with_milestoning.nc", "w")

# What milestoning adds.
milestones = ms.LevelMilestones.from_interfaces(interfaces, extra_levels=[0.4, 0.8])
network = ms.MilestoningNetwork(milestones, reactant=left, product=right)
scheme = ms.MilestoningScheme(network, engine, method=ms.LPT(), keep_paths=False)
sampling = paths.PathSampling(storage, scheme, scheme.initial_sample_set(first_path))
sampling.allow_refresh, sampling.status_update_frequency = False, 100
sampling.run(300)

print(ms.analyze(storage))
storage.close()
