"""From an OpenMM Simulation to k_off: Na+ leaves Cl- in a small box of water, with PME.

    python examples/ion_pair.py ion_pair.db --brute-force 1500

It takes about ten minutes on one core, and the brute force as long again.
"""

import argparse

import numpy as np
import openmm
from openmm import app, unit

import ops_milestoning as ms

IONS, LEVELS = [0, 1], [0.28, 0.32, 0.36, 0.40, 0.44, 0.50]  # nm: from contact to one water apart
STEP = 0.004  # ps


def equilibrated():
    """What a user brings. The box is as small as the cutoff allows, so that this runs anywhere."""
    topology, field = app.Topology(), app.ForceField("amber14/tip3p.xml")
    for name, element in (("NA", app.element.sodium), ("CL", app.element.chlorine)):
        topology.addAtom(name, element, topology.addResidue(name, topology.addChain()))
    model = app.Modeller(topology, [openmm.Vec3(0, 0, 0), openmm.Vec3(0.28, 0, 0)] * unit.nanometer)
    model.addSolvent(field, boxSize=openmm.Vec3(1.5, 1.5, 1.5), neutralize=False)
    system = field.createSystem(model.topology, app.PME, 0.7, ewaldErrorTolerance=2e-3)
    integrator = openmm.LangevinMiddleIntegrator(330, 1, STEP)
    platform = openmm.Platform.getPlatformByName("CPU")
    simulation = app.Simulation(model.topology, system, integrator, platform)
    simulation.context.setPositions(model.positions)
    simulation.minimizeEnergy(maxIterations=100)
    simulation.step(500)
    return simulation


def brute_force(simulation, picoseconds):
    """Plain OpenMM. A wall beyond the product brings the ions back, and changes nothing before."""
    wall = openmm.CustomBondForce(f"2000*max(0, r - {LEVELS[-1]})^2")
    wall.addBond(*IONS)
    system, context = simulation.system, simulation.context
    system.addForce(wall)
    context.reinitialize(preserveState=True)
    stays, is_bound = [0.0], True
    for _ in range(int(picoseconds / STEP / 2)):
        simulation.step(2)
        ions = context.getState(getPositions=True).getPositions(asNumpy=True)._value[IONS]
        distance = np.linalg.norm(ions[0] - ions[1])
        stays[-1] += 2 * STEP * is_bound
        if is_bound and distance > LEVELS[-1]:
            stays.append(0.0)
        is_bound = distance < (LEVELS[-1] if is_bound else LEVELS[0])
    mean, count = sum(stays) / (len(stays) - 1), len(stays) - 1
    print(f"Brute force: {mean:.3g} +- {np.std(stays) / count**0.5:.2g} ps, {count} passages")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output")
    parser.add_argument("--budget", type=float, default=4e5, help="force evaluations")
    parser.add_argument("--brute-force", type=float, default=0, metavar="PS")
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    simulation = equilibrated()

    milestones = ms.LevelMilestones(ms.DistanceCV("Na-Cl", IONS), LEVELS)
    network = ms.MilestoningNetwork(milestones, reactant="0_1", product="5_6")
    study = ms.MilestoningSimulation.from_openmm(
        options.output, network, simulation, seed=1, workers=options.workers
    )
    study.run(budget=options.budget)
    print(ms.analyze(options.output))

    if options.brute_force:
        brute_force(simulation, options.brute_force)
