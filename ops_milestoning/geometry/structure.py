"""Masses and molecules, by which a CV gathers atoms that a periodic box has scattered."""

import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import mdtraj
import numpy as np
import openmm
from scipy import sparse
from scipy.sparse import csgraph

from .units import plain


def nearest_image(vectors: np.ndarray, box: np.ndarray | None) -> np.ndarray:
    """OpenMM's minimum image, for boxes in its reduced form."""
    if box is not None:
        for axis in (2, 1, 0):
            vectors = vectors - np.rint(vectors[..., axis, None] / box[axis, axis]) * box[axis]
    return vectors


def masses_of(system: openmm.System) -> np.ndarray:
    return plain(list(map(system.getParticleMass, range(system.getNumParticles()))))


def _bonds_of(system: openmm.System) -> list[Sequence[int]]:
    bonds = [system.getConstraintParameters(i)[:2] for i in range(system.getNumConstraints())]
    for force in system.getForces():
        if isinstance(force, openmm.HarmonicBondForce):
            bonds += [force.getBondParameters(i)[:2] for i in range(force.getNumBonds())]
        elif isinstance(force, openmm.DrudeForce):
            bonds += [force.getParticleParameters(i)[:2] for i in range(force.getNumParticles())]
    sites = filter(system.isVirtualSite, range(system.getNumParticles()))
    return bonds + [(site, system.getVirtualSite(site).getParticle(0)) for site in sites]


class _Tree(NamedTuple):
    """The molecules that hold some atoms. Each of the ``members`` comes after its parent."""

    members: np.ndarray
    parents: np.ndarray
    molecule: np.ndarray
    chosen: np.ndarray


class Structure:
    """``molecule`` numbers each atom's molecule. Without bonds every atom is one of its own."""

    def __init__(self, masses: np.ndarray, bonds: Sequence[Sequence[int]] = ()) -> None:
        self.masses, ends = masses, np.reshape(bonds, (-1, 2)).T.astype(np.int32)
        graph = sparse.csr_matrix((np.ones(len(bonds)), tuple(ends)), (len(masses),) * 2)
        self._graph = (graph + graph.T).tocsr()
        self.molecule = csgraph.connected_components(self._graph)[1]
        self._trees: dict[tuple[int, ...], _Tree] = {}

    @classmethod
    def read(
        cls, topology: mdtraj.Topology | None, system: openmm.System | None = None
    ) -> "Structure":
        bonds: list[Sequence[int]] = [(a.index, b.index) for a, b in getattr(topology, "bonds", ())]
        if system is not None:
            return cls(masses_of(system), bonds + _bonds_of(system))
        assert topology is not None
        return cls(np.array([getattr(a.element, "mass", 0.0) for a in topology.atoms]), bonds)

    def _tree(self, atoms: Sequence[int]) -> _Tree:
        if (key := tuple(atoms)) not in self._trees:
            firsts = np.sort(np.unique(self.molecule[list(atoms)], return_index=True)[1])
            orders, parent = [], np.arange(len(self.masses))
            for root in np.array(atoms)[firsts]:
                order, before = csgraph.breadth_first_order(self._graph, root)
                parent[order[1:]] = before[order[1:]]
                orders.append(order)
            members, place = np.concatenate(orders), np.zeros_like(parent)
            place[members] = np.arange(len(members))
            molecule = np.repeat(np.arange(len(orders)), list(map(len, orders)))
            self._trees[key] = _Tree(members, place[parent[members]], molecule, place[list(atoms)])
        return self._trees[key]

    def gathered(
        self, atoms: Sequence[int], positions: np.ndarray, box: np.ndarray | None
    ) -> np.ndarray:
        """These atoms, with each molecule whole and at the image nearest to the one before it."""
        if box is None or len(atoms) == 1:
            return positions[list(atoms)]
        members, parents, molecule, chosen = self._tree(atoms)
        whole = positions[members]
        bonds = nearest_image(raw := whole - whole[parents], box)
        if (bonds != raw).any():
            for atom, parent in enumerate(parents):
                whole[atom] = whole[parent] + bonds[atom]
        centres = np.array([np.bincount(molecule, x) / np.bincount(molecule) for x in whole.T]).T
        steps = nearest_image(np.diff(centres, axis=0), box)
        shifts = np.cumsum(np.vstack([centres[:1], steps]), axis=0) - centres
        return (whole + shifts[molecule])[chosen]


_known: "weakref.WeakKeyDictionary[Any, Structure]" = weakref.WeakKeyDictionary()


def structure_of(engine: Any) -> Structure | None:
    """From the engine's system and topology, as far as it has them."""
    system = getattr(engine, "system", None)
    topology = getattr(getattr(engine, "topology", None), "mdtraj", None)
    if system is None and topology is None:
        return None
    if engine not in _known:
        _known[engine] = Structure.read(topology, system)
    return _known[engine]
