"""The steady-state MFPT on a landscape by one long trajectory, with no code of the package."""

import numba
import numpy as np
from landscapes import DT, LEVELS


@numba.njit(fastmath=True)
def _passage_times(walls, gaussians, masses, friction, anchors, levels, start, count, seed):
    np.random.seed(seed)
    x, v, force, times = start.copy(), np.zeros(2), np.zeros(2), np.zeros(count)
    damping, last = np.exp(-friction * DT), len(anchors) - 1 if len(anchors) else len(levels)
    spread, cell, outbound, done = np.sqrt((1 - damping**2) / masses), 0, False, 0
    while done < count:
        for i in range(2):
            force[i] = -6 * walls[i] * x[i] ** 5
        for j in range(len(gaussians)):
            dx, dy, ax, ay = (
                x[0] - gaussians[j, 3],
                x[1] - gaussians[j, 4],
                gaussians[j, 1],
                gaussians[j, 2],
            )
            pull = 2 * gaussians[j, 0] * np.exp(-ax * dx * dx - ay * dy * dy)
            force[0], force[1] = force[0] + pull * ax * dx, force[1] + pull * ay * dy
        for i in range(2):
            kicked = v[i] + DT * force[i] / masses[i]
            v[i] = damping * kicked + spread[i] * np.random.randn()
            x[i] += DT / 2 * (kicked + v[i])
        before, cell, least = cell, 0, np.inf
        for j in range(len(levels)):
            cell += x[0] >= levels[j]
        for j in range(len(anchors)):
            distance = (x[0] - anchors[j, 0]) ** 2 + (x[1] - anchors[j, 1]) ** 2
            if distance < least:
                cell, least = j, distance
        times[done] += DT * outbound
        if before + cell == 1:
            outbound = True
        elif outbound and before != cell and min(before, cell) == last - 1:
            outbound, done = False, done + 1
    return times


def steady_state_mfpt(landscape, passages, seed=1):
    """The mean, and its standard error from 50 stretches of the trajectory."""
    anchors = np.array(landscape.anchors or [], float).reshape(-1, 2)
    walls, gaussians, masses, start = (
        np.array(getattr(landscape, name), float)
        for name in ("walls", "gaussians", "masses", "start")
    )
    model = walls, gaussians, masses, landscape.friction, anchors, LEVELS
    means = _passage_times(*model, start, passages, seed).reshape(50, -1).mean(axis=1)
    return means.mean(), means.std(ddof=1) / np.sqrt(50)
