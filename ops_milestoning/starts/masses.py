"""Masses under which roaming walkers travel faster.

The Boltzmann distribution of positions does not depend on the masses, and no time is taken from
a walker. Each atom gets a mass in proportion to its stiffness, scaled so that the fastest vibration
is no faster than before, and the user's time step stays safe. The idea is Bennett's (1975).
"""

import numpy as np

_NUDGE = 1e-3  # nm


def nudged(positions: np.ndarray) -> np.ndarray:
    """Each coordinate moved up in turn, and then each moved down."""
    steps = _NUDGE * np.eye(len(positions))
    return positions + np.vstack([steps, -steps])


def _fastest(hessian: np.ndarray, masses: np.ndarray) -> float:
    """The largest squared frequency."""
    roots = np.repeat(masses, 3) ** -0.5
    return float(np.linalg.eigvalsh(hessian * np.outer(roots, roots))[-1])


def even_masses(masses: np.ndarray, forces: np.ndarray) -> np.ndarray:
    """From the ``forces`` on the `nudged` positions of a molecule in which all atoms are bonded."""
    up, down = np.split(forces, 2)
    hessian = (down - up + (down - up).T) / (4 * _NUDGE)
    atoms = np.arange(len(masses))
    blocks = hessian.reshape(len(masses), 3, len(masses), 3)[atoms, :, atoms]
    stiffness, limit = np.linalg.eigvalsh(blocks)[:, -1], _fastest(hessian, masses)
    if not stiffness.min() > 0:
        return masses
    # No atom may fly faster than the lightest did, whatever it may meet later.
    even = np.maximum(stiffness * _fastest(hessian, stiffness) / limit, masses.min())
    return even if even.sum() < masses.sum() else masses
