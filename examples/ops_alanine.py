"""Alanine dipeptide as OPS's own examples set it up: MDTraj dihedrals and periodic box states."""

import mdtraj
import numpy as np
import openmmtools
import openpathsampling as paths
from openmm import unit
from openpathsampling.engines import openmm as ops_openmm

import ops_milestoning as ms

molecule = openmmtools.testsystems.AlanineDipeptideVacuum()
snapshot = ops_openmm.snapshot_from_testsystem(molecule)
integrator = openmmtools.integrators.VVVRIntegrator(
    500 * unit.kelvin, 1 / unit.picosecond, 2 * unit.femtosecond
)
engine = ops_openmm.Engine(
    snapshot.topology, molecule.system, integrator, options={"n_steps_per_frame": 10}
)
phi, psi = (
    paths.MDTrajFunctionCV(name, mdtraj.compute_dihedrals, snapshot.topology, indices=[atoms])
    for name, atoms in (("phi", [4, 6, 8, 14]), ("psi", [6, 8, 14, 16]))
)


def between(cv, low, high):
    return paths.PeriodicCVDefinedVolume(cv, np.radians(low), np.radians(high), -np.pi, np.pi)


c_7eq = (between(phi, -180, 0) & between(psi, 100, 200)).named("C_7eq")
alpha_r = (between(phi, -180, 0) & between(psi, -100, 0)).named("alpha_R")

network = ms.MilestoningNetwork(
    ms.LevelMilestones(psi, np.radians([-130, 30, 65]), period=2 * np.pi), c_7eq, alpha_r
)
ms.MilestoningSimulation("ops_alanine.db", network, engine, snapshot, seed=1).run(budget=2e6)
print(ms.analyze("ops_alanine.db"))
