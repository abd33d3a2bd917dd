"""Two molecules that a distance parts: how they move, and what they feel of each other far apart.

A study ends at the product, but k_on and the binding constant refer to an infinite separation. The
potential of mean force from there on is therefore taken from the system's own forces.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import openmm
from scipy import special
from scipy.spatial import KDTree

from ...geometry.molecular_cvs import DistanceCV, LoneForce
from ...geometry.structure import nearest_image
from ...geometry.units import plain
from ...kinetics.choosing import effective_size
from ...study.header import Pair
from ..backend import Backend
from .backend import OpenMMBackend
from .context import split_state
from .escape import RESTRAINING_FORCES
from .integrators import copy_of

# The separations at which energies are taken, in product radii. The last stands for infinity.
_SEPARATIONS = np.concatenate([np.linspace(0.5, 1, 11), 1 + np.geomspace(0.03, 20, 14), [1e3]])
_N_DIRECTIONS = 32
# Inverse screening lengths, per product radius. The last is that of 0.15 M of salt at 4 nm.
_SCREENINGS = np.linspace(0, 5, 21)
# The forces between molecules that OpenMM can evaluate alone.
_NONBONDED_FORCES = (
    openmm.NonbondedForce,
    openmm.CustomNonbondedForce,
    openmm.GBSAOBCForce,
    openmm.CustomGBForce,
)
_IMPLICIT_SOLVENTS = (openmm.GBSAOBCForce, openmm.CustomGBForce)
_EWALD_METHODS = (
    openmm.NonbondedForce.Ewald,
    openmm.NonbondedForce.PME,
    openmm.NonbondedForce.LJPME,
)
# With more atoms, evaluating those forces at every separation would delay each run by minutes.
_MOST_ATOMS = 300
# A force confines the pair if it rises by this many kT over the last step to infinity.
_CONFINING_RISE = 5.0
# Such a force is idle where its energy varies by less than this many kT.
_IDLE_SPREAD = 0.1
# It must be idle from this share of the product's radius on, where the bulk's density is read.
_IDLE_FROM = 0.75
# The ligand's centre cannot come closer to an atom of the receptor than this, in nm.
_CONTACT = 0.3
# Energies are capped at this many kT, so that a closed direction stays a finite number.
_CLOSED = 50.0
_COULOMB_CONSTANT = 138.935  # kJ nm / mol, between two elementary charges in vacuum
_WATER_PERMITTIVITY = 78.4
# Partial charges seldom add up exactly, so a molecule with less than this is neutral.
_NEUTRAL = 0.01


class Partners(NamedTuple):
    """The molecules at the two ends of a distance, as masks of atoms. The ligand is the smaller."""

    backend: OpenMMBackend
    cv: DistanceCV
    receptor: np.ndarray
    ligand: np.ndarray

    def positions(self, state: np.ndarray) -> np.ndarray:
        """Return a view of a state's positions, (atoms, 3)."""
        return split_state(state, self.backend.atoms)[0]

    def centroid(self, state: np.ndarray, side: np.ndarray) -> np.ndarray:
        """Return the end of the CV that lies in the receptor or in the ligand."""
        which = 0 if side[self.cv.groups[0][0]] else 1
        box = self.backend.periodic_box(state)
        atoms = self.backend.structure.gathered(self.cv.groups[which], self.positions(state), box)
        return np.average(atoms, axis=0, weights=self.cv.weights[which])

    def separation(self, state: np.ndarray) -> np.ndarray:
        """Return the vector whose length is the CV, from the receptor to the ligand."""
        vector = self.centroid(state, self.ligand) - self.centroid(state, self.receptor)
        return nearest_image(vector, self.backend.periodic_box(state))

    def displacement(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Return how far the ligand's centre of mass has moved against the receptor's."""
        moves = self.positions(after) - self.positions(before)
        moves = nearest_image(moves, self.backend.periodic_box(after))
        masses = self.backend.structure.masses
        of_receptor, of_ligand = (
            np.average(moves[side], axis=0, weights=masses[side] if masses[side].any() else None)
            for side in (self.receptor, self.ligand)
        )
        return of_ligand - of_receptor


def partners_in(backend: Backend) -> Partners | None:
    """Return the molecules that the first CV parts; None unless it is a distance between such."""
    cv = backend.milestones.equivalents[0]
    if not (isinstance(backend, OpenMMBackend) and isinstance(cv, DistanceCV)):
        return None
    structure = backend.structure
    sides = [np.isin(structure.molecule, structure.molecule[group]) for group in cv.groups]
    if (sides[0] & sides[1]).any():
        return None
    # A fixed molecule is the receptor, however small it is.
    ligand, receptor = sorted(sides, key=lambda own: (not structure.masses[own].any(), own.sum()))
    return Partners(backend, cv, receptor, ligand)


def _directions() -> np.ndarray:
    """Return unit vectors that are spread evenly over the sphere, along a Fibonacci spiral."""
    steps = np.arange(_N_DIRECTIONS) + 0.5
    heights = 1 - 2 * steps / _N_DIRECTIONS
    angles = math.pi * (1 + math.sqrt(5)) * steps
    widths = np.sqrt(1 - heights**2)
    return np.column_stack([widths * np.cos(angles), widths * np.sin(angles), heights])


class _Scan:
    """A scan moves the ligand as a rigid body to each separation and direction, without a box."""

    def __init__(self, partners: Partners, state: np.ndarray, radii: np.ndarray) -> None:
        backend = partners.backend
        box = backend.periodic_box(state)
        self._partners = partners
        self._offsets = radii[:, None, None] * _directions()
        self._vast_box = None if box is None else 4 * radii[-1] * np.eye(3)
        self._positions = partners.positions(state).copy()
        centres = []
        for side in (partners.receptor, partners.ligand):
            atoms = np.flatnonzero(side).tolist()
            whole = backend.structure.gathered(atoms, self._positions, box)
            centre = partners.centroid(state, side)
            self._positions[side] = whole
            middle = whole.mean(axis=0)
            centres.append(middle + nearest_image(centre - middle, box))
        self._site = centres[0]
        self._positions[partners.ligand] += self._site - centres[1]

    def energies(self, force: openmm.Force) -> np.ndarray:
        """Return one force's energies in kT, with shape (separations, directions)."""
        backend = self._partners.backend
        force = copy_of(force)
        if _has_ewald_sum(force):
            force.setNonbondedMethod(force.NoCutoff)
        alone = LoneForce(force, backend.structure.masses, self._vast_box)

        def at(offsets: np.ndarray) -> np.ndarray:
            shifts = (np.outer(self._partners.ligand, offset) for offset in offsets.reshape(-1, 3))
            energies = [alone.energy(self._positions + shift, self._vast_box) for shift in shifts]
            return np.reshape(energies, offsets.shape[:2]) / (backend.kt or math.nan)

        # Most custom forces of a large system leave the ligand alone, which two separations show.
        if not np.ptp(at(self._offsets[[0, -1]])):
            return np.zeros(self._offsets.shape[:2])
        return at(self._offsets)

    def clashes(self) -> np.ndarray:
        """Tell at which separations and directions the ligand would lie within the receptor."""
        receptor = KDTree(self._positions[self._partners.receptor])
        distances, _ = receptor.query(self._site + self._offsets)
        return distances < _CONTACT


def _has_ewald_sum(force: openmm.Force) -> bool:
    return isinstance(force, openmm.NonbondedForce) and force.getNonbondedMethod() in _EWALD_METHODS


def _long_range_charges(system: openmm.System) -> np.ndarray:
    """Return each atom's charge, as far as it acts beyond any cutoff."""
    charges = np.zeros(system.getNumParticles())
    for force in system.getForces():
        if not isinstance(force, openmm.NonbondedForce):
            continue
        if _has_ewald_sum(force) or force.getNonbondedMethod() == force.NoCutoff:
            charges += [plain(force.getParticleParameters(i)[0]) for i in range(len(charges))]
    return charges


class _Coulomb(NamedTuple):
    """The net charges of a pair interact as ``strength exp(-screening r) / r``, in kT and nm."""

    strength: float
    screening: float

    def energies(self, radii: np.ndarray) -> np.ndarray:
        return self.strength * np.exp(-self.screening * radii) / radii

    def curvature_in(self, volume: float) -> float:
        """Return ``c`` of the term ``c r^2`` that the periodic images add, on average.

        Without salt this is the neutralising background of an Ewald sum. With salt, the images are
        smeared over all space outside a sphere of the box's volume.
        """
        reach = self.screening * (3 * volume / (4 * math.pi)) ** (1 / 3)
        return 2 * math.pi * self.strength * (1 + reach) * math.exp(-reach) / (3 * volume)


def _coulomb(partners: Partners, volume: float) -> _Coulomb:
    """Apply Debye and Hueckel's theory. A polar solvent is taken to be water, and ions as salt."""
    backend = partners.backend
    system = backend.engine.system
    charges = _long_range_charges(system)
    product = charges[partners.receptor].sum() * charges[partners.ligand].sum()
    if min(abs(charges[side].sum()) for side in (partners.receptor, partners.ligand)) < _NEUTRAL:
        return _Coulomb(0.0, 0.0)
    of_others = np.where(partners.receptor | partners.ligand, 0, charges)
    net_charges = np.bincount(backend.structure.molecule, of_others)
    in_neutral_molecule = np.abs(net_charges[backend.structure.molecule]) < _NEUTRAL
    is_implicit = any(isinstance(force, _IMPLICIT_SOLVENTS) for force in system.getForces())
    is_polar = is_implicit or of_others[in_neutral_molecule].any()
    permittivity = _WATER_PERMITTIVITY if is_polar else 1.0
    bjerrum_length = _COULOMB_CONSTANT / (permittivity * (backend.kt or math.nan))
    screening = math.sqrt(4 * math.pi * bjerrum_length * (net_charges**2).sum() / volume)
    return _Coulomb(float(product * bjerrum_length), screening)


def _forces_of(partners: Partners, kinds: tuple[type, ...]) -> Iterator[openmm.Force]:
    return (f for f in partners.backend.engine.system.getForces() if isinstance(f, kinds))


def _is_alone(partners: Partners) -> bool:
    """Tell whether no third molecule moves, so that the pair's energy is its free energy."""
    others = ~(partners.receptor | partners.ligand)
    return not partners.backend.structure.masses[others].any()


def _free_energies(energies: np.ndarray) -> np.ndarray:
    """Average a scan's Boltzmann factors over the directions."""
    return math.log(_N_DIRECTIONS) - special.logsumexp(-energies, axis=1)


def _short_range_energy(energies: np.ndarray) -> float:
    """Return what is left beyond the product, at most, after the best fit of screened charges."""
    is_beyond = _SEPARATIONS >= 1
    separations = _SEPARATIONS[is_beyond]
    shapes = np.exp(-np.outer(_SCREENINGS, separations)) / separations
    strengths = shapes @ energies[is_beyond] / (shapes**2).sum(axis=1)
    return float(np.abs(energies[is_beyond] - strengths[:, None] * shapes).max(axis=1).min())


def describe_pair(partners: Partners, state: np.ndarray, product_radius: float) -> Pair:
    """Tabulate the pair's potential of mean force, from half the product's radius to infinity.

    The molecules keep the shapes and orientations that they have in ``state``. A wall or funnel of
    the user's is only a container, and is left out.
    """
    backend = partners.backend
    radii = product_radius * _SEPARATIONS
    scan = _Scan(partners, state, radii)
    box = backend.periodic_box(state)
    volume = math.inf if box is None else float(np.linalg.det(box))
    coulomb = _coulomb(partners, volume)

    energies = np.zeros((len(radii), _N_DIRECTIONS))
    is_restrained = False
    near_product = (_SEPARATIONS >= _IDLE_FROM) & (_SEPARATIONS <= 1)
    for force in _forces_of(partners, RESTRAINING_FORCES):
        own = scan.energies(force)
        if (own[-1] - own[-2] < _CONFINING_RISE).all():
            energies += own - own[-1].mean()
        elif not np.ptp(own[near_product]) < _IDLE_SPREAD:
            is_restrained = True

    is_exact = _is_alone(partners) and backend.atoms <= _MOST_ATOMS
    if is_exact:
        for force in _forces_of(partners, _NONBONDED_FORCES):
            own = scan.energies(force)
            energies += own - own[-1].mean()
    else:
        energies += coulomb.energies(radii)[:, None]
    energies = np.nan_to_num(energies, nan=_CLOSED).clip(-_CLOSED, _CLOSED)
    short_range_energy = _short_range_energy(_free_energies(energies))
    if not is_exact and partners.receptor.sum() > 1:
        energies[scan.clashes()] = _CLOSED
    weights = np.exp(-energies[_SEPARATIONS == 1])
    is_shut = energies[_SEPARATIONS == 1].min() == _CLOSED
    return Pair(
        product_radius=product_radius,
        radii=tuple(radii.tolist()),
        energies=tuple(_free_energies(energies).tolist()),
        box_curvature=0.0 if box is None else coulomb.curvature_in(volume),
        open_share=0.0 if is_shut else effective_size(weights.ravel()) / _N_DIRECTIONS,
        short_range_energy=short_range_energy,
        is_exact=is_exact,
        modelled_energy=0.0 if is_exact else float(coulomb.energies(np.array(product_radius))),
        is_restrained=is_restrained,
    )
