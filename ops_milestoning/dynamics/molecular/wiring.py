"""How the CVs join a copy of the user's system, without acting on it."""

import numpy as np
import openmm

from ...errors import MilestoningError
from ...geometry.milestones import Milestones
from ...geometry.molecular_cvs import MolecularCV
from ...geometry.structure import Structure
from ...hints import Engine
from . import rewrapping
from .integrators import as_custom, copy_of, groups_read, groups_used
from .watching import watching_integrator


class Wiring:
    """Each CV is the energy of a force group that the integrator leaves out.

    ``obstacle`` says why OpenMM cannot evaluate the CVs, and is empty if it can.
    """

    def __init__(
        self,
        milestones: Milestones,
        engine: Engine,
        structure: Structure,
        start: tuple[np.ndarray, np.ndarray],
        is_gpu: bool,
    ) -> None:
        self.milestones, self.ties, self.obstacle = milestones, list[list[int]](), ""
        system, cvs = engine.system, milestones.equivalents
        for cv in cvs:
            if not isinstance(cv, MolecularCV):
                self.obstacle = f"CV {cv.name!r} has no OpenMM force"
                continue
            cv.check_atoms(system.getNumParticles())
            if is_gpu and system.usesPeriodicBoundaryConditions():
                tied = rewrapping.atoms_to_tie(cv, system, structure, *start)
                if tied is None:
                    self.obstacle = f"CV {cv.name!r} jumps when a GPU wraps the box"
                elif tied:
                    self.ties.append(tied)
        used = groups_used(system)
        self.has_reciprocal_group = bool(used - {f.getForceGroup() for f in system.getForces()})
        self.free_groups = sorted(set(range(31)) - used - groups_read(engine.integrator))
        self.cv_groups = [] if self.obstacle else self.free_groups[: len(cvs)]
        if not self.obstacle and len(self.cv_groups) < len(cvs):
            raise MilestoningError("the system must leave one force group free for each CV")
        self.physical_groups = engine.integrator.getIntegrationForceGroups()
        self.physical_groups &= ~sum(1 << group for group in self.free_groups)

    def add_ties(self, system: openmm.System) -> None:
        for force in map(rewrapping.tie, self.ties):
            force.setForceGroup(self.free_groups[0])
            system.addForce(force)

    def wired(
        self, system: openmm.System, integrator: openmm.Integrator, stride: int | None
    ) -> tuple[openmm.System, openmm.Integrator]:
        """Copies of both. Given a ``stride``, the integrator checks the cell itself if it can."""
        system = copy_of(system)
        for cv, group in zip(self.milestones.equivalents, self.cv_groups, strict=False):
            force = cv.force(system)
            force.setForceGroup(group)
            system.addForce(force)
        self.add_ties(system)
        if stride and self.cv_groups and (custom := as_custom(integrator, system)) is not None:
            partition = self.milestones.partition
            integrator = watching_integrator(custom, partition, self.cv_groups, stride)
        else:
            integrator = copy_of(integrator)
        integrator.setIntegrationForceGroups(self.physical_groups)
        return system, integrator
