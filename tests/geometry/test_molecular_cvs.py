import mdtraj
import numpy as np
import openmm
import pytest
from molecules import dipeptide
from openmm import unit

import ops_milestoning as ms


@pytest.fixture(scope="module")
def frame():
    """Atoms shaken, and water scattered over periodic images."""
    model, rng = dipeptide(explicit=True), np.random.default_rng(0)
    frame = mdtraj.Trajectory(model.positions / unit.nanometer, model.mdtraj_topology)
    box = np.array([v / unit.nanometer for v in model.system.getDefaultPeriodicBoxVectors()])
    frame.unitcell_vectors, frame.xyz = box[None], frame.xyz + rng.normal(0, 0.02, frame.xyz.shape)
    for residue in list(frame.topology.residues)[3:20]:
        frame.xyz[0, [atom.index for atom in residue.atoms]] += rng.integers(-1, 2, 3) @ box
    return frame


def centroid_distance(frame):
    centres = [mdtraj.compute_center_of_mass(frame, f"resid {i}") for i in (0, 2)]
    return np.linalg.norm(centres[0] - centres[1])


def rmsd(frame):
    model = dipeptide(explicit=True)
    reference = mdtraj.Trajectory(model.positions / unit.nanometer, frame.topology)
    return mdtraj.rmsd(frame[:], reference, atom_indices=range(22))[0]


def height():
    force = openmm.CustomExternalForce("z")
    force.addParticle(5)
    return force


CASES = {
    "distance": (
        lambda top: ms.DistanceCV("d", [4, 40]),
        lambda frame: mdtraj.compute_distances(frame, [[4, 40]]),
    ),
    "angle": (
        lambda top: ms.AngleCV("a", [25, 8, 43]),
        lambda frame: mdtraj.compute_angles(frame, [[25, 8, 43]]),
    ),
    "dihedral": (
        lambda top: ms.DihedralCV("t", [4, 31, 8, 52]),
        lambda frame: mdtraj.compute_dihedrals(frame, [[4, 31, 8, 52]]),
    ),
    "centroids": (
        lambda top: ms.DistanceCV("c", ["resid 0", "resid 2"], top, weights="mass"),
        centroid_distance,
    ),
    "rmsd": (lambda top: ms.RMSDCV("r", dipeptide(True).positions, "resid 0 to 2", top), rmsd),
    "force": (lambda top: ms.ForceCV("z", height()), lambda frame: frame.xyz[0, 5, 2]),
}


@pytest.mark.parametrize("case", CASES)
def test_value_and_force_agree_with_mdtraj(case, frame):
    make, reference = CASES[case]
    cv, expected = make(frame.topology), np.ravel(reference(frame))[0]
    positions, box = frame.xyz[0].astype(float), frame.unitcell_vectors[0].astype(float)
    assert cv.compute(positions, box) == pytest.approx(expected, abs=2e-5)
    system = openmm.System()
    for _ in positions:
        system.addParticle(1)
    system.setDefaultPeriodicBoxVectors(*box)
    system.addForce(cv.force(dipeptide(explicit=True).system))
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(1), platform)
    context.setPositions(positions)
    energy = context.getState(getEnergy=True).getPotentialEnergy() / unit.kilojoule_per_mole
    assert energy == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        (["resid 9999", 0], "holds no atom"),
        ([1, 1], "2 different"),
        (["resid (", 0], "cannot read"),
    ],
)
def test_bad_atoms_are_refused(atoms, message, frame):
    with pytest.raises(ms.MilestoningError, match=message):
        ms.DistanceCV("d", atoms, frame.topology)
