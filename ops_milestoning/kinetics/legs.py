"""The raw tables that shooting produces. Their column order is part of the file format.

A leg starts at frame 0 inside the two cells of its home milestone and ends at the
first frame outside them. Crossing ``k`` lies between frames ``k - 1`` and ``k``.
"""

from typing import NamedTuple

import numpy as np

LEG_COLUMNS = (
    "sample",  # row of the start table
    "backward",  # 1 if the velocities were reversed
    "frames",
    "outcome",
    "from_cell",  # the last change of cell; the next milestone if the leg arrived
    "to_cell",
    "crossings",  # of the home milestone
    "first_crossing",
    "last_crossing",
    "residence",  # sum of exp(-W/kT) over all frames but the last
    "approach",  # the part of that sum before the first crossing
    "slowness",  # sum over crossings of 1 / |normal displacement in one frame|
    "skips",  # frames that jumped over a cell
)
(
    SAMPLE,
    BACKWARD,
    FRAMES,
    OUTCOME,
    FROM_CELL,
    TO_CELL,
    CROSSINGS,
    FIRST_CROSSING,
    LAST_CROSSING,
    RESIDENCE,
    APPROACH,
    SLOWNESS,
    SKIPS,
) = range(len(LEG_COLUMNS))

UNFINISHED, ARRIVED, RECROSSED = range(3)

START_COLUMNS = (
    "bias",  # exp(-W/kT) at the start point
    "metric",  # z of a rigidly constrained point; 0 for a restrained one
    "speed",  # |dM/dt| of a rigidly constrained point
    "shots",  # backward shots spent on it; those that recrossed leave no leg
)
BIAS, METRIC, SPEED, SHOTS = range(len(START_COLUMNS))


class Shots(NamedTuple):
    """Start points on one milestone, and the legs run from them."""

    starts: np.ndarray
    legs: np.ndarray

    @property
    def forward(self) -> np.ndarray:
        return self.legs[self.legs[:, BACKWARD] == 0]

    @property
    def backward(self) -> np.ndarray:
        return self.legs[self.legs[:, BACKWARD] == 1]


def join_shots(parts: list[Shots]) -> Shots:
    """Concatenate tables, renumbering the samples."""
    legs = np.concatenate([part.legs for part in parts])
    offsets = np.cumsum([0] + [len(part.starts) for part in parts[:-1]])
    legs[:, SAMPLE] += np.repeat(offsets, [len(part.legs) for part in parts])
    return Shots(np.concatenate([part.starts for part in parts]), legs)
