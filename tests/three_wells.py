"""The MSTIS set-up of examples/three_states.py, and its rates by a program of its own."""

import math

import numba
import numpy as np
import openpathsampling as paths
from openpathsampling.engines import toy
from systems import at, toy_engine

CENTRES, DEPTHS = np.array([[-0.5, -0.5], [0.5, -0.5], [0.0, 0.4]]), np.array([0.7, 0.6, 0.8])
# What `brute_force(2e8)` gives.
COUNTS = np.array([[0, 6555, 10150], [6608, 0, 9126], [10096, 9179, 0]])
RATES = np.array([[0, 15.8198, 24.4960], [36.0502, 0, 49.7873], [7.1994, 6.5455, 0]]) * 1e-4


def distance(snapshot, centre):
    import math

    return math.sqrt((snapshot.xyz[0][0] - centre[0]) ** 2 + (snapshot.xyz[0][1] - centre[1]) ** 2)


def mstis(interfaces=(0.2, 0.3, 0.4), radius=0.2):
    """The network, its engine and a snapshot."""
    paths.InterfaceSet._reset()  # OPS takes a CV for an earlier one of its name
    surface, rows = toy.OuterWalls([1.0, 1.0], [0.0, 0.0]), []
    for name, centre, depth in zip("ABC", CENTRES.tolist(), DEPTHS, strict=True):
        surface += toy.Gaussian(-depth, [12.0, 12.0], centre)
        cv = paths.CoordinateFunctionCV(f"from {name}", distance, centre=centre)
        state = paths.CVDefinedVolume(cv, 0.0, radius).named(name)
        rows.append((state, paths.VolumeInterfaceSet(cv, 0.0, list(interfaces))))
    engine = toy_engine(surface, 2, friction=2.5, kt=0.1, n_steps_per_frame=5)
    return paths.MSTISNetwork(rows), engine, at(engine, *CENTRES[0])


@numba.njit
def _force(x, y):
    fx, fy = -6 * x**5, -6 * y**5
    for well in range(3):
        dx, dy = x - CENTRES[well, 0], y - CENTRES[well, 1]
        pull = 24 * DEPTHS[well] * math.exp(-12 * (dx * dx + dy * dy))
        fx, fy = fx - pull * dx, fy - pull * dy
    return fx, fy


@numba.njit
def brute_force(frames, seed=0):
    """Direct passages between the states, and the time spent since each was last visited."""
    np.random.seed(seed)
    counts, times, last = np.zeros((3, 3)), np.zeros(3), 0
    x, y, vx, vy, damping = -0.5, -0.5, 0.0, 0.0, math.exp(-2.5 * 0.02)
    kick, (fx, fy) = math.sqrt(0.1 * (1 - damping**2)), _force(x, y)
    for _ in range(int(frames)):
        for _ in range(5):
            vx, vy = vx + 0.01 * fx, vy + 0.01 * fy
            x, y = x + 0.01 * vx, y + 0.01 * vy
            vx, vy = (
                damping * vx + kick * np.random.randn(),
                damping * vy + kick * np.random.randn(),
            )
            x, y = x + 0.01 * vx, y + 0.01 * vy
            fx, fy = _force(x, y)
            vx, vy = vx + 0.01 * fx, vy + 0.01 * fy
        times[last] += 0.1
        for state in range(3):
            if state != last and math.hypot(x - CENTRES[state, 0], y - CENTRES[state, 1]) < 0.2:
                counts[last, state], last = counts[last, state] + 1, state
    return counts, times
