"""Peptide bonds and chiral centres that have flipped since the initial structure.

Heat or a restraint can flip one. It then stays flipped for longer than any walker runs,
so neither the walkers nor the interval tell how much that matters.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import mdtraj
import numpy as np
from mdtraj.core.topology import Atom

from ...geometry.molecular_cvs import DihedralCV
from ...hints import CV

# Degrees at which a bond has flipped, and at which a walker that keeps its isomer must turn back.
TURNED, TURNING = 120, 80


def _symbol(atom: Atom) -> str:
    return getattr(atom.element, "symbol", "")


def _amides(neighbours: dict[Atom, list[Atom]]) -> Iterator[tuple[Atom, ...]]:
    """O, C, N and a heavy atom beyond. An NH2 group that turns only swaps its hydrogens."""
    for carbon, bonded in neighbours.items():
        oxygens = [a for a in bonded if _symbol(a) == "O" and len(neighbours[a]) == 1]
        if _symbol(carbon) == "C" and len(bonded) == 3 and oxygens:
            for nitrogen in (atom for atom in bonded if _symbol(atom) == "N"):
                # MDTraj's == fails on the missing charges of a topology that OPS has reloaded.
                beyond = [a for a in neighbours[nitrogen] if a is not carbon and _symbol(a) != "H"]
                if beyond:
                    yield oxygens[0], carbon, nitrogen, beyond[0]


def _centres(neighbours: dict[Atom, list[Atom]]) -> Iterator[tuple[Atom, ...]]:
    """A tetrahedral carbon and three of its heavy neighbours."""
    for carbon, bonded in neighbours.items():
        heavy = [atom for atom in bonded if _symbol(atom) != "H"]
        if _symbol(carbon) == "C" and len(bonded) == 4 and len(heavy) >= 3:
            yield carbon, *heavy[:3]


class Isomers:
    """A bond about which one of the ``cvs`` turns is meant to flip, and is not watched."""

    def __init__(
        self, topology: mdtraj.Topology | None, positions: np.ndarray, cvs: Sequence[CV]
    ) -> None:
        neighbours = defaultdict(list)
        for first, second in getattr(topology, "bonds", ()):
            neighbours[first].append(second)
            neighbours[second].append(first)
        axes = [{*cv.groups[1], *cv.groups[2]} for cv in cvs if isinstance(cv, DihedralCV)]
        amides = [a for a in _amides(neighbours) if {a[1].index, a[2].index} not in axes]
        centres = list(_centres(neighbours))
        self._names = [f"the peptide bond {a[1].residue} to {a[2].residue}" for a in amides]
        self._names += [f"the chiral centre {atoms[0]}" for atoms in centres]
        self._is_amide = np.arange(len(self._names)) < len(amides)
        self._atoms = [[atom.index for atom in atoms] for atoms in amides + centres]
        self._initial = self._angles(positions[None])

    def _angles(self, positions: np.ndarray) -> np.ndarray:
        frames = mdtraj.Trajectory(positions, None)
        return mdtraj.compute_dihedrals(frames, np.reshape(self._atoms, (-1, 4)).astype(int))

    def flips(self, positions: np.ndarray, degrees: float = TURNED) -> np.ndarray:
        """A row for each structure, and a column for each bond or centre."""
        angles = self._angles(positions)
        turned = np.cos(angles - self._initial) < np.cos(np.radians(degrees))
        return np.where(self._is_amide, turned, angles * self._initial < 0)

    def flipped(self, positions: np.ndarray) -> dict[str, float]:
        """For each one that flipped, the share of these structures in which it has."""
        shares = self.flips(positions).mean(axis=0)
        return {self._names[i]: float(shares[i]) for i in np.flatnonzero(shares)}
