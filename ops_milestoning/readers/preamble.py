"""What the lines above a series' numbers say: PLUMED's, Grace's, or any line of names."""

import math
import re

from ..errors import MilestoningError
from .headers import Column, readings, time_unit
from .text import is_number

_MOST_LINES = 200


def _with_units(columns: list[Column], below: list[Column] | None) -> list[Column]:
    """The line below the names may give their units."""
    units = [cell.name.strip("()[]-") for cell in below or ()]
    if not any(map(time_unit, units)):
        return columns
    return [
        Column(c.name, time_unit(u) or u or c.unit) for c, u in zip(columns, units, strict=True)
    ]


class Preamble:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.legends: dict[int, str] = {}
        self.labels: dict[str, str] = {}
        self._limits: dict[str, float] = {}

    def add(self, line: str) -> None:
        if line.startswith("@"):
            if match := re.match(r'@\s*(?:s(\d+)\s+legend|legend\s+string\s+(\d+))\s+"(.*)"', line):
                self.legends[int(match[1] or match[2])] = match[3]
            elif match := re.match(r'@\s*(?:([xy])axis\s+label|(title))\s+"(.*)"', line):
                self.labels[match[1] or match[2]] = match[3]
        elif match := re.match(r"#!\s*SET\s+(\S+)\s+(\S+)", line):
            factor = match[2].replace("*", "").replace("pi", "")
            if "pi" in match[2] and is_number(factor := factor + "1" * (factor in ("", "-", "+"))):
                self._limits[match[1]] = float(factor) * math.pi
            elif is_number(match[2]):
                self._limits[match[1]] = float(match[2])
        elif re.search(r"[^\W_]", line):  # a rule, or dashes for units, names nothing
            self.lines = [*self.lines[-_MOST_LINES:], line]

    def period(self, column: Column) -> float | None:
        low, high = (self._limits.get(f"{end}_{column.name}") for end in ("min", "max"))
        return None if low is None or high is None else high - low

    def set_name(self, number: int) -> Column:
        """Of one of Grace's data sets."""
        axis = Column.read(self.labels.get("y", ""))
        name = self.legends.get(number, "" if self.legends or number else axis.name)
        return Column(name, axis.unit)

    def columns(self, least: int, count: int, place: str) -> list[Column] | None:
        """From the last line that names ``least`` to ``count``, unless a later header does not."""
        if self.legends or "x" in self.labels:
            return [
                Column.read(self.labels.get("x", "time")),
                *map(self.set_name, range(count - 1)),
            ]
        fitting = None
        for line in reversed(self.lines):
            found = [columns for _, columns in readings(line) if columns]
            has_clock = [any(c.clock and c.name for c in columns) for columns in found]
            for columns, is_timed in zip(found, has_clock, strict=True):
                if least <= len(columns) <= count:
                    padded = columns + [Column("")] * (count - len(columns))
                    if is_timed or "FIELDS" in line:
                        return _with_units(padded, fitting)
                    fitting = fitting or padded
            headers = [columns for columns in found if columns[0].clock and len(columns) > 1]
            is_prose = "=" in line or ":" in line or any(map(is_number, line.split()))
            if fitting is None and ((headers and not is_prose) or "FIELDS" in line):
                names = (headers or found)[0]
                raise MilestoningError(
                    f"{place} has {count} values under {len(names)} column names"
                )
        return fitting


def is_header(line: str) -> bool:
    """Whether a line among the numbers names the columns again."""
    named = (columns for _, columns in readings(line) if len(columns) > 1)
    is_plain = not any(map(is_number, re.split(r"[\s,;|]+", line)))
    return "FIELDS" in line or (
        is_plain and any(c.clock and c.name for cs in named for c in cs[:2])
    )
