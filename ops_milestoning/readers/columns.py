"""CV series in text: PLUMED, Colvars, GROMACS, cpptraj, LAMMPS, OpenMM, pandas or plain columns."""

import re
from array import array
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import MilestoningError
from .headers import Column, pick
from .preamble import Preamble, is_header
from .rows import Format, format_of, is_clock, is_comment, is_row, without_empty_end
from .series import Note, Series, bias_notes, clock_among, is_bias
from .text import is_number, parse_number, read_lines

MAX_BYTES = 20 * 10**9
# The first rows, from which a column without a name is seen to be a clock.
_TRIAL_ROWS = 200


class _Layout(NamedTuple):
    """``used`` are the clock's column, if there is one, and then the CVs'."""

    form: Format
    columns: list[Column]
    clock: int | None
    used: list[int]
    biases: list[int]


class _Reader:
    def __init__(self, path: Path, wanted: Sequence[str] | None, width: int, clock: str | None):
        self.name, self._wanted, self._width, self._chosen = str(path), wanted, width, clock
        self._path, self.preamble = path, Preamble()
        self.layout: _Layout | None = None
        self.numbers, self.lines, self.notes = array("d"), list[tuple[int, int]](), list[Note]()
        self.headers, self.sets, self.rows = 1, [0], 0
        self._marks, self._first_biases, self.acting = (
            dict[str, int](),
            dict[str, str](),
            set[str](),
        )
        self.has_sets = self._is_in_block = self._needs_header = False
        self._bad, self._bad_text, self._last = 0, "", ""

    def _lay_out(self, line: str, number: int) -> _Layout:
        form, place = format_of(line), f"{self.name}, line {number},"
        named = self.preamble.columns(form.filled, len(form.sizes), place)
        columns = [
            column._replace(name=f"{column.name}_{part + 1}")
            if size > 1 and column.name
            else column
            for column, size in zip(
                named or [Column("")] * len(form.sizes), form.sizes, strict=True
            )
            for part in range(size)
        ]
        clock = clock_among(columns, self._chosen, place) if named or self._chosen else None
        if clock is None and self._chosen is None and form.filled > 1:
            clock = self._unnamed_clock(form, number, columns if named else None)
        others = [index for index in range(len(columns)) if index != clock]
        if self._wanted is None:  # remarks are no CVs
            fields = form.split(line)
            others = [index for index in others if is_number(fields[index].replace(",", "."))]
        self.has_sets = len(columns) == 2 and clock == 0 and self._has_more_sets()
        picked = (
            [0]
            if self.has_sets
            else pick([columns[i] for i in others], self._wanted, self._width, place)
        )
        used = [clock] * (clock is not None) + [others[index] for index in picked]
        return _Layout(form, columns, clock, used, [i for i in others if is_bias(columns[i])])  # type: ignore[arg-type]

    def _has_more_sets(self) -> bool:
        """Grace's data sets may follow each other, with ``&`` between them."""
        if not (self.preamble.labels or self.preamble.legends or ".xvg" in self.name.lower()):
            return False
        lines = (line.strip() for line in read_lines(self._path, MAX_BYTES, "a series"))
        return any(line == "&" for line in lines) and any(line[:1] not in "#@&" for line in lines)

    def _unnamed_clock(self, form: Format, first: int, columns: list[Column] | None) -> int | None:
        lines = zip(
            range(1, first + _TRIAL_ROWS),
            read_lines(self._path, MAX_BYTES, "a series"),
            strict=False,
        )
        rows = [form.split(line.strip()) for number, line in lines if number >= first]
        are_all_cvs = self._wanted is None and sum(form.sizes[: form.filled]) == self._width
        if not are_all_cvs and is_clock(rows, columns is not None):
            return 0
        are_named = columns and self._wanted and not any(map(str.isdigit, map(str, self._wanted)))
        if are_named or (are_all_cvs and not is_clock(rows, True)):
            return None
        if are_all_cvs:
            return 0  # and so a CV is missing
        raise MilestoningError(
            f"the first column of {self.name} is no clock: it does not rise by steps. Name the "
            "clock's column with --clock; or give --clock none and --cv, to count frames"
        )

    def _parse(self, field: str, number: int) -> float:
        if "." in field:
            self._marks.setdefault(".", number)
        if "," in field:
            self._marks.setdefault(",", number)
            field = field.replace(",", ".")
        return parse_number(field)

    def _add(self, layout: _Layout, fields: list[str], number: int) -> bool:
        size, filled = len(layout.columns), sum(layout.form.sizes[: layout.form.filled])
        if len(fields) != size and len(without_empty_end(fields)) != filled:
            return False
        try:
            row = [self._parse(fields[index], number) for index in layout.used]
        except (ValueError, IndexError):
            return False
        if not self.lines or self.lines[-1][1] - self.lines[-1][0] != number - self.rows:
            self.lines.append((self.rows, number))
        self.numbers.extend(row)
        self.rows += 1
        for index in layout.biases:
            name, text = layout.columns[index].name, fields[index].lstrip("-+")
            if self._first_biases.setdefault(name, text) != text:
                self.acting.add(name)
        return True

    def _end_block(self) -> None:
        """A bad line is forgiven only as the last of its block, where a run was cut off."""
        if self._bad:
            self.notes.append(Note(f"Line {self._bad} of {self.name} is cut off and was left out."))
        self._is_in_block, self._bad = False, 0

    def _in_block(self, raw: str, line: str, number: int) -> None:
        assert self.layout is not None
        is_remark = is_comment(line)
        if not (is_remark or self._bad):
            fields = self.layout.form.split(line.partition("#")[0])
            # A last line without its end, whose last number is shorter than the one above.
            is_cut = not raw.endswith(("\n", " ")) and _decimals(fields[-1]) < _decimals(self._last)
            if not is_cut and self._add(self.layout, fields, number):
                self._last = fields[-1]
                return
        if (has_names := is_header(line)) or line == "&" or line.startswith("Loop time"):
            self.sets += [self.rows] * (line == "&")
            self.headers += has_names
            # After a run, LAMMPS's log has other numbers until its next header.
            self._needs_header = line.startswith("Loop time")
            self._end_block()
        elif self._bad and not is_remark and is_row(line.partition("#")[0]):
            raise MilestoningError(
                f"{self.name}, line {self._bad}: {self._bad_text[:60]!r} is cut or not numbers"
            )
        elif not is_remark:
            self._bad, self._bad_text = (self._bad, self._bad_text) if self._bad else (number, line)
        if is_remark or has_names:
            self.preamble.add(line)

    def _between_blocks(self, raw: str, line: str, number: int) -> None:
        if line.startswith("LAMMPS ("):
            self._needs_header, self.headers = True, 0
        elif self._needs_header:
            self._needs_header = not is_header(line)
            self.headers += not self._needs_header
        if is_comment(line) or self._needs_header or not is_row(line.partition("#")[0]):
            self.preamble.add(line)
        else:
            self._check_no_row_lost(self._next_layout(line.partition("#")[0], number), number)
            self._is_in_block = True
            self._in_block(raw, line, number)

    def read(self) -> None:
        for number, raw in enumerate(read_lines(self._path, MAX_BYTES, "a series"), 1):
            if raw.strip(' ,;|\t"\r\n'):
                (self._in_block if self._is_in_block else self._between_blocks)(
                    raw, raw.strip(), number
                )
        self._end_block()
        if len(self._marks) > 1:
            raise MilestoningError(
                f"{self.name} has a decimal comma on line {self._marks[',']} and a point on line "
                f"{self._marks['.']}: write numbers with one decimal mark and no grouping"
            )

    def _next_layout(self, line: str, number: int) -> _Layout:
        if self.layout is not None and self.has_sets:
            return self.layout
        layout, earlier = self._lay_out(line, number), self.layout
        if earlier and [layout.columns[i] for i in layout.used] != [
            earlier.columns[i] for i in earlier.used
        ]:
            raise MilestoningError(f"{self.name}, line {number}: the columns have changed")
        self.layout = layout
        return layout

    def _check_no_row_lost(self, layout: _Layout, number: int) -> None:
        """A line of names neither begins with a number nor is nearly all fractions."""
        above = self.preamble.lines[-1] if self.preamble.lines else "#"
        fields = [] if is_comment(above) else layout.form.split(above)
        fractions = sum(bool(re.fullmatch(r"[-+]?\d*[.,]\d+([eE].*)?", field)) for field in fields)
        if len(fields) == len(layout.columns) and (
            re.match(r"[-+.]?\d", fields[0]) or fractions >= max(len(fields) - 1, 1)
        ):
            raise MilestoningError(
                f"{self.name}: {above[:60]!r}, above line {number}, is neither names nor a row of "
                "numbers"
            )


def _decimals(text: str) -> int:
    return len(text.replace(",", ".").partition(".")[2])


def _side_by_side(
    reader: _Reader, table: np.ndarray, wanted: Sequence[str] | None, width: int
) -> tuple[np.ndarray, list[Column]]:
    sets = [part for part in np.split(table, reader.sets[1:]) if len(part)]
    columns = [reader.preamble.set_name(number) for number in range(len(sets))]
    picked = pick(columns, wanted, width, reader.name)
    first = sets[picked[0]]
    if not all(np.array_equal(sets[number][:, 0], first[:, 0]) for number in picked):
        raise MilestoningError(f"the data sets of {reader.name} have different times")
    start = reader.sets[picked[0]]
    reader.lines = [(row - start, line) for row, line in reader.lines if row >= start]
    names = [columns[n]._replace(name=columns[n].name or f"set {n + 1}") for n in picked]
    return np.column_stack([first[:, 0], *(sets[number][:, 1] for number in picked)]), names


def read_columns(path: Path, wanted: Sequence[str] | None, width: int, clock: str | None) -> Series:
    reader = _Reader(path, wanted, width, clock)
    reader.read()
    if (layout := reader.layout) is None or not reader.rows:
        raise MilestoningError(f"{path} holds no rows of numbers")
    table, first = (
        np.frombuffer(reader.numbers).reshape(reader.rows, -1),
        int(layout.clock is not None),
    )
    columns = [layout.columns[index] for index in layout.used[first:]]
    names = [
        f"{c} (column {n + 1})" if c.name else f"column {n + 1}"
        for c, n in zip(columns, layout.used[first:], strict=True)
    ]
    if reader.has_sets:
        table, columns = _side_by_side(reader, table, wanted, width)
        names = list(map(str, columns))
    series = Series(
        str(path), table[:, first:], names, periods=list(map(reader.preamble.period, columns)),
        cv_units=[column.unit for column in columns], lines=reader.lines, headers=reader.headers,
        notes=reader.notes + bias_notes(str(path), sorted(reader.acting)),
    )  # fmt: skip
    if reader.preamble.labels.get("title", "").lower().startswith("pull"):
        text = (
            f"{path} comes from GROMACS's pull code. Passage times under a pull force are not real."
        )
        series.notes.append(Note(text, "Check that its force constant was zero."))
    if layout.clock is not None:
        own = layout.columns[layout.clock]
        has_header = any(column.name for column in layout.columns)
        series.times, series.time_unit = table[:, 0], own.unit
        series.clock = own.clock if has_header else None
    if not (is_finite := np.isfinite(table).all(axis=1)).all():
        raise MilestoningError(
            f"{path}, {series.place(int(is_finite.argmin()))}: a value is NaN or infinite"
        )
    return series
