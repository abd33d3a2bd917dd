"""The candidates' values that walkers stored, and the words for a motion made of them."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..kinetics.slow_motion import SLOW, SlowMotion, slowest_between_basins, slowest_motion
from .header import Feature

# Columns of the array ``pairs``, which has a row for two frames of a walker that lie one lag apart.
PAIR_CELLS = slice(0, 2)  # for a survey, the nearest centres of the bias
PAIR_CAME_FROM = 2  # the end state that the walker saw last, or -1
_FIRST_VALUE = 3  # the earlier frame's features and biased CVs, and then the later one's
# A motion is named by the features that explain at least this share of what the best one does.
_NAMED_SHARE = 0.6
_MOST_NAMES = 3


def periods_of(features: Sequence[Feature]) -> np.ndarray:
    """Return each feature's period, or 0 if it has none."""
    return np.array([feature.period for feature in features], float)


def slow_motion_in(
    pairs: Sequence[np.ndarray], features: Sequence[Feature], are_stuck: bool, least: float = SLOW
) -> SlowMotion | None:
    """Find a slow motion in the arrays ``pairs`` of some batches; None if none shows.

    ``are_stuck`` tells that walkers may sit in basins side by side. A slow motion has at ``least``
    this autocorrelation.
    """
    if not pairs:
        return None
    table = np.concatenate(pairs).astype(float)
    frames = table[:, _FIRST_VALUE:].reshape(len(table), 2, (table.shape[1] - _FIRST_VALUE) // 2)
    values, cvs = np.split(frames, [len(features)], axis=2)
    periods = periods_of(features)
    motion = slowest_motion(values, periods, table[:, PAIR_CELLS])
    if are_stuck and not (motion and motion.autocorrelation > least):
        motion = slowest_between_basins(values, periods, cvs)
    return motion if motion and motion.autocorrelation > least else None


def _residues_in_words(numbers: Sequence[int]) -> str:
    """Write [4, 5, 6, 9] as "residues 4 to 6, 9"."""
    runs = []
    for _, run in itertools.groupby(enumerate(sorted(numbers)), lambda item: item[1] - item[0]):
        members = [number for _, number in run]
        runs.append(str(members[0]) if len(members) == 1 else f"{members[0]} to {members[-1]}")
    return ("residue " if len(numbers) == 1 else "residues ") + ", ".join(runs)


def in_words(features: Sequence[Feature], scores: np.ndarray) -> str:
    """Name the features with the highest scores, as in "the backbone's psi of residues 4 to 6"."""
    residues: dict[str, list[int]] = {}
    for index in np.argsort(-scores, kind="stable"):
        feature = features[index]
        if scores[index] >= _NAMED_SHARE * scores.max():
            own = residues.setdefault(feature.name, [])
            own += [] if feature.residue is None else [feature.residue]
    names = [
        f"{name} of {_residues_in_words(numbers)}" if numbers else name
        for name, numbers in residues.items()
    ]
    return " and ".join(names[:_MOST_NAMES])
