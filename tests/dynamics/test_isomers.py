import mdtraj
import numpy as np
import openmm
import pytest
from molecules import dipeptide, phi_setup
from scipy.spatial.transform import Rotation
from systems import simulate

import ops_milestoning as ms
from ops_milestoning.dynamics.molecular.integrators import copy_of
from ops_milestoning.dynamics.molecular.isomers import Isomers
from ops_milestoning.geometry.units import plain
from ops_milestoning.models.setup import openmm_setup
from ops_milestoning.study.records import DrawnShots, Roam

OMEGA = (8, 14, 16, 18)


def watched(*cvs):
    positions = plain(dipeptide().positions)
    return Isomers(mdtraj.Topology.from_openmm(dipeptide().topology), positions, cvs), positions


def turned(positions, degrees):
    """The methylamide, about its peptide bond."""
    axis, moved = positions[16] - positions[14], positions.copy()
    rotation = Rotation.from_rotvec(np.radians(degrees) * axis / np.linalg.norm(axis))
    moved[17:] = rotation.apply(positions[17:] - positions[16]) + positions[16]
    return moved


def test_cis_bonds_and_inverted_centres_are_named_with_their_shares():
    isomers, positions = watched(ms.DihedralCV("psi", (6, 8, 14, 16)))
    bent = [turned(positions, degrees) for degrees in (-100, 0, 100)]
    assert isomers.flipped(np.array(bent)) == {}
    others = [turned(positions, -170), turned(positions, 140), -positions]
    assert isomers.flipped(np.array(bent + others)) == pytest.approx(
        {"the peptide bond ALA2 to NME3": 2 / 6, "the chiral centre ALA2-CA": 1 / 6}
    )


def test_a_bond_that_a_cv_turns_is_meant_to_flip():
    isomers, positions = watched(ms.DihedralCV("omega", OMEGA[::-1]))
    assert isomers.flipped(turned(positions, 180)[None]) == {}


@pytest.mark.parametrize("kind", ["roaming", "restrained"])
@pytest.mark.parametrize(("pull", "keep"), [(0, False), (26, False), (26, True)])
def test_a_bond_that_flips_on_the_way_is_warned_of_or_kept(pull, keep, kind):
    setup, model = phi_setup(spacing=300, kind=kind, keep_isomers=keep), dipeptide()
    system, towards_cis = copy_of(model.system), openmm.PeriodicTorsionForce()
    towards_cis.addTorsion(*OMEGA, 1, np.pi, pull)
    towards_cis.addTorsion(*OMEGA, 2, 0, pull * 0.75)  # and a lower barrier
    system.addForce(towards_cis)
    parts = setup.network, model.topology, system, setup.engine.integrator, model.positions
    simulation = simulate(openmm_setup(*parts, setup.starts), samples=40, counting=False)
    warnings = ms.analyze(simulation, partial=True).warnings
    with simulation.open_archive() as archive:
        name = "roamers" if kind == "roaming" else "chain"
        batches = archive.of_kind(Roam if kind == "roaming" else DrawnShots)
        walkers = np.concatenate([archive.array(batch.key, name)[:, :66] for batch in batches])
    flipped = watched()[0].flipped(walkers.reshape(-1, 22, 3))
    # Cis is 9 kT lower. The legs of a kept walker are free, and may flip even so.
    assert bool(flipped) == (pull > 0 and not keep)
    if not keep:
        assert any("ALA2 to NME3 flipped" in warning for warning in warnings) == (pull > 0)
