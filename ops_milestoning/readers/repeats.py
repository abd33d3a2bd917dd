"""The same frames in two trajectories, which would narrow the interval for nothing."""

import hashlib

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..errors import MilestoningError
from .series import chunks

# So many frames in a row, most of them different, do not come again by chance.
_WINDOW, _DIFFERENT, _FEWEST = 32, 24, 8
_ONE_IN = 64


def _marks(values: np.ndarray) -> set[bytes]:
    """Of the whole, and of windows that their contents choose, wherever they stand in it."""
    marks, whole = set(), hashlib.blake2b()
    for rows in chunks(len(values), _WINDOW - 1):
        part = np.ascontiguousarray(values[rows], float) + 0.0  # no negative zero
        whole.update(part.tobytes())
        if len(part) >= _WINDOW:
            mixed = part[:, 0].copy().view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
            is_chosen = (mixed >> np.uint64(40)) % np.uint64(_ONE_IN) == 0
            is_chosen = is_chosen[: len(part) - _WINDOW + 1]
            is_chosen[[0, -1]] = True
            windows = sliding_window_view(part[:, 0], _WINDOW)[is_chosen]
            different = np.count_nonzero(np.diff(np.sort(windows)), axis=1) + 1
            marks |= {
                hashlib.blake2b(w.tobytes(), digest_size=8).digest()
                for w in windows[different >= _DIFFERENT]
            }
    return marks | ({whole.digest()} if len(np.unique(values[:1000])) >= _FEWEST else set())


class SeenFrames:
    def __init__(self) -> None:
        self._names: dict[bytes, str] = {}

    def add(self, name: str, values: np.ndarray) -> None:
        marks = _marks(values)
        for earlier in (self._names[mark] for mark in marks if mark in self._names):
            if earlier == name:
                raise MilestoningError(f"{name} holds the same frames twice: remove the repeat")
            raise MilestoningError(
                f"{earlier} and {name} hold the same frames, in whole or in part: leave one out, "
                "or join a restart to its first part in one file"
            )
        self._names |= dict.fromkeys(marks, name)
