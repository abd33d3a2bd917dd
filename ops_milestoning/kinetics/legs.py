"""The raw tables that shooting produces. Their column order is part of the file format.

A leg starts at frame 0 inside the two cells of its home milestone and ends at the
first frame outside them. Crossing ``k`` lies between frames ``k - 1`` and ``k``.
"""

from typing import NamedTuple

import numpy as np

SAMPLE = 0  # row of the start table
BACKWARD = 1  # 1 if the velocities were reversed
FRAMES, OUTCOME = 2, 3
FROM_CELL, TO_CELL = 4, 5  # the last change of cell; the next milestone if the leg arrived
CROSSINGS, FIRST_CROSSING, LAST_CROSSING = 6, 7, 8  # of the home milestone
RESIDENCE = 9  # sum of exp(-W/kT) over all frames but the last
APPROACH = 10  # the part of that sum before the first crossing
SLOWNESS = 11  # sum over crossings of 1 / |normal displacement in one frame|
SKIPS = 12  # frames that jumped over a cell
LEG_COLUMNS = 13
# Only until the table is stored: the cell from which the last change of cell entered its frame's.
ENTERED_FROM = 13
LIVE_COLUMNS = 14

UNFINISHED, ARRIVED, RECROSSED = range(3)

BIAS = 0  # exp(-W/kT) at the start point
METRIC = 1  # z of a rigidly constrained point; 0 for a restrained one
SPEED = 2  # |dM/dt| of a rigidly constrained point
SHOTS = 3  # backward shots spent on it; those that recrossed leave no leg
START_COLUMNS = 4


class Restraint(NamedTuple):
    """A milestone with its restraint, ``W/kT = (gap - offset)^2 / (2 width^2)`` in its cells."""

    low: int
    high: int
    width: float
    offset: float = 0.0

    @property
    def face(self) -> tuple[int, int]:
        return self.low, self.high


class StartPoints(NamedTuple):
    """States, and their rows of the start table."""

    states: np.ndarray
    table: np.ndarray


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
