"""The names and units of columns, as programs and people write them."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..errors import MilestoningError
from ..kinetics.units import SECONDS

STEPS, FRAMES, TIME = "steps", "frames", "time"
SEPARATORS = (",", ";", "\t", "|")
_PREFIXES = {"": "", "milli": "m", "micro": "u", "nano": "n", "pico": "p", "femto": "f"}
# In the order of preference. An index is what pandas writes under an empty name.
_CLOCKS = {
    TIME: ("time", "t", "times", "simtime", "simulationtime"),
    STEPS: ("step", "steps", "timestep", "nstep", "mdstep", "ts", "iteration"),
    FRAMES: ("frame", "frames", "snapshot", "index", "", "unnamed0"),
}
_BRACKETED = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")
# Around a unit, as East Asian keyboards type them.
_WIDE = str.maketrans("\uff08\uff09\uff3b\uff3d\u3010\u3011\uff0f", "()[][]/")
# Colvars cuts a name to this many letters.
_CUT_NAME = 21


def time_unit(text: str) -> str | None:
    """The usual short name of a unit of time, or None if this is none."""
    # The last two are how Grace and an unknown code page spell the micro sign.
    text = re.sub(r"\u00b5|\u03bc|\\xm\\f\{\}|\\xb5", "u", text.strip().lower())
    if match := re.fullmatch(r"(milli|micro|nano|pico|femto|)sec(ond)?s?", text):
        return _PREFIXES[match[1]] + "s"
    return short if (short := text.replace("sec", "s")) in SECONDS else None


class Column(NamedTuple):
    name: str
    unit: str | None = None

    @classmethod
    def read(cls, cell: str) -> "Column":
        """From ``time (ps)``, ``time[ps]``, ``time/ps``, ``time_ps`` or ``time in ps``."""
        cell = cell.translate(_WIDE).strip().lstrip("#").strip().strip('"')
        if (match := _BRACKETED.search(cell)) and match.start() and not match[1].isdigit():
            return cls(cell[: match.start()], time_unit(match[1]) or match[1].strip())
        if (match := re.fullmatch(r"(.+?)(?:\s+in\s+|\s*[/,_ -]\s*)([^/,_ -]+)", cell)) and (
            unit := time_unit(match[2])
        ):
            return cls(match[1], unit)
        return cls(cell)

    def __str__(self) -> str:
        return self.name + (f" ({self.unit})" if self.unit else "")

    @property
    def clock(self) -> str | None:
        """What it counts, if its name is that of a clock."""
        word = re.sub(r"[\W_]", "", self.name.lower())
        kind = next((kind for kind, words in _CLOCKS.items() if word in words), None)
        if kind == TIME and self.unit in ("K", "k"):  # T for temperature
            return None
        unit = (self.unit or "").lower().rstrip("s") + "s"
        return (
            unit
            if kind and unit in (STEPS, FRAMES)
            else TIME
            if kind and time_unit(self.unit or "")
            else kind
        )

    @property
    def clock_rank(self) -> int:
        is_index = self.name.lower() in ("", "index", "unnamed: 0")
        return [*_CLOCKS, None].index(self.clock) * 2 + is_index


def cells_of(line: str, separator: str) -> list[str]:
    """A space stands for any run of blanks."""
    if '"' not in line:
        return (
            line.split() if separator == " " else [cell.strip() for cell in line.split(separator)]
        )
    line = line.replace("\t", " ").strip() if separator == " " else line
    return [
        c.strip() for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    ]


def _with_units(words: list[str]) -> list[str]:
    """Between blanks, a unit is no column of its own."""
    cells: list[str] = []
    for word in words:
        is_open = cells and sum(map(cells[-1].count, "([")) > sum(map(cells[-1].count, ")]"))
        goes_on = cells and (is_open or cells[-1].endswith((" /", " in")))
        is_unit = word[:1] in ("(", "[", "/") or word == "in" or (time_unit(word) and word != "s")
        if goes_on or (cells and is_unit):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def readings(line: str) -> Iterator[tuple[str, list[Column]]]:
    """Each separator that could split a line of names, with the columns that it gives."""
    line = re.sub(r"^\s*(#!\s*FIELDS\b|[#%!]+) *", "", line[:100_000].rstrip("\r\n"))
    line = line.translate(_WIDE)
    splits = [(mark, cells_of(line, mark)) for mark in SEPARATORS if mark in line]
    words = cells_of(line, " ")
    splits += [(" ", _with_units(words)), (" ", re.split(r"\s{2,}|\t", line.strip()))]
    for separator, cells in splits:
        while cells and not cells[-1]:
            cells.pop()
        yield separator, list(map(Column.read, cells))


def _matches(columns: Sequence[Column], name: str) -> list[int]:
    lower = name.strip().lower()
    tests = (
        lambda index, own: name in (own.name, str(own)),
        lambda index, own: lower in (own.name.lower(), str(own).lower(), f"{own.name}_{own.unit}"),
        lambda index, own: str(Column.read(name)).lower() == str(own).lower(),
        lambda index, own: lower == str(index + 1),
        lambda index, own: len(own.name) == _CUT_NAME and name.startswith(own.name),
    )
    found = ([i for i, own in enumerate(columns) if test(i, own)] for test in tests)
    return next(filter(None, found), [])


def pick(
    columns: Sequence[Column], wanted: Sequence[str] | None, width: int, place: str
) -> list[int]:
    """By name, in any letter case, or by number counted from 1."""
    names = ", ".join(own.name or str(number) for number, own in enumerate(columns, 1))
    if not columns:
        raise MilestoningError(f"{place} has no column of CV values")
    if wanted is None:
        if len(columns) != width:
            raise MilestoningError(
                f"{place} has the CV columns {names}, but the milestones use {width}: say which "
                "with --cv"
            )
        return list(range(width))
    picked = []
    for name in map(str, wanted):
        if len(matches := _matches(columns, name)) != 1:
            raise MilestoningError(f"{place} has no single column {name!r} among {names}")
        picked += matches
    return picked
