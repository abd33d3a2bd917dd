"""Alanine dipeptide in vacuum, with Voronoi cells in phi and psi."""

import numpy as np
import openmm
from openmm import unit

from ..dynamics.settings import StartSampling, check_positive
from ..geometry.milestones import VoronoiMilestones
from ..geometry.molecular_cvs import DihedralCV
from ..moves.network import MilestoningNetwork
from .setup import Setup, openmm_setup

PHI, PSI = (4, 6, 8, 14), (6, 8, 14, 16)
KELVIN = 600
ANCHORS = np.array([[-150, 160], [-80, 60], [-50, 0], [0, -40], [40, -50], [70, -60]])


def alanine_dipeptide(friction: float = 5.0) -> Setup:
    from openmmtools.testsystems import AlanineDipeptideVacuum  # prints banners on import

    check_positive(friction, "the friction")
    model = AlanineDipeptideVacuum()
    integrator = openmm.LangevinMiddleIntegrator(KELVIN, friction, 2 * unit.femtoseconds)
    milestones = VoronoiMilestones(
        [DihedralCV("phi", PHI), DihedralCV("psi", PSI)], ANCHORS * unit.degree
    )
    network = MilestoningNetwork(milestones, "0_1", "4_5")
    starts = StartSampling(spacing=200)
    return openmm_setup(network, model.topology, model.system, integrator, model.positions, starts)
