"""When an iterated MFPT has settled, and which iterations may be pooled."""

from collections.abc import Sequence

import numpy as np

WINDOW = 3
Series = Sequence[float | None]


def has_settled(mfpts: Series, relative_errors: Series) -> bool:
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


def first_to_pool(mfpts: Series, relative_errors: Series) -> int | None:
    """The later half of the iterations is pooled, but none before the first six that agreed.

    The half is fixed beforehand: cutting where the estimates look calm would drop the very
    iterations that saw a rare shortcut.
    """
    for end in range(2 * WINDOW, len(mfpts) + 1):
        if has_settled(mfpts[:end], relative_errors[:end]):
            return max(end - 2 * WINDOW, (len(mfpts) + 1) // 2)
    return None


def pool_drifts(mfpts: Series, relative_errors: Series) -> bool:
    """Whether the two halves of the pooled iterations differ by over three standard errors."""
    first = first_to_pool(mfpts, relative_errors)
    if first is None or len(mfpts) - first <= 2 * WINDOW:
        return False
    logs, errors = np.log(np.array(mfpts[first:], float)), np.array(relative_errors[first:], float)
    earlier, later = np.array_split(logs, 2)
    noise = np.sqrt(np.mean(errors**2) * (1 / len(earlier) + 1 / len(later)))
    return bool(abs(later.mean() - earlier.mean()) > 3 * noise)
