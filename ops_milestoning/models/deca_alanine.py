"""Deca-alanine unfolding in vacuum, after Wang, Wang, Liu and Elber (2023)."""

import functools
from importlib.resources import files

import numpy as np
import openmm
from openmm import app, unit

from ..errors import MilestoningError
from ..geometry.milestones import LevelMilestones
from ..geometry.molecular_cvs import DistanceCV
from ..moves.network import MilestoningNetwork
from ..starts.settings import StartSampling
from .setup import Setup, openmm_setup

# The paper does not name its two carbons. The caps' methyl carbons give its figure.
ENDS = {"methyl": (0, 108), "carbonyl": (1, 104)}


def _structure(name: str = "ala10") -> app.PDBFile:
    return app.PDBFile(str(files(__package__) / f"data/{name}.pdb"))


@functools.cache
def _charmm_xml() -> str:
    """Reading the force field takes seconds."""
    field, topology = app.ForceField("charmm36.xml"), _structure().topology
    system = field.createSystem(topology, nonbondedMethod=app.NoCutoff, constraints=None)
    return openmm.XmlSerializer.serialize(system)


def charmm_system() -> openmm.System:
    """The system exactly as OpenMM's CHARMM36 builds it."""
    return openmm.XmlSerializer.deserialize(_charmm_xml())


def _only(system: openmm.System, kind: type) -> openmm.Force:
    (force,) = [force for force in system.getForces() if type(force) is kind]
    return force


def _fold_lennard_jones(system: openmm.System) -> None:
    """Move the tabulated pair terms and the 1-4 terms into the stock nonbonded force."""
    nonbonded = _only(system, openmm.NonbondedForce)
    table, one_four = (
        _only(system, openmm.CustomNonbondedForce),
        _only(system, openmm.CustomBondForce),
    )
    repulsion, attraction = (
        np.reshape(values, (width, height)).diagonal()
        for width, height, values in (
            table.getTabulatedFunction(index).getFunctionParameters() for index in range(2)
        )
    )
    for atom in range(system.getNumParticles()):
        kind = int(table.getParticleParameters(atom)[0])
        sigma = (repulsion[kind] / attraction[kind]) ** (1 / 6)
        epsilon = attraction[kind] ** 2 / (4 * repulsion[kind])
        charge = nonbonded.getParticleParameters(atom)[0]
        nonbonded.setParticleParameters(atom, charge, sigma, epsilon)
    bonds = map(one_four.getBondParameters, range(one_four.getNumBonds()))
    pairs = {frozenset((first, second)): parameters for first, second, parameters in bonds}
    for index in range(nonbonded.getNumExceptions()):
        first, second, charges, *_ = nonbonded.getExceptionParameters(index)
        if parameters := pairs.get(frozenset((first, second))):
            nonbonded.setExceptionParameters(index, first, second, charges, *parameters)


def _used_maps_only(full: openmm.CMAPTorsionForce) -> openmm.CMAPTorsionForce:
    lean, renumbered = openmm.CMAPTorsionForce(), {}
    for index in range(full.getNumTorsions()):
        used, *atoms = full.getTorsionParameters(index)
        if used not in renumbered:
            renumbered[used] = lean.addMap(*full.getMapParameters(used))
        lean.addTorsion(renumbered[used], *atoms)
    return lean


def lean_system() -> openmm.System:
    """The same forces as `charmm_system`, several times faster on the Reference platform."""
    system = charmm_system()
    _fold_lennard_jones(system)
    maps = _used_maps_only(_only(system, openmm.CMAPTorsionForce))
    replaced = (openmm.CustomNonbondedForce, openmm.CustomBondForce, openmm.CMAPTorsionForce)
    for index in reversed(range(system.getNumForces())):
        if isinstance(system.getForce(index), replaced):
            system.removeForce(index)
    system.addForce(maps)
    return system


def deca_alanine(friction: float = 1.0, helix: bool | None = None, ends: str = "methyl") -> Setup:
    """CHARMM36 at 600 K and 1 fs, with 22 milestones from 13 to 34 angstrom.

    The methyl study starts from the ``helix`` and stays all-trans. The carbonyl one starts from a
    melted chain, which its restrained walkers need.
    """
    if ends not in ENDS:
        raise MilestoningError(f"the ends are 'methyl' or 'carbonyl', not {ends!r}")
    is_methyl = ends == "methyl"
    structure = _structure("ala10" if (is_methyl if helix is None else helix) else "ala10_melted")
    integrator = openmm.LangevinMiddleIntegrator(600, friction, 1 * unit.femtosecond)
    distance = DistanceCV("end to end", ENDS[ends])
    milestones = LevelMilestones(distance, np.arange(13, 35) * unit.angstrom)
    network = MilestoningNetwork(milestones, reactant="0_1", product="21_22")
    stiffness = 12 * unit.kilocalorie_per_mole / unit.angstrom**2
    starts = StartSampling(force_constant=stiffness, spacing=2000, keep_isomers=is_methyl)
    return openmm_setup(
        network, structure.topology, lean_system(), integrator, structure.positions, starts
    )
