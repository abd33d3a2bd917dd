"""Whether the product is an unbound state, from which nothing comes back in useful time."""

import numpy as np
import openmm

from ...geometry.molecular_cvs import LoneForce
from ...geometry.structure import Structure
from ...hints import CV
from .integrators import copy_of

_RESTRAINTS = (
    openmm.CustomBondForce, openmm.CustomCentroidBondForce, openmm.CustomCompoundBondForce,
    openmm.CustomExternalForce, openmm.CustomCVForce,
)  # fmt: skip
_FAR, _FREE = 50.0, 1.0  # nm and kT
# Spread over the sphere, and not along an axis, where a funnel might lie.
_WAYS = np.array([[1, 1, 1], [-1, -1, 1], [1, -1, -1], [-1, 1, -1]])


def can_escape(
    cv: CV,
    system: openmm.System,
    structure: Structure,
    positions: np.ndarray,
    box: np.ndarray,
    kt: float,
) -> bool:
    """Whether the CV parts two molecules, and no restraint of the user's holds them near."""
    if (parting := getattr(cv, "parting", None)) is None:
        return False
    sides = [np.isin(structure.molecule, structure.molecule[list(atoms)]) for atoms in parting]
    if (sides[0] & sides[1]).any():
        return False
    leaving, staying = sorted(sides, key=np.count_nonzero)
    positions = positions.copy()
    positions[leaving] += positions[staying].mean(axis=0) - positions[leaving].mean(axis=0)
    reach = np.diag(box) / 2 if system.usesPeriodicBoundaryConditions() else _FAR
    rises = np.zeros(len(_WAYS))
    for force in system.getForces():
        if isinstance(force, _RESTRAINTS):
            lone = LoneForce(copy_of(force), structure.masses, box)
            for share, sign in ((0.98, 1), (0.7, -1)):
                moved = (positions + np.outer(leaving, share * reach * way) for way in _WAYS)
                rises += sign * np.array([lone.energy(shape, box) for shape in moved])
    return bool((rises < _FREE * kt).any())
