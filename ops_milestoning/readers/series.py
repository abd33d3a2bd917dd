"""A series of CV values as a source gave it; and those that are arrays or pandas tables."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import MilestoningError
from .headers import Column, pick

if TYPE_CHECKING:
    import pandas as pd

CHUNK = 100_000
# What PLUMED, Colvars and reweighting scripts call the energy, force, work or centre of a bias.
_BIAS = re.compile(
    r"(.*[._])?(r?bias|rct|force2|work|biasf|logweights?)([._].*)?|(E|Ep|W|fa|x0)_.+", re.IGNORECASE
)


class Note(NamedTuple):
    text: str
    advice: str = "Check that this is what happened."


@dataclass
class Series:
    """Without ``times`` it is counted in frames. ``clock`` is one of the kinds in `headers`.

    ``lines`` has a row of frame and line wherever the two stop going up together.
    """

    name: str
    values: np.ndarray
    columns: list[str]
    times: np.ndarray | None = None
    clock: str | None = None
    time_unit: str | None = None
    periods: list[float | None] | None = None
    cv_units: list[str | None] | None = None
    notes: list[Note] = field(default_factory=list)
    lines: list[tuple[int, int]] = field(default_factory=list)
    headers: int = 1

    def place(self, frame: int) -> str:
        """For a message."""
        earlier = [line + frame - first for first, line in self.lines if first <= frame]
        return f"row {frame + 1} (line {earlier[-1]})" if earlier else f"frame {frame + 1}"


def chunks(size: int, overlap: int = 1) -> Iterator[slice]:
    return (
        slice(first, first + CHUNK + overlap) for first in range(0, max(size - overlap, 1), CHUNK)
    )


def is_bias(column: Column) -> bool:
    # An energy such as E_pot is no bias's.
    is_energy = re.fullmatch(r"e_(pot|kin|tot|pair|mol|vdw|coul|bond|angle).*", column.name.lower())
    return bool(_BIAS.fullmatch(column.name)) and not is_energy


def bias_notes(name: str, acting: Sequence[str]) -> list[Note]:
    text = (
        f"{name} has the bias column {', '.join(acting)}, and it is not constant. Passage times "
        "under a bias are not those of the real dynamics, and can be off by any factor."
    )
    return [Note(text, "Use unbiased trajectories.")] * bool(acting)


def clock_among(columns: Sequence[Column], chosen: str | None, place: str) -> int | None:
    """The one that the user chose, or else the best by its name."""
    if chosen is not None:
        return None if chosen.lower() == "none" else pick(columns, [chosen], 1, place)[0]
    best = min(range(len(columns)), key=lambda index: columns[index].clock_rank)
    return best if columns[best].clock else None


def from_array(source: Path | np.ndarray, wanted: Sequence[str] | None, width: int) -> Series:
    """A row a frame, a column a CV, and no column of times."""
    name = str(source) if isinstance(source, Path) else "the array"
    try:
        array = np.load(source, mmap_mode="r") if isinstance(source, Path) else source
    except (ValueError, EOFError, OSError) as error:
        raise MilestoningError(f"{source} is not a plain NumPy array ({error})") from error
    if array.ndim not in (1, 2) or array.dtype.kind not in "fiu" or not array.size:
        raise MilestoningError(f"{name} must hold numbers, a row for each frame")
    array = array.reshape(len(array), -1)
    picked = pick([Column(str(n + 1)) for n in range(array.shape[1])], wanted, width, name)
    is_whole = picked == list(range(array.shape[1]))
    return Series(
        name, array if is_whole else array[:, picked], [f"column {n + 1}" for n in picked]
    )


def from_frame(
    frame: "pd.DataFrame", wanted: Sequence[str] | None, width: int, chosen: str | None
) -> Series:
    name, table = "the table", frame.reset_index(drop=frame.index.name is None)
    columns = [Column.read(str(column)) for column in table.columns]
    clock = clock_among(columns, chosen, name)
    others = [index for index in range(len(columns)) if index != clock]
    picked = [others[n] for n in pick([columns[n] for n in others], wanted, width, name)]
    try:
        values = table.iloc[:, picked].to_numpy(float)
        series = Series(name, values, [str(columns[index]) for index in picked])
        if clock is not None:
            series.times = table.iloc[:, clock].to_numpy(float)
            series.clock, series.time_unit = columns[clock].clock, columns[clock].unit
    except (ValueError, TypeError) as error:
        raise MilestoningError(f"the table's CVs and clock must be numbers ({error})") from error
    acting = [
        c.name for n, c in enumerate(columns) if is_bias(c) and table.iloc[:, n].nunique() > 1
    ]
    series.notes = bias_notes(name, acting)
    return series
