"""CVs of molecules. Each knows an OpenMM force whose energy is its value, in nm or radians."""

import functools
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import mdtraj
import numpy as np
import openmm
import openpathsampling as paths
from openmm import app, unit

from ..errors import MilestoningError
from ..hints import Numbers, Snapshot
from .cvs import DataCV
from .structure import Structure, nearest_image, structure_of
from .units import plain

Atoms = int | str | Sequence[int]
Topology: TypeAlias = "paths.engines.MDTrajTopology | mdtraj.Topology | app.Topology | None"
Reference: TypeAlias = "Snapshot | mdtraj.Trajectory | openmm.State | Numbers"


def _mdtraj_topology(topology: Any) -> mdtraj.Topology:
    if hasattr(topology, "mdtraj"):
        return topology.mdtraj
    if isinstance(topology, mdtraj.Topology):
        return topology
    return mdtraj.Topology.from_openmm(topology)


def select(atoms: Atoms, topology: Topology) -> list[int]:
    if isinstance(atoms, str):
        if topology is None:
            raise MilestoningError(f"the selection {atoms!r} needs a topology")
        try:
            indices = _mdtraj_topology(topology).select(atoms)
        except (ValueError, SyntaxError) as error:
            raise MilestoningError(f"MDTraj cannot read the selection {atoms!r}") from error
    else:
        indices = np.atleast_1d(atoms)
    if len(indices) == 0:
        raise MilestoningError(f"the selection {atoms!r} holds no atom")
    if indices.dtype.kind not in "iu" or indices.min() < 0:
        raise MilestoningError(f"atoms are whole numbers counted from 0, not {atoms!r}")
    return indices.tolist()


def reference_positions(name: str, reference: Any, atoms: Sequence[int]) -> np.ndarray:
    if isinstance(reference, openmm.State):
        reference = reference.getPositions(asNumpy=True)
    positions = plain(getattr(reference, "xyz", reference))
    positions = positions[0] if positions.ndim == 3 else positions
    if len(positions) == len(atoms):
        return positions
    if len(positions) <= max(atoms):
        raise MilestoningError(f"the reference of CV {name!r} lacks some chosen atoms")
    return positions[list(atoms)]


@functools.lru_cache(maxsize=4)
def _loose_atoms(count: int) -> Structure:
    return Structure(np.ones(count))


class LoneForce:
    """One force in a context of its own. It may take weights from the masses."""

    def __init__(self, force: openmm.Force, masses: np.ndarray, box: np.ndarray | None) -> None:
        system = openmm.System()
        for mass in masses:
            system.addParticle(mass)
        system.addForce(force)
        if box is not None:
            system.setDefaultPeriodicBoxVectors(*box)
        platform = openmm.Platform.getPlatformByName("Reference")
        self._context = openmm.Context(system, openmm.VerletIntegrator(1e-3), platform)

    def _state(self, positions: np.ndarray, box: np.ndarray | None, **wanted: bool) -> openmm.State:
        if box is not None:
            self._context.setPeriodicBoxVectors(*box)
        self._context.setPositions(positions)
        return self._context.getState(**wanted)

    def energy(self, positions: np.ndarray, box: np.ndarray | None) -> float:
        return float(plain(self._state(positions, box, getEnergy=True).getPotentialEnergy()))

    def forces(self, positions: np.ndarray, box: np.ndarray | None) -> np.ndarray:
        return self._state(positions, box, getForces=True).getForces(asNumpy=True)._value


class MolecularCV(DataCV):
    """A CV that OpenMM can evaluate."""

    unit: "openmm.unit.Unit | None" = None
    atoms: Sequence[int] = ()
    # How far the force's value may lie from our own.
    tolerance = 1e-3

    @property
    def parting(self) -> tuple[Sequence[int], Sequence[int]] | None:
        """Two groups of atoms, if the CV grows as they part."""
        return None

    def force(self, system: openmm.System) -> openmm.Force:
        """A force whose energy in kJ/mol equals this CV."""
        raise NotImplementedError

    def value(self, positions: np.ndarray, box: np.ndarray | None, structure: Structure) -> float:
        raise NotImplementedError

    def compute(
        self, positions: np.ndarray, box: np.ndarray | None, structure: Structure | None = None
    ) -> float:
        """The value for positions in nm; ``box`` is None without periodic boundaries."""
        return self.value(positions, box, structure or _loose_atoms(len(positions)))

    def check_box(self, box: np.ndarray, values: np.ndarray, period: float) -> None:
        """Refuse milestones at these ``values`` if the periodic box cannot hold them."""
        half = np.diag(box).min() / 2
        if self.parting and getattr(self, "periodic", True) and values.max() > half * (1 + 1e-9):
            raise MilestoningError(
                f"the milestones of CV {self.name!r} reach {values.max():g} nm, but beyond half "
                f"the box ({half:.3g} nm) they meet their own periodic images: end them sooner, "
                "or use a larger box"
            )

    def check_atoms(self, count: int) -> None:
        if self.atoms and max(self.atoms) >= count:
            raise MilestoningError(
                f"CV {self.name!r} uses atom {max(self.atoms)}, but the system has {count} atoms"
            )

    def measure(self, snapshot: Snapshot) -> float:
        positions = np.asarray(snapshot.xyz, dtype=float)
        self.check_atoms(len(positions))
        box = None if snapshot.box_vectors is None else plain(snapshot.box_vectors)
        # OpenMM gives a 2 nm box even to a system in vacuum.
        system = getattr(snapshot.engine, "system", None)
        in_vacuum = system is not None and not system.usesPeriodicBoundaryConditions()
        if box is not None and (in_vacuum or not box.any()):
            box = None
        return self.compute(positions, box, structure_of(snapshot.engine))


class GroupCV(MolecularCV):
    """A function of the centroids of a few groups of atoms."""

    _function: str
    _n_groups: int

    def __init__(
        self,
        name: str,
        groups: Sequence[Atoms],
        topology: Topology = None,
        weights: str | Sequence[Sequence[float]] | None = None,
        periodic: bool = True,
    ) -> None:
        if isinstance(groups, str):
            groups = select(groups, topology)
        self.groups = [select(group, topology) for group in groups]
        if len(self.groups) != self._n_groups or len(set(map(tuple, self.groups))) < len(groups):
            raise MilestoningError(f"CV {name!r} needs {self._n_groups} different atoms or groups")
        if isinstance(weights, str):
            if weights != "mass" or topology is None:
                raise MilestoningError("weights must be None, lists, or 'mass' with a topology")
            atom = _mdtraj_topology(topology).atom
            weights = [[atom(index).element.mass for index in group] for group in self.groups]
        elif weights is None:
            weights = [[1.0] * len(group) for group in self.groups]
        self.weights = [[float(weight) for weight in group] for group in weights]
        if list(map(len, self.weights)) != list(map(len, self.groups)):
            raise MilestoningError(f"CV {name!r} needs one weight for each atom of each group")
        self.periodic = bool(periodic)
        self.atoms = [atom for group in self.groups for atom in group]
        super().__init__(name, groups=self.groups, weights=self.weights, periodic=self.periodic)

    def _expression(self, points: Sequence[str]) -> str:
        return f"{self._function}({','.join(points)})"

    def force(self, system: openmm.System) -> openmm.Force:
        count = self._n_groups
        if len(self.atoms) == count:
            points = [f"p{i + 1}" for i in range(count)]
            force = openmm.CustomCompoundBondForce(count, self._expression(points))
            force.addBond(self.atoms)
        else:
            points = [f"g{i + 1}" for i in range(count)]
            force = openmm.CustomCentroidBondForce(count, self._expression(points))
            force.addBond(list(map(force.addGroup, self.groups, self.weights)))
        force.setUsesPeriodicBoundaryConditions(
            self.periodic and system.usesPeriodicBoundaryConditions()
        )
        return force

    def _arms(
        self, positions: np.ndarray, box: np.ndarray | None, structure: Structure
    ) -> np.ndarray:
        """The vectors from each centroid to the next."""
        box = box if self.periodic else None
        centroids = [
            np.average(structure.gathered(group, positions, box), axis=0, weights=weights)
            for group, weights in zip(self.groups, self.weights, strict=True)
        ]
        return nearest_image(np.diff(centroids, axis=0), box)


class DistanceCV(GroupCV):
    """The distance between two atoms or group centroids, in nm.

    Parameters
    ----------
    name
        The CV's name in storage.
    groups
        For each end an atom index, a list of indices, or an MDTraj selection.
    topology
        An OPS, MDTraj or OpenMM topology; needed for selections and for masses.
    weights
        None for geometric centroids, ``"mass"``, or a list of weights for each group.
    periodic
        Whether to take the nearest image in a periodic box, as MDTraj does.

    Examples
    --------
    >>> caps = ms.DistanceCV("caps", ["resname ACE", "resname NME"], molecule.topology)
    >>> round(caps(molecule), 1)
    0.7
    """

    unit = unit.nanometer
    _function, _n_groups = "distance", 2

    @property
    def parting(self) -> tuple[Sequence[int], Sequence[int]]:
        return self.groups[0], self.groups[1]

    def value(self, positions: np.ndarray, box: np.ndarray | None, structure: Structure) -> float:
        return float(np.linalg.norm(self._arms(positions, box, structure)))


class AngleCV(GroupCV):
    """The angle of three atoms or centroids, in radians. Arguments as for `DistanceCV`.

    Examples
    --------
    >>> round(ms.AngleCV("bend", [4, 6, 8])(molecule), 2)
    2.13
    """

    unit = unit.radian
    _function, _n_groups = "angle", 3

    def value(self, positions: np.ndarray, box: np.ndarray | None, structure: Structure) -> float:
        first, second = self._arms(positions, box, structure)
        return math.atan2(np.linalg.norm(np.cross(first, second)), -first @ second)


class DihedralCV(GroupCV):
    """The periodic dihedral of four atoms or centroids. Arguments as for `DistanceCV`.

    Examples
    --------
    >>> phi = ms.DihedralCV("phi", [4, 6, 8, 14])
    >>> round(abs(phi(molecule)), 2)
    3.14
    """

    unit = unit.radian
    period = 2 * math.pi
    _function, _n_groups = "dihedral", 4

    def value(self, positions: np.ndarray, box: np.ndarray | None, structure: Structure) -> float:
        first, axis, last = self._arms(positions, box, structure)
        near, far = np.cross(first, axis), np.cross(axis, last)
        return math.atan2(np.linalg.norm(axis) * (first @ far), near @ far)


class RMSDCV(MolecularCV):
    """The RMSD from a reference structure after the best fit, in nm.

    Parameters
    ----------
    name
        The CV's name in storage.
    reference
        A snapshot, an MDTraj frame, an OpenMM state, or positions of all or the chosen atoms.
    atoms
        Indices or an MDTraj selection.
    topology
        Needed for a selection.

    Examples
    --------
    >>> rmsd = ms.RMSDCV("rmsd", molecule, "mass > 2", molecule.topology)
    >>> round(rmsd(molecule), 3)
    0.0
    """

    unit = unit.nanometer

    def __init__(
        self,
        name: str,
        reference: Reference,
        atoms: Atoms,
        topology: Topology = None,
    ) -> None:
        self.atoms = select(atoms, topology)
        self.reference = reference_positions(name, reference, self.atoms)
        super().__init__(name, reference=self.reference.tolist(), atoms=self.atoms)

    def force(self, system: openmm.System) -> openmm.Force:
        reference = np.zeros((system.getNumParticles(), 3))
        reference[self.atoms] = self.reference
        return openmm.RMSDForce(reference, self.atoms)

    def value(self, positions: np.ndarray, box: np.ndarray | None, structure: Structure) -> float:
        if not np.isfinite(positions).all():
            return math.nan
        moved = structure.gathered(self.atoms, positions, box)
        moved, fixed = moved - moved.mean(axis=0), self.reference - self.reference.mean(axis=0)
        left, singular, right = np.linalg.svd(moved.T @ fixed)
        singular[-1] *= np.sign(np.linalg.det(left @ right))
        squared = (moved**2).sum() + (fixed**2).sum() - 2 * singular.sum()
        return math.sqrt(max(squared, 0) / len(moved))


class ForceCV(MolecularCV):
    """The energy of your own OpenMM force, taken as a plain number.

    Parameters
    ----------
    name
        The CV's name in storage.
    force
        An OpenMM force, or its XML. It is copied, and never acts on the dynamics.
    period
        The CV's period, if it has one.

    Examples
    --------
    >>> force = openmm.CustomBondForce("r")
    >>> _ = force.addBond(4, 6)
    >>> round(ms.ForceCV("bond", force)(molecule), 2)
    0.13
    """

    def __init__(self, name: str, force: openmm.Force | str, period: float | None = None) -> None:
        self._xml = force if isinstance(force, str) else openmm.XmlSerializer.serialize(force)
        self.period = None if period is None else float(plain(period))
        self._lone: tuple[Structure, LoneForce] | None = None
        super().__init__(name, force=self._xml, period=self.period)

    def force(self, system: openmm.System) -> openmm.Force:
        return openmm.XmlSerializer.deserialize(self._xml)

    def value(self, positions: np.ndarray, box: np.ndarray | None, structure: Structure) -> float:
        if self._lone is None or self._lone[0] is not structure:
            force = openmm.XmlSerializer.deserialize(self._xml)
            self._lone = structure, LoneForce(force, structure.masses, box)
        return self._lone[1].energy(positions, box)
