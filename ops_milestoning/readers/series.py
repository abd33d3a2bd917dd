"""CV time series, streamed: Colvars, PLUMED COLVAR, GROMACS xvg, plain columns and NumPy."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import MilestoningError
from .text import is_number, open_text, parse_number, split_numbers, tidy

CHUNK = 50_000
_CLOCKS = {"step": "steps", "time": None, "t": None, "frame": "frames"}


class Chunk(NamedTuple):
    """Frames in order. ``is_new`` says that they do not continue the frames before them."""

    times: np.ndarray
    values: np.ndarray
    is_new: bool = False


class Series:
    """One file's frames. What it learns on the way is complete once `chunks` has ended."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.time_unit: str | None = None
        self.periods: list[float | None] | None = None
        self.notes: list[str] = []

    def chunks(self) -> Iterator[Chunk]:
        raise NotImplementedError


def _pick(names: Sequence[str], wanted: Sequence[str] | None, width: int, place: str) -> list[int]:
    """Columns by name, in any letter case, or by number counted from 1 after the time."""
    if wanted is None:
        if len(names) != width:
            raise MilestoningError(
                f"{place} has the CV columns {', '.join(names)}, but the milestones use {width}: "
                "say which with --cv"
            )
        return list(range(width))
    picked = []
    for name in wanted:
        matches = [i for i, own in enumerate(names) if own == name] or [
            i for i, own in enumerate(names) if name.lower() in (own.lower(), str(i + 1))
        ]
        if len(matches) != 1:
            raise MilestoningError(
                f"{place} has no single column {name!r} among {', '.join(names)}"
            )
        picked += matches
    return picked


class ArraySeries(Series):
    """A NumPy array or ``.npy`` file: a row a frame, a column a CV, and no column of times."""

    def __init__(self, source: Path | np.ndarray, wanted: Sequence[str] | None, width: int) -> None:
        super().__init__(str(source) if isinstance(source, Path) else "the array")
        try:
            array = np.load(source, mmap_mode="r") if isinstance(source, Path) else source
        except (ValueError, EOFError, OSError) as error:
            raise MilestoningError(f"{source} is not a plain NumPy array ({error})") from error
        if array.ndim not in (1, 2) or array.dtype.kind not in "fiu" or not array.size:
            raise MilestoningError(f"{self.name} must hold numbers, a row for each frame")
        self._array, self.time_unit = array.reshape(len(array), -1), "frames"
        names = [str(column + 1) for column in range(self._array.shape[1])]
        self._columns = _pick(names, wanted, width, self.name)

    def chunks(self) -> Iterator[Chunk]:
        for first in range(0, len(self._array), CHUNK):
            values = np.array(self._array[first : first + CHUNK, self._columns], float)
            yield Chunk(np.arange(first, first + len(values), dtype=float), values)


class TextSeries(Series):
    """Columns of text, the first being the step or time.

    Where a restart repeats steps, the later rows hold the trajectory that goes on. So the
    file is read twice: first to find the rows that a restart made void.
    """

    def __init__(self, path: Path, wanted: Sequence[str] | None, width: int) -> None:
        super().__init__(str(path))
        self._path, self._wanted, self._width = path, wanted, width
        self._headers = 0
        self._cut_line: int | None = None
        self._last_field = ""

    def _read_header(self, line: str, names: list[str], limits: dict[str, float]) -> list[str]:
        """The column names after this line, which is no row of numbers."""
        words = split_numbers(line.lstrip("#!@ \t"))
        if line.startswith("@"):
            if legend := re.match(r'@\s*s(\d+)\s+legend\s+"(.*)"', line):
                return [*(names or ["time"])[: int(legend[1]) + 1], legend[2]]
            if label := re.match(r"@\s*xaxis\s+label.*\((\w+)\)", line):
                self.time_unit = label[1]
        elif line.startswith("#!") and words[:1] == ["SET"] and len(words) == 3:
            factor = words[2].replace("*", "").replace("pi", "")
            if "pi" in words[2] and is_number(factor := factor + "1" * (factor in ("", "-", "+"))):
                limits[words[1]] = float(factor) * np.pi
            elif is_number(words[2]):
                limits[words[1]] = float(words[2])
        elif words[:1] == ["FIELDS"] or (
            len(words) > 1 and words[0].lower() in _CLOCKS and not any(map(is_number, words))
        ):
            self._headers += 1
            words = words[words[0] == "FIELDS" :]
            self.time_unit = _CLOCKS.get(words[0].lower())
            return words
        return names

    def _rows(self) -> Iterator[tuple[int, list[float]]]:
        """Each row's line, with its time and chosen values."""
        names, limits, columns, size = list[str](), dict[str, float](), list[int](), 0
        self._headers, short = 0, None
        with open_text(self._path) as file:
            for number, raw in enumerate(file, 1):
                line = tidy(raw).strip()
                fields = [] if line[:1] in "#@&" else split_numbers(line)
                if not fields or not (
                    is_number(fields[0]) or (columns and fields[0].lower() not in _CLOCKS)
                ):
                    if (renamed := self._read_header(line, names, limits)) != names:
                        names, columns = renamed, []
                    short = None if line else short
                    continue
                if short is not None:
                    raise MilestoningError(
                        f"{self.name}, line {short}: the row is incomplete or not numbers"
                    )
                if not columns:
                    size = len(fields)
                    columns = self._choose(names, size, limits, f"{self.name}, line {number},")
                try:
                    row = [parse_number(fields[column]) for column in columns]
                except (ValueError, IndexError):
                    row = []
                if not row or len(fields) != size or self._is_cut(raw, fields):
                    short = self._cut_line = number
                elif not math.isfinite(sum(row)):
                    raise MilestoningError(
                        f"{self.name}, line {number}: a value is NaN or infinite"
                    )
                else:
                    self._last_field = fields[-1]
                    yield number, row

    def _is_cut(self, raw: str, fields: list[str]) -> bool:
        """A last line without its line end, whose last number is shorter than the one above."""
        return not raw.endswith(("\n", " ")) and _decimals(fields[-1]) < _decimals(self._last_field)

    def _choose(
        self, names: list[str], size: int, limits: dict[str, float], place: str
    ) -> list[int]:
        if size == 1:
            raise MilestoningError(f"{place} has one column, but needs the time first")
        if names and len(names) != size:
            raise MilestoningError(f"{place} has {size} values under {len(names)} column names")
        own = names[1:] or [str(column) for column in range(1, size)]
        picked = _pick(own, self._wanted, self._width, place)
        self.periods = [
            limits[f"max_{own[i]}"] - limits[f"min_{own[i]}"]
            if {f"min_{own[i]}", f"max_{own[i]}"} <= limits.keys()
            else None
            for i in picked
        ]
        return [0, *(column + 1 for column in picked)]

    def _restarts(self) -> list[tuple[int, float, bool]]:
        """For each row whose time is not later than the last: its line, time, and whether the
        clock began anew, which makes it another trajectory."""
        found, first, last = [], None, -np.inf
        for number, (time, *_) in self._rows():
            first = time if first is None else first
            if time <= last:
                found.append((number, time, time <= first < last))
            last = time
        if first is None:
            raise MilestoningError(f"{self.name} holds no rows of numbers")
        return found

    def chunks(self) -> Iterator[Chunk]:
        restarts = self._restarts()
        ceilings = [np.inf] * (len(restarts) + 1)
        for index in reversed(range(len(restarts))):
            _, time, is_new = restarts[index]
            ceilings[index] = np.inf if is_new else min(time, ceilings[index + 1])
        rows, piece, void, opens = list[list[float]](), 0, 0, False
        for number, row in self._rows():
            is_restart = piece < len(restarts) and number == restarts[piece][0]
            if rows and (is_restart or len(rows) == CHUNK):
                yield _chunk(rows, opens)
                rows, opens = [], False
            if is_restart:
                opens, piece = opens or restarts[piece][2], piece + 1
            if row[0] < ceilings[piece]:
                rows.append(row)
            else:
                void += 1
        if rows:
            yield _chunk(rows, opens)
        self._report(restarts, void)

    def _report(self, restarts: list[tuple[int, float, bool]], void: int) -> None:
        self.notes = []
        if void or self._headers > 1:
            self.notes.append(
                f"{self.name} was restarted: {max(self._headers - 1, 0)} repeated header(s) were "
                f"passed over, and {void} repeated step(s) replaced by the later rows."
            )
        if fresh := [str(line) for line, _, is_new in restarts if is_new]:
            self.notes.append(
                f"The clock of {self.name} starts again on line {', '.join(fresh[:5])}: what "
                "follows is taken as a separate trajectory."
            )
        if self._cut_line is not None:
            self.notes.append(f"Line {self._cut_line} of {self.name} is cut off and was left out.")


def _decimals(text: str) -> int:
    return len(text.partition(".")[2])


def _chunk(rows: list[list[float]], is_new: bool) -> Chunk:
    table = np.array(rows)
    return Chunk(table[:, 0], table[:, 1:], is_new)
