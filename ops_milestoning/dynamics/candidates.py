"""Candidates for a variable that the CVs miss: cheap quantities that walkers record as they go.

They are the user's own CVs if any were given. Otherwise they are a toy model's coordinates, or a
solute's dihedrals and a ligand's distances from the atoms around it.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import mdtraj
import networkx
import numpy as np
import openmm
import openpathsampling as paths

from ..geometry.cvs import PositionCV
from ..geometry.equivalents import equivalent, evaluate
from ..geometry.milestones import period_of_cv
from ..geometry.molecular_cvs import DihedralCV, DistanceCV, ForceCV
from ..geometry.structure import nearest_image
from ..geometry.units import plain
from ..hints import CV
from ..study.header import Feature
from .backend import Backend
from .molecular.atomistic import AtomisticBackend

# Only the ones nearest to the CVs' atoms are kept, since many candidates need many frames.
_MOST_DIHEDRALS = 60
_MOST_CONTACTS = 12
# A system of at most this many moving particles is a model, whose coordinates have a meaning.
_FEW_PARTICLES = 2
# The dihedrals of a protein, each with the MDTraj function that finds them.
_PROTEIN_DIHEDRALS = {
    "the backbone's phi": mdtraj.geometry.indices_phi,
    "the backbone's psi": mdtraj.geometry.indices_psi,
    "the side chain's chi1": mdtraj.geometry.indices_chi1,
}


class Candidates(NamedTuple):
    """The candidates as CVs, and as the ``features`` by which a file knows them.

    ``coordinates`` holds each one's column in a state, if they all are coordinates. Any linear
    combination of those can then serve as a CV. ``are_given`` tells that they are the user's.
    """

    cvs: tuple[CV, ...] = ()
    features: tuple[Feature, ...] = ()
    coordinates: tuple[int, ...] = ()
    are_given: bool = False

    def values(self, backend: Backend, states: np.ndarray) -> np.ndarray:
        """Return the candidates' values, with shape (states, candidates)."""
        if self.coordinates:
            return states[:, self.coordinates]
        values = np.empty((len(states), len(self.cvs)))
        if not self.are_given and len(self.cvs) and len(states):
            return _measured_together(self.cvs, backend, states)
        for row, snapshot in zip(values, map(backend.snapshot_of, states), strict=True):
            row[:] = [plain(evaluate(cv, snapshot)).item() for cv in self.cvs]
        return values


def _measured_together(cvs: Sequence[CV], backend: Backend, states: np.ndarray) -> np.ndarray:
    """Evaluate dihedrals and distances of single atoms on all states at once."""
    positions = states.reshape(len(states), -1, 3)
    box = backend.periodic_box(states[0])
    columns = []
    for cv in cvs:
        bonds = nearest_image(np.diff(positions[:, cv.atoms], axis=1), box)
        if isinstance(cv, DistanceCV):
            columns.append(np.linalg.norm(bonds[:, 0], axis=1))
            continue
        first, axis, last = bonds.swapaxes(0, 1)
        last_normal = np.cross(axis, last)
        sine = np.linalg.norm(axis, axis=1) * (first * last_normal).sum(axis=1)
        columns.append(np.arctan2(sine, (np.cross(first, axis) * last_normal).sum(axis=1)))
    return np.column_stack(columns)


def _axis_name(axis: int, count: int) -> str:
    return "xyz"[axis] if count <= len("xyz") else f"coordinate {axis}"


def _toy_coordinates(count: int) -> Candidates:
    if count == 1:  # Nothing can hide beside the only coordinate.
        return Candidates()
    cvs = tuple(PositionCV(_axis_name(axis, count), axis) for axis in range(count))
    return Candidates(cvs, tuple(Feature(name=cv.name) for cv in cvs), tuple(range(count)))


def field_cv(name: str, columns: Sequence[int], weights: Sequence[float]) -> ForceCV:
    """Return a linear combination of particles' coordinates, given by their columns in a state."""
    force = openmm.CustomExternalForce("along_x*x + along_y*y + along_z*z")
    for axis in "xyz":
        force.addPerParticleParameter(f"along_{axis}")
    directions = np.zeros((max(columns) // 3 + 1, 3))
    directions.flat[list(columns)] = weights
    for particle in np.flatnonzero(directions.any(axis=1)).tolist():
        force.addParticle(particle, directions[particle].tolist())
    return ForceCV(name, force)


def _particle_coordinates(particles: np.ndarray) -> Candidates:
    columns = tuple(3 * particle + axis for particle in particles.tolist() for axis in range(3))
    names = [_axis_name(column % 3, 3) for column in columns]
    if len(particles) > 1:
        names = [f"{name} of atom {c // 3}" for name, c in zip(names, columns, strict=True)]
    cvs = tuple(field_cv(name, [column], [1]) for name, column in zip(names, columns, strict=True))
    return Candidates(cvs, tuple(Feature(name=name) for name in names), columns)


def _is_heavy(atom: mdtraj.core.topology.Atom) -> bool:
    return getattr(atom.element, "symbol", "H") not in ("H", "VS")


def _rotatable_bonds(topology: mdtraj.Topology, atoms: set[int]) -> Iterator[list[int]]:
    """Yield a dihedral of heavy atoms around each bond between these atoms that is in no ring."""
    bonds = networkx.Graph()
    for first, second in topology.bonds:
        if _is_heavy(first) and _is_heavy(second) and {first.index, second.index} <= atoms:
            bonds.add_edge(first.index, second.index)
    for first, second in sorted(map(sorted, networkx.bridges(bonds))):
        if bonds.degree[first] > 1 and bonds.degree[second] > 1:
            yield [
                min(set(bonds[first]) - {second}),
                first,
                second,
                min({*bonds[second]} - {first}),
            ]


def _dihedrals(topology: mdtraj.Topology, solute: set[int]) -> Iterator[tuple[Feature, list[int]]]:
    for name, find in _PROTEIN_DIHEDRALS.items():
        for atoms in find(topology).tolist():
            residue = topology.atom(atoms[1]).residue.resSeq
            yield Feature(name=name, residue=residue, period=2 * math.pi), atoms
    not_protein = {atom for atom in solute if not topology.atom(atom).residue.is_protein}
    for atoms in _rotatable_bonds(topology, not_protein):
        first, second = (topology.atom(atom) for atom in atoms[1:3])
        name = f"the dihedral around {first.name}-{second.name} of {first.residue}"
        yield Feature(name=name, period=2 * math.pi), atoms


def _contacts(
    backend: AtomisticBackend, topology: mdtraj.Topology, cvs: Sequence[CV], positions: np.ndarray
) -> Iterator[tuple[Feature, list[int]]]:
    """Yield the distances from a ligand's middle atom to the nearest atoms of its host.

    A host of many residues gives one atom for each.
    """
    molecule = backend.structure.molecule
    groups = next(filter(None, (getattr(cv, "parting", None) for cv in cvs)), None)
    if groups is None or set(molecule[list(groups[0])]) & set(molecule[list(groups[1])]):
        return
    members = (np.flatnonzero(np.isin(molecule, molecule[list(group)])) for group in groups)
    ligand, host = sorted(members, key=len)
    host = np.array([atom for atom in host.tolist() if _is_heavy(topology.atom(atom))], int)
    if len(host) <= 1:  # The distance from a lone ion is the CV itself.
        return
    off_centre = np.linalg.norm(positions[ligand] - positions[ligand].mean(axis=0), axis=1)
    middle = int(ligand[off_centre.argmin()])
    distances = np.linalg.norm(positions[host] - positions[middle], axis=1)
    nearest = [topology.atom(atom) for atom in host[np.argsort(distances)].tolist()]
    by_residue = {atom.residue.index: atom for atom in reversed(nearest)}
    if len(by_residue) >= _MOST_CONTACTS:
        nearest = [atom for atom in nearest if by_residue[atom.residue.index] is atom]
    for atom in nearest[:_MOST_CONTACTS]:
        yield Feature(name=f"the ligand's distance from {atom}"), [atom.index, middle]


def _molecular(backend: AtomisticBackend, cvs: Sequence[CV], state: np.ndarray) -> Candidates:
    moving = np.flatnonzero(backend.inverse_masses)
    if len(moving) <= _FEW_PARTICLES and backend.periodic_box(state) is None:
        forces = backend.engine.system.getForces()  # Only OpenMM has systems without a box.
        has_field = any(isinstance(force, openmm.CustomExternalForce) for force in forces)
        if has_field or len(moving) < backend.atoms:
            return _particle_coordinates(moving)
    topology = getattr(backend.engine.topology, "mdtraj", None)
    if topology is None:
        return Candidates()

    positions = state.reshape(-1, 3)
    molecule = backend.structure.molecule
    in_cvs = [atom for cv in cvs for atom in getattr(cv, "atoms", ())] or [0]
    solute = set(np.flatnonzero(np.isin(molecule, molecule[in_cvs])).tolist())
    dihedrals = list(_dihedrals(topology, solute))
    remoteness = [
        np.linalg.norm(positions[in_cvs] - positions[atoms[1]], axis=1).min()
        for _, atoms in dihedrals
    ]
    nearest = sorted(np.argsort(remoteness, kind="stable")[:_MOST_DIHEDRALS])
    found = [dihedrals[index] for index in nearest]
    found += _contacts(backend, topology, cvs, positions)
    kinds = {2: DistanceCV, 4: DihedralCV}
    candidates = tuple(kinds[len(atoms)](str(feature), atoms) for feature, atoms in found)
    return Candidates(candidates, tuple(feature for feature, _ in found))


def candidates_of(
    backend: Backend, state: np.ndarray, cvs: Sequence[CV], given: Sequence[CV] | None = None
) -> Candidates:
    """Return the ``given`` candidates, or the defaults for a study of ``cvs`` from ``state``."""
    if given is not None:
        features = (Feature(name=cv.name, period=period_of_cv(equivalent(cv))) for cv in given)
        return Candidates(tuple(given), tuple(features), are_given=True)
    if isinstance(backend, AtomisticBackend):
        return _molecular(backend, list(map(equivalent, cvs)), state)
    snapshot = backend.snapshot_of(state)
    if isinstance(snapshot, paths.engines.toy.Snapshot):
        return _toy_coordinates(np.size(snapshot.xyz))
    return Candidates()
