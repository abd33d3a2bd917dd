"""The Mueller-Brown study of the paper: kT = 10, m = 1, dt = 1e-4."""

from importlib.resources import files

import numpy as np
from numpy.typing import ArrayLike
from openpathsampling.engines import toy

from ..dynamics.toy.engines import EulerMaruyamaIntegrator, MuellerBrown
from ..errors import MilestoningError
from ..geometry.cvs import PositionCV
from ..geometry.milestones import VoronoiMilestones
from ..geometry.units import check_positive
from ..moves.network import MilestoningNetwork
from .setup import Setup

INTEGRATORS = {"baoab": toy.LangevinBAOABIntegrator, "euler": EulerMaruyamaIntegrator}


def path_anchors(count: int) -> np.ndarray:
    """Anchors evenly spaced on the minimum energy path, from the deepest minimum to the second."""
    if not 3 <= count <= 200:
        raise MilestoningError(f"the number of anchors must be 3 to 200, not {count}")
    table = files(__package__) / f"data/anchors{12 if count == 12 else 24}.txt"
    path = np.loadtxt(table.read_text().splitlines())
    places = np.linspace(0, len(path) - 1, count)
    return np.column_stack([np.interp(places, range(len(path)), column) for column in path.T])


def mueller(friction: float = 10.0, anchors: ArrayLike = 24, integrator: str = "baoab") -> Setup:
    """``anchors`` is their number, or a table of them in path order."""
    check_positive(friction, "the friction")
    points = path_anchors(anchors) if isinstance(anchors, int) else np.asarray(anchors, float)
    engine = toy.Engine(
        {
            "integ": INTEGRATORS[integrator](dt=1e-4, temperature=10.0, gamma=float(friction)),
            "n_steps_per_frame": 1,
        },
        toy.Topology(n_spatial=2, masses=[1.0, 1.0], pes=MuellerBrown()),
    ).named("engine")
    milestones = VoronoiMilestones([PositionCV("x", 0), PositionCV("y", 1)], points)
    network = MilestoningNetwork(milestones, "0_1", f"{len(points) - 2}_{len(points) - 1}")
    snapshot = toy.Snapshot(
        coordinates=points[:1].copy(), velocities=np.zeros((1, 2)), engine=engine
    )
    return Setup(network, engine, snapshot)
