"""Alanine dipeptide in vacuum, with Voronoi cells in phi and psi."""

import numpy as np
import openmm
from openmm import unit

from ..geometry.milestones import VoronoiMilestones
from ..geometry.molecular_cvs import DihedralCV
from ..geometry.units import check_positive
from ..moves.network import MilestoningNetwork
from ..starts.settings import StartSampling
from .setup import Setup, openmm_setup

PHI, PSI = (4, 6, 8, 14), (6, 8, 14, 16)
# So hot that brute force can check the answer: about three transitions a nanosecond.
KELVIN = 700
# In degrees. The reactant lies between C5 and C7eq, the product across C7ax.
ANCHORS = np.array(
    [
        [-140, 150], [-75, 90], [-80, -40], [-25, -55], [20, -65], [60, -45],
        [70, -105], [135, -70], [-155, -70], [-20, 100], [40, 70], [130, 165],
    ]
)  # fmt: skip


def alanine_dipeptide(friction: float = 5.0) -> Setup:
    from openmmtools.testsystems import AlanineDipeptideVacuum  # prints banners on import

    check_positive(friction, "the friction")
    model = AlanineDipeptideVacuum()
    integrator = openmm.LangevinMiddleIntegrator(KELVIN, friction, 2 * unit.femtoseconds)
    milestones = VoronoiMilestones(
        [DihedralCV("phi", PHI), DihedralCV("psi", PSI)], ANCHORS * unit.degree
    )
    network = MilestoningNetwork(milestones, "0_1", "5_6")
    starts = StartSampling(spacing=200, keep_isomers=True)
    return openmm_setup(network, model.topology, model.system, integrator, model.positions, starts)
