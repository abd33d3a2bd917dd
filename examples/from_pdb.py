"""From a PDB file to a rate: python examples/from_pdb.py PROTEIN.pdb [SAMPLES]

The event is a stretch of the first-to-last alpha-carbon distance by 1.5 angstrom, in vacuum.
"""

import sys

import numpy as np
import openmm
import openpathsampling.engines.openmm as ops_openmm
from openmm import app, unit

import ops_milestoning as ms

file, samples = sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 100

# The system, and the OPS engine that you would use for any path sampling.
structure = app.PDBFile(file)
system = app.ForceField("charmm36.xml").createSystem(structure.topology, constraints=app.HBonds)
integrator = openmm.LangevinMiddleIntegrator(
    600 * unit.kelvin, 5 / unit.picosecond, 2 * unit.femtoseconds
)
snapshot = ops_openmm.snapshot_from_pdb(file)
engine = ops_openmm.Engine(snapshot.topology, system, integrator)

# The CV and its milestones.
carbons = snapshot.topology.mdtraj.select("name CA")
distance = ms.DistanceCV("end to end", [carbons[0], carbons[-1]])
levels = distance(snapshot) * unit.nanometer + np.array([0, 0.5, 1, 1.5]) * unit.angstrom
network = ms.MilestoningNetwork(ms.LevelMilestones(distance, levels), "0_1", "3_4")

simulation = ms.MilestoningSimulation("stretch.nc", network, engine, snapshot, seed=1)
simulation.run(samples)

result = ms.analyze("stretch.nc")
print(result)
print("Rate:", (1 / result.mfpt_quantity).in_units_of(unit.nanosecond**-1))
ms.hitting_points(simulation).to_mdtraj("3_4").save("first_hits.dcd")
