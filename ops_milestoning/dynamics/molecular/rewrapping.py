"""GPU platforms move each molecule back into the box now and then. A CV must not notice."""

from collections.abc import Sequence

import numpy as np
import openmm

from ...geometry.molecular_cvs import LoneForce, MolecularCV
from ...geometry.structure import Structure

_TRIALS = 4


def atoms_to_tie(
    cv: MolecularCV,
    system: openmm.System,
    structure: Structure,
    positions: np.ndarray,
    box: np.ndarray,
) -> list[int] | None:
    """One atom of each molecule that must be moved with the others; None if that does not help."""
    lone, rng = LoneForce(cv.force(system), structure.masses, box), np.random.default_rng(0)
    # In a heap, atoms feel each other that the given structure keeps out of range.
    shapes = positions, rng.uniform(0, 1, positions.shape)
    molecule = structure.molecule

    def jumps(tied: np.ndarray) -> bool:
        for shape in shapes * _TRIALS:
            shifts = rng.integers(-2, 3, (molecule.max() + 1, 3)) @ box
            shifts[tied] = shifts[tied[:1]]
            values = lone.energy(shape, box), lone.energy(shape + shifts[molecule], box)
            if not np.isclose(*values, rtol=1e-6, atol=1e-6, equal_nan=True):
                return True
        return False

    if not jumps(np.empty(0, int)):
        return []
    used = np.flatnonzero(np.hstack([lone.forces(shape, box) for shape in shapes]).any(axis=1))
    tied, first = np.unique(molecule[used], return_index=True)
    return None if jumps(tied) else used[first].tolist()


def tie(atoms: Sequence[int]) -> openmm.Force:
    """No energy, but the platform then takes these atoms' molecules for one."""
    force = openmm.CustomCentroidBondForce(1, "0")
    force.addBond([force.addGroup(atoms, [1.0] * len(atoms))])
    return force
