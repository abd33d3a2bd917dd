"""When an iterated MFPT has settled."""

from collections.abc import Sequence

import numpy as np

WINDOW = 3


def has_settled(mfpts: Sequence[float | None], relative_errors: Sequence[float | None]) -> bool:
    """Whether the last three iterations and the three before them agree within their noise.

    Two noisy values that happen to agree are not enough, and neither is a steady creep.
    """
    logs = np.log(np.array(mfpts[-2 * WINDOW :], float))
    if len(logs) < 2 * WINDOW or np.isnan(logs).any():
        return False
    noise = np.sqrt(np.mean(np.array(relative_errors[-2 * WINDOW :], float) ** 2))
    steps = np.diff(logs)
    creeps = (steps > 0).all() or (steps < 0).all()
    return bool(abs(logs[WINDOW:].mean() - logs[:WINDOW].mean()) < noise and not creeps)
