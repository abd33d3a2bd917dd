"""CVs for a permeant in a membrane, and for a ligand that leaves its receptor."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import openmm
from openmm import unit

from ..errors import MilestoningError
from ..hints import Number
from .molecular_cvs import (
    Atoms,
    GroupCV,
    MolecularCV,
    Reference,
    Topology,
    reference_positions,
    select,
)
from .structure import Structure, nearest_image
from .units import check_positive, check_unit, plain

_NUDGE = 1e-3  # nm; more than single precision can blur
_AXES = range(3)


class OffsetCV(GroupCV):
    """How far the second centroid lies from the first along one axis, with its sign, in nm.

    In a box it wraps, so its milestones form a ring, and a passage may go either way round.

    Parameters
    ----------
    name, groups, topology, weights
        As for `DistanceCV`.
    period
        The box's length along the axis; None only if the system has no box.
    axis
        ``"x"``, ``"y"`` or ``"z"``.

    Examples
    --------
    >>> round(ms.OffsetCV("height", [1, 18], period=None, axis="y")(molecule), 2)
    0.62
    """

    unit = unit.nanometer
    _n_groups = 2

    def __init__(
        self,
        name: str,
        groups: Sequence[Atoms],
        topology: Topology = None,
        weights: str | Sequence[Sequence[float]] | None = None,
        *,
        period: "Number | None",
        axis: str = "z",
    ) -> None:
        if str(axis).lower() not in ("x", "y", "z"):
            raise MilestoningError(f"the axis of CV {name!r} is 'x', 'y' or 'z', not {axis!r}")
        check_unit(period, unit.nanometer, f"the period of {name!r}")
        check_positive(period, f"the period of {name!r}")
        super().__init__(name, groups, topology, weights)
        self.axis = "xyz".index(axis.lower())
        self.period = None if period is None else float(plain(period))
        del self._arguments["periodic"]
        self._arguments |= {"period": self.period, "axis": axis.lower()}

    def _expression(self, points: Sequence[str]) -> str:
        def apart(shift: float) -> str:
            ends = [["0"] * 3, ["0"] * 3]
            letter = "xyz"[self.axis]
            ends[0][self.axis], ends[1][self.axis] = f"{letter}1", f"{letter}2 + ({shift})"
            return f"pointdistance({', '.join(ends[0] + ends[1])})"

        # Only a distance knows the box. Which nudge lengthens it tells the sign.
        return (
            f"select(step(ahead - behind), ahead - {_NUDGE}, {_NUDGE} - behind); "
            f"ahead = {apart(_NUDGE)}; behind = {apart(-_NUDGE)}"
        )

    def value(self, positions: np.ndarray, box: np.ndarray | None, structure: Structure) -> float:
        return float(self._arms(positions, box, structure)[0, self.axis])

    def check_box(self, box: np.ndarray, values: np.ndarray, period: float) -> None:
        length, others = box[self.axis, self.axis], np.delete(_AXES, self.axis)
        if np.abs([box[self.axis, others], box[others, self.axis]]).max() > 1e-6:
            raise MilestoningError(
                f"CV {self.name!r} needs an axis at right angles to the box's other two edges"
            )
        # A barostat moves the seam a little, which matters only to a milestone near it.
        is_clear = np.abs(values).max() < 0.45 * min(period, length)
        if abs(period / length - 1) > (0.1 if is_clear else 1e-3):
            raise MilestoningError(
                f"CV {self.name!r} wraps every {length:.6g} nm, the box's length: give that as "
                "its period"
            )


def _product(left: str, right: str, i: int, j: int) -> str:
    """One entry of a product of matrices; the formats take a row and a column."""
    return " + ".join(f"{left.format(i, k)}*{right.format(k, j)}" for k in _AXES)


def _cofactor(i: int, j: int) -> str:
    (a, b), (c, d) = (((n + 1) % 3, (n + 2) % 3) for n in (i, j))
    return f"s{a}{c}*s{b}{d} - s{a}{d}*s{b}{c}"


class LigandRMSDCV(MolecularCV):
    """A ligand's RMSD from its reference pose, after the best fit of the receptor alone, in nm.

    Parameters
    ----------
    name
        The CV's name in storage.
    reference
        As for `RMSDCV`; positions are those of all atoms, or the receptor's and then the ligand's.
    ligand, receptor
        Indices or MDTraj selections. Atoms are matched in order, whatever the ligand's symmetry.
    topology
        Needed for a selection.

    Examples
    --------
    >>> pose = ms.LigandRMSDCV("pose", molecule, "resname NME", "resname ALA", molecule.topology)
    >>> round(pose(molecule), 3)
    0.0
    """

    unit = unit.nanometer
    # Near zero the force's value is the root of a difference of large numbers.
    tolerance = 5e-3

    def __init__(
        self,
        name: str,
        reference: Reference,
        ligand: Atoms,
        receptor: Atoms,
        topology: Topology = None,
    ) -> None:
        self.receptor, self.ligand = select(receptor, topology), select(ligand, topology)
        self.atoms = self.receptor + self.ligand
        if len(set(self.atoms)) < len(self.atoms):
            raise MilestoningError(f"CV {name!r} names an atom twice")
        positions = reference_positions(name, reference, self.atoms)
        centred = positions - positions[: len(self.receptor)].mean(axis=0)
        self._frame, self._pose = np.split(centred, [len(self.receptor)])
        if np.linalg.matrix_rank(self._frame, 1e-3) < 2:
            raise MilestoningError(f"CV {name!r} needs three receptor atoms that are not in line")
        given = {"ligand": self.ligand, "receptor": self.receptor}
        super().__init__(name, reference=positions.tolist(), **given)

    @property
    def parting(self) -> tuple[Sequence[int], Sequence[int]]:
        return self.receptor, self.ligand

    def value(self, positions: np.ndarray, box: np.ndarray | None, structure: Structure) -> float:
        if not np.isfinite(positions).all():
            return math.nan
        receptor, ligand = (structure.gathered(atoms, positions, box) for atoms in self.parting)
        left, _, right = np.linalg.svd(self._frame.T @ (receptor - receptor.mean(axis=0)))
        left[:, -1] *= np.sign(np.linalg.det(left @ right))
        moves = ligand - receptor.mean(axis=0) - self._pose @ left @ right
        moves += nearest_image(moves.mean(axis=0), box) - moves.mean(axis=0)
        return math.sqrt((moves**2).sum(axis=1).mean())

    def _mean(self, term: str, atoms: Sequence[int], factors: np.ndarray) -> openmm.Force:
        """Over ``atoms``, of a factor times a ``term`` in the receptor's centre and the atom."""
        force = openmm.CustomCentroidBondForce(2, f"factor*({term})")
        force.addPerBondParameter("factor")
        centre = force.addGroup(self.receptor, [1.0] * len(self.receptor))
        for atom, factor in zip(atoms, factors / len(atoms), strict=True):
            force.addBond([centre, force.addGroup([atom], [1.0])], [factor])
        return force

    def force(self, system: openmm.System) -> openmm.Force:
        """The rotation in closed form (Markley, 1993), from the sums that the fit depends on."""
        frame, pose = self._frame, self._pose
        entries = list(itertools.product(_AXES, repeat=2))
        # With s the receptor's covariance with its reference, the rotation is r / (k fit - det s).
        turned = " + ".join(f"r{i}{j}*t{i}{j}" for i, j in entries)
        lines = [
            f"sqrt(max(1e-10, far + {(pose**2).sum(axis=1).mean():.12e} - 2*({turned})/norm))",
            f"norm = k*fit - ({' + '.join(f's0{j}*c0{j}' for j in _AXES)})",
            *(
                f"r{i}{j} = (k + size)*s{i}{j} + fit*c{i}{j} - ({_product('g{}{}', 's{}{}', i, j)})"
                for i, j in entries
            ),
            *(f"g{i}{j} = {_product('s{}{}', 's{1}{0}', i, j)}" for i, j in entries),
            *(f"c{i}{j} = {_cofactor(i, j)}" for i, j in entries),
            "k = (fit^2 - size)/2",
            f"size = {' + '.join(f's{i}{j}^2' for i, j in entries)}",
            f"fit = (wide + {(frame**2).sum(axis=1).mean():.12e} - rmsd^2)/2",
        ]
        force = openmm.CustomCVForce("; ".join(lines))
        reference = np.zeros((system.getNumParticles(), 3))
        reference[self.receptor] = frame
        force.addCollectiveVariable("rmsd", openmm.RMSDForce(reference, self.receptor))
        square = "(x2 - x1)^2 + (y2 - y1)^2 + (z2 - z1)^2"
        for letter, name, atoms, points in (
            ("s", "wide", self.receptor, frame),
            ("t", "far", self.ligand, pose),
        ):
            force.addCollectiveVariable(name, self._mean(square, atoms, np.ones(len(atoms))))
            for i, j in entries:
                term = "{0}2 - {0}1".format("xyz"[i])
                force.addCollectiveVariable(
                    f"{letter}{i}{j}", self._mean(term, atoms, points[:, j])
                )
        return force
