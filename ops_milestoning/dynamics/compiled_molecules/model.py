"""An OpenMM system and its CVs as plain arrays, or the reason why they cannot be."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import openmm
from scipy.interpolate import CubicSpline

from ...geometry.milestones import Milestones
from ...geometry.molecular_cvs import AngleCV, DihedralCV, DistanceCV
from ...geometry.units import plain
from ..backend import NotCompilableError

MAX_ATOMS, MAX_ORDER = 500, 6
_COULOMB = 138.93545764438198  # kJ nm / (mol e^2)
_WRAPPED = r"k\*min\(dtheta,2\*pi-dtheta\)\^2;dtheta=abs\(theta-theta0\);pi=3\.14159\d*"
_TABLES = {
    "acoef(type1,type2)/r^12-bcoef(type1,type2)/r^6": 1,
    "(a/r6)^2-b/r6;r6=r^6;a=acoef(type1,type2);b=bcoef(type1,type2)": 2,
}


class Terms(NamedTuple):
    """A row of atoms and a row of numbers for each."""

    atoms: np.ndarray
    numbers: np.ndarray


class Molecule(NamedTuple):
    inverse_masses: np.ndarray
    pairs: np.ndarray  # row i n + j: the force times r is c0/r + c1/r^12 - c2/r^6
    bonds: Terms  # length, stiffness
    angles: Terms  # angle, stiffness
    torsions: Terms  # the highest order n follows the atoms; slopes in sin and cos of each multiple
    impropers: Terms  # stiffness, angle, 1 if the difference wraps
    map_torsions: Terms  # a map's first patch and its size follow the eight atoms
    patches: np.ndarray  # bicubic, by the powers of the two angles' fractions
    constraints: Terms  # length, reduced mass
    # Each CV has two to four points, and each point a range of the weighted atoms.
    cv_points: np.ndarray
    cv_atoms: Terms
    cv_scales: np.ndarray
    tolerance: float
    dt: float
    kt: float
    friction: float
    holds_centre: bool
    steps_per_frame: int


def _terms(rows: list[tuple[Any, Any]], atoms: int, numbers: int) -> Terms:
    return Terms(
        np.array([row[0] for row in rows], np.int64).reshape(len(rows), atoms),
        np.array([row[1] for row in rows], np.float32).reshape(len(rows), numbers),
    )


def _rows(force: openmm.Force, name: str) -> Iterator[list[Any]]:
    for index in range(getattr(force, f"getNum{name}s")()):
        row = getattr(force, f"get{name}Parameters")(index)
        yield [float(plain(item)) if openmm.unit.is_quantity(item) else item for item in row]


def _named(force: openmm.Force, name: str) -> Iterator[tuple[list[int], dict[str, float]]]:
    count = getattr(force, f"getNumPer{name}Parameters")()
    names = list(map(getattr(force, f"getPer{name}ParameterName"), range(count)))
    for *atoms, values in _rows(force, name):
        yield atoms, dict(zip(names, values, strict=True))


def _lennard_jones(sigma: Any, epsilon: Any) -> list[Any]:
    return [48 * epsilon * sigma**12, 24 * epsilon * sigma**6]


def _patches(size: int, energies: np.ndarray) -> np.ndarray:
    """OpenMM's map is the periodic bicubic spline through its grid."""
    knots, table = np.arange(size + 1), energies.reshape(size, size).T
    along_first = CubicSpline(knots, np.vstack([table, table[:1]]), bc_type="periodic").c[::-1]
    closed = np.concatenate([along_first, along_first[..., :1]], axis=2)
    both = CubicSpline(knots, closed, axis=2, bc_type="periodic").c[::-1]
    return both.transpose(3, 1, 2, 0).reshape(-1, 4, 4)


class _Reader:
    """Collects the terms of one force after another."""

    def __init__(self, atoms: int) -> None:
        self.pairs = np.zeros((atoms, atoms, 3))
        self.found: dict[str, list[tuple[Any, Any]]] = defaultdict(list)
        self.torsions: dict[tuple[int, ...], np.ndarray] = {}
        self.patches, self.holds_centre = [np.empty((0, 4, 4))], False

    def read(self, force: openmm.Force) -> None:
        kind, formula = type(force).__name__, getattr(force, "getEnergyFunction", str)()
        formula = re.sub(r"\s", "", formula).rstrip(";")
        refusal = NotCompilableError(
            f"it has a {kind}" + f" with the energy {formula}" * bool(formula)
        )
        if getattr(force, "getNumGlobalParameters", int)():
            raise NotCompilableError(f"its {kind} has global parameters")
        if kind in ("HarmonicBondForce", "HarmonicAngleForce"):
            name = kind.removeprefix("Harmonic").removesuffix("Force")
            self.found[name] += [(row[:-2], row[-2:]) for row in _rows(force, name)]
        elif kind == "PeriodicTorsionForce":
            self._torsions(force)
        elif kind == "CMAPTorsionForce":
            self._maps(force)
        elif kind == "NonbondedForce":
            self._nonbonded(force)
        elif kind == "CustomNonbondedForce" and formula in _TABLES:
            self._pair_table(force, _TABLES[formula])
        elif kind == "CustomBondForce" and formula == "4*epsilon*((sigma/r)^12-(sigma/r)^6)":
            for (i, j), values in _named(force, "Bond"):
                self.pairs[[i, j], [j, i], 1:] += _lennard_jones(values["sigma"], values["epsilon"])
        elif kind == "CustomTorsionForce" and re.fullmatch(
            rf"k\*\(theta-theta0\)\^2|{_WRAPPED}", formula
        ):
            for atoms, values in _named(force, "Torsion"):
                self.found["Improper"].append(
                    (atoms, [2 * values["k"], values["theta0"], "min" in formula])
                )
        elif kind == "CMMotionRemover" and force.getFrequency() == 1:
            self.holds_centre = True
        else:
            raise refusal

    def _torsions(self, force: openmm.PeriodicTorsionForce) -> None:
        for *atoms, order, phase, height in _rows(force, "Torsion"):
            if not 0 <= order <= MAX_ORDER:
                raise NotCompilableError(f"a torsion has the periodicity {order}")
            if order and height:
                slopes = self.torsions.setdefault(tuple(atoms), np.zeros((MAX_ORDER, 2)))
                slopes[order - 1] += order * height * np.array([-math.cos(phase), math.sin(phase)])

    def _maps(self, force: openmm.CMAPTorsionForce) -> None:
        places: dict[int, list[int]] = {}
        for number, *atoms in _rows(force, "Torsion"):
            if number not in places:
                size, energies = force.getMapParameters(number)
                places[number] = [sum(map(len, self.patches)), size]
                self.patches.append(_patches(size, plain(energies)))
            self.found["Map"].append((atoms + places[number], []))

    def _nonbonded(self, force: openmm.NonbondedForce) -> None:
        if force.getNonbondedMethod() != force.NoCutoff or not force.getIncludeDirectSpace():
            raise NotCompilableError("its nonbonded forces have a cutoff")
        charge, sigma, epsilon = np.array(list(_rows(force, "Particle"))).T
        mixed = _lennard_jones(np.add.outer(sigma, sigma) / 2, np.sqrt(np.outer(epsilon, epsilon)))
        pairs = np.stack([_COULOMB * np.outer(charge, charge), *mixed], axis=-1)
        for i, j, product, *rest in _rows(force, "Exception"):
            pairs[[i, j], [j, i]] = _COULOMB * product, *_lennard_jones(*rest)
        self.pairs += pairs

    def _pair_table(self, force: openmm.CustomNonbondedForce, power: int) -> None:
        if force.getNonbondedMethod() != force.NoCutoff or force.getNumInteractionGroups():
            raise NotCompilableError("its nonbonded forces have a cutoff or interaction groups")
        kinds, tables = [int(row[0]) for row in _rows(force, "Particle")], {}
        for index in range(force.getNumTabulatedFunctions()):
            width, height, values = force.getTabulatedFunction(index).getFunctionParameters()
            table = np.reshape(values, (height, width))[np.ix_(kinds, kinds)]
            tables[force.getTabulatedFunctionName(index)] = table
        pairs = np.stack([12 * tables["acoef"] ** power, 6 * tables["bcoef"]], axis=-1)
        for i, j in map(force.getExclusionParticles, range(force.getNumExclusions())):
            pairs[[i, j], [j, i]] = 0
        self.pairs[..., 1:] += pairs


def _cvs(milestones: Milestones) -> tuple[np.ndarray, Terms]:
    points, atoms = np.zeros((len(milestones.cvs), 6), np.int64), list[tuple[Any, Any]]()
    for row, cv in zip(points, milestones.equivalents, strict=True):
        if type(cv) not in (DistanceCV, AngleCV, DihedralCV):
            raise NotCompilableError(f"CV {cv.name!r} is no distance, angle or dihedral of ours")
        row[:2] = len(cv.groups), len(atoms)
        for place, (group, weights) in enumerate(zip(cv.groups, cv.weights, strict=True), 2):
            atoms += [([a], [w / sum(weights)]) for a, w in zip(group, weights, strict=True)]
            row[place] = len(atoms)
    return points, _terms(atoms, 1, 1)


def check_supported(system: openmm.System, integrator: openmm.Integrator) -> None:
    count = system.getNumParticles()
    if type(integrator) is not openmm.LangevinMiddleIntegrator:
        raise NotCompilableError(f"its integrator is a {type(integrator).__name__}")
    if system.usesPeriodicBoundaryConditions():
        raise NotCompilableError("it has a periodic box")
    if count > MAX_ATOMS:
        raise NotCompilableError(f"it has over {MAX_ATOMS} atoms")
    if not plain(list(map(system.getParticleMass, range(count)))).all():
        raise NotCompilableError("it has virtual sites or fixed atoms")


def molecule_of(
    milestones: Milestones,
    system: openmm.System,
    integrator: openmm.Integrator,
    kt: float,
    stride: int,
) -> Molecule:
    check_supported(system, integrator)
    (cv_points, cv_atoms), count = _cvs(milestones), system.getNumParticles()
    reader, groups = _Reader(count), integrator.getIntegrationForceGroups()
    for force in system.getForces():
        if groups >> force.getForceGroup() & 1 or isinstance(force, openmm.CMMotionRemover):
            reader.read(force)
    inverse = 1 / plain(list(map(system.getParticleMass, range(count))))
    rods = [
        ((i, j), (length, 1 / (inverse[i] + inverse[j])))
        for i, j, length in _rows(system, "Constraint")
    ]
    torsions = [
        ([*atoms, np.flatnonzero(slopes.any(axis=1)).max(initial=0) + 1], slopes.ravel())
        for atoms, slopes in reader.torsions.items()
    ]
    return Molecule(
        inverse_masses=inverse.astype(np.float32),
        pairs=reader.pairs.reshape(-1, 3).astype(np.float32),
        bonds=_terms(reader.found["Bond"], 2, 2),
        angles=_terms(reader.found["Angle"], 3, 2),
        torsions=_terms(torsions, 5, 2 * MAX_ORDER),
        impropers=_terms(reader.found["Improper"], 4, 3),
        map_torsions=_terms(reader.found["Map"], 10, 0),
        patches=np.concatenate(reader.patches).astype(np.float32, order="C"),
        constraints=_terms(rods, 2, 2),
        cv_points=cv_points,
        cv_atoms=cv_atoms,
        cv_scales=milestones.partition.scales,
        tolerance=max(integrator.getConstraintTolerance(), 2e-6),
        dt=float(plain(integrator.getStepSize())),
        kt=kt,
        friction=float(plain(integrator.getFriction())),
        holds_centre=reader.holds_centre,
        steps_per_frame=stride,
    )
