import numpy as np
import openmm
import pytest

from ops_milestoning.models import deca_alanine


def test_the_lean_system_has_charmm36s_forces():
    setup, forces = deca_alanine.deca_alanine(helix=True, ends="carbonyl"), []
    shaken = setup.snapshot.xyz + np.random.default_rng(0).normal(0, 0.005, (112, 3))
    for system in (deca_alanine.charmm_system(), setup.engine.system):
        platform = openmm.Platform.getPlatformByName("Reference")
        context = openmm.Context(system, openmm.VerletIntegrator(1), platform)
        context.setPositions(shaken)
        forces.append(context.getState(getForces=True).getForces(asNumpy=True)._value)
    np.testing.assert_allclose(*forces, atol=1e-7)
    assert setup.network.milestones.values(setup.snapshot) == pytest.approx(1.51, abs=0.01)


def test_the_carbonyl_study_starts_from_the_same_molecule_melted():
    helix, melted = (deca_alanine.deca_alanine(ends=ends) for ends in ("methyl", "carbonyl"))
    bonds = np.array([[a.index, b.index] for a, b in helix.engine.topology.mdtraj.bonds])
    lengths = [
        np.linalg.norm(np.diff(s.snapshot.xyz[bonds], axis=1), axis=2) for s in (helix, melted)
    ]
    np.testing.assert_allclose(*lengths, atol=0.02)
    assert melted.network.milestones.values(melted.snapshot) < 1.3
