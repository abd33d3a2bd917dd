"""A table of trajectories: start, end, lifetime, and optionally weight and previous."""

import csv
import hashlib
import itertools
import re
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import MilestoningError
from ..kinetics.labels import listing
from ..kinetics.merging import Columns, merged
from ..kinetics.states import MAX_MILESTONES
from ..kinetics.visits import Visits
from .headers import Column, readings, time_unit
from .text import SHEET_ERRORS, is_number, parse_number, read_lines

if TYPE_CHECKING:
    import pandas as pd

REQUIRED, OPTIONAL = ("start", "end", "lifetime"), ("weight", "previous")
MAX_BYTES = 2 * 10**9
_TITLE_LINES, _ROWS_AT_ONCE, _MARKED_ROWS = 50, 20_000, 20
_UNKNOWN = {"", "na", "n/a", "#n/a", "nan", "none", "null", "-"}
_TOTALS = {"total", "totals", "sum", "mean", "average"}
# The text of some rows by column, and their lines.
Block = tuple[dict[str, list[str]], Sequence[int]]


class Table(NamedTuple):
    """Two tables that share one of their ``marks`` have rows in common."""

    name: str
    visits: Visits
    time_unit: str | None
    notes: list[str]
    marks: frozenset[bytes]


class _Header(NamedTuple):
    line: int
    separator: str
    columns: list[Column]

    @property
    def names(self) -> list[str]:
        return [re.sub(r"\s*/.*", "", column.name).lower() for column in self.columns]

    @property
    def found(self) -> int:
        return len(set(REQUIRED) & set(self.names))


def _find_header(lines: list[str], name: str) -> _Header:
    best = _Header(1, ",", [])
    for number, line in enumerate(lines, 1):
        for header in (_Header(number, *reading) for reading in readings(line[:10_000])):
            # A title may name the columns too; of two such lines the lower one is the header.
            is_lower = (
                header.found == best.found == 3 and best.separator == " " and number > best.line
            )
            if header.found > best.found or is_lower:
                best = header
    if missing := [column for column in REQUIRED if column not in best.names]:
        names = " and ".join(map(repr, missing))
        which = f"columns {names} are" if missing[1:] else f"column {names} is"
        raise MilestoningError(
            f"{name}, line {best.line}: the {which} missing. "
            "A table needs start, end and lifetime; a time series needs levels or anchors"
        )
    return best


def _data_rows(lines: Iterator[str], name: str, header: _Header) -> Iterator[tuple[int, list[str]]]:
    separator, width, has_index = header.separator, len(header.columns), None
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    # Between blanks an empty cell shifts all that follow it.
    least = width - (header.names[-1] == "previous") if separator == " " else 0
    try:
        for row in reader:
            number = header.line + reader.line_num
            if not row or row[0].startswith("#") or not (row[0] or "".join(row).strip()):
                continue
            if "lifetime" in (text := separator.join(row)).lower():
                again = [own for _, own in readings(text) if _Header(0, "", own).found == 3]
                if header.columns in again:
                    continue  # files joined end to end repeat their header
                if again:
                    raise MilestoningError(f"{name}, line {number}: the columns or units change")
            if has_index is None:  # pandas and R name no column over the rows' numbers
                has_index = separator == " " and len(row) == width + 1 and row[0] in ("0", "1")
            row = row[1:] if has_index else row
            if len(row) != width:
                if "".join(row[width:]).strip() or len(row) < least:
                    raise MilestoningError(
                        f"{name}, line {number}: {len(row)} fields under {width} columns"
                        + " (a decimal comma needs semicolons or quotes)" * (separator == ",")
                    )
                row = (row + [""] * width)[:width]
            yield number, row
    except csv.Error as error:
        raise MilestoningError(f"{name}, line {header.line + reader.line_num}: {error}") from error


def _numbers(
    cells: list[str], lines: Sequence[int], name: str, column: str, separator: str
) -> np.ndarray:
    def refuse(row: int, why: str) -> MilestoningError:
        return MilestoningError(f"{name}, line {lines[row]}: the {column} {cells[row]!r} {why}")

    joined = "\n".join(cells)
    if "," in joined:
        first = next(row for row, cell in enumerate(cells) if "," in cell)
        groups_thousands = all(re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", c) for c in cells if "," in c)
        if "." in joined or (groups_thousands and separator != ";"):
            raise refuse(first, "is ambiguous: write numbers with one decimal mark and no grouping")
        joined = joined.replace(",", ".")
    elif separator == ";" and "." in joined:
        dotted = [row for row, cell in enumerate(cells) if "." in cell]
        is_grouped = all(re.fullmatch(r"[1-9]\d{0,2}(\.\d{3})+", cells[row]) for row in dotted)
        if is_grouped and len(dotted) < len(cells):
            raise refuse(dotted[0], "is ambiguous: is the point a decimal mark or a grouping?")
    texts = joined.split("\n") if joined.count("\n") == len(cells) - 1 else cells
    try:
        values = np.fromiter(
            map(parse_number if "_" in joined or "d" in joined.lower() else float, texts), float
        )
    except ValueError:
        raise refuse(
            next(r for r, t in enumerate(texts) if not is_number(t)), "is not a number"
        ) from None
    if not (is_good := np.isfinite(values) & (values >= 0)).all():
        row = int(is_good.argmin())
        raise refuse(row, "is negative" if values[row] < 0 else "is not a finite number")
    return values


def _check_spelling(labels: list[str], name: str) -> None:
    spellings: dict[str, str] = {}
    for label in labels:
        if (other := spellings.setdefault(label.casefold(), label)) != label:
            raise MilestoningError(
                f"{name}: the labels {other!r} and {label!r} differ only in letter case; spell "
                "one milestone one way"
            )


def _columns(block: Block, numbers: dict[str, int], name: str, separator: str) -> Columns:
    (columns, lines), found = block, {}
    for column, role in (("start", "milestone"), ("end", "next"), ("previous", "previous")):
        if cells := columns.get(column):
            if column == "previous":
                pairs = zip(cells, columns["start"], strict=True)
                cells = [own if cell.lower() in _UNKNOWN else cell for cell, own in pairs]
            elif "" in cells:
                raise MilestoningError(
                    f"{name}, line {lines[cells.index('')]}: the {column} is empty"
                )
            if errors := SHEET_ERRORS.intersection(cells):
                row = min(map(cells.index, errors))
                raise MilestoningError(
                    f"{name}, line {lines[row]}: the {column} is the error {cells[row]}"
                )
            found[role] = np.fromiter(
                (numbers.setdefault(c, len(numbers)) for c in cells), np.int32
            )
    if len(numbers) > MAX_MILESTONES:
        raise MilestoningError(f"{name} has too many milestones; the limit is {MAX_MILESTONES}")
    for column in ("lifetime", "weight"):
        if column in columns:
            found[column] = _numbers(columns[column], lines, name, column, separator)
    return found


def _marks(parts: list[Columns], labels: list[str]) -> frozenset[bytes]:
    """Of the first rows, and of all rows in any order."""
    first = parts[0]
    head = [np.array(labels)[first[c][:_MARKED_ROWS]].tolist() for c in ("milestone", "next")]
    head.append(first["lifetime"][:_MARKED_ROWS].tolist())
    codes = np.array([zlib.crc32(label.encode()) for label in labels], np.uint64)
    total = 0
    for part in parts:
        mixed = (part["lifetime"].view(np.uint64) >> np.uint64(7)) + codes[part["milestone"]]
        total += int((mixed * (2 * codes[part["next"]] + np.uint64(1))).sum())
    # A few whole numbers may well agree by chance.
    is_telling = len(set(head[2])) > _MARKED_ROWS / 2
    marks = [total % 2**64, *[head] * is_telling]
    return frozenset(hashlib.sha256(repr(mark).encode()).digest() for mark in marks)


def _table(blocks: Iterator[Block], name: str, separator: str, unit: str | None) -> Table:
    numbers: dict[str, int] = {}
    if not (parts := [_columns(block, numbers, name, separator) for block in blocks]):
        raise MilestoningError(f"{name} has a header but no rows")
    _check_spelling(list(numbers), name)
    marks = _marks(parts, list(numbers))
    visits = Visits.build(list(numbers), **merged(parts, len(numbers)))
    return Table(name, visits, unit, _notes(visits, name), marks)


def _notes(visits: Visits, name: str) -> list[str]:
    stays = visits.next == visits.milestone
    if not stays.any():
        return []
    where = listing(np.array(visits.labels)[np.unique(visits.milestone[stays])])
    return [
        f"{visits.count[stays].sum()} trajectories in {name} end on the milestone they start from "
        f"({where}). They are taken as unfinished: their time counts, but no transition."
    ]


def _places(header: _Header, name: str) -> dict[str, int]:
    names = header.names
    for column in (*REQUIRED, *OPTIONAL):
        if names.count(column) > 1:
            raise MilestoningError(f"{name}, line {header.line}: there are two columns {column!r}")
    return {column: names.index(column) for column in (*REQUIRED, *OPTIONAL) if column in names}


def _blocks(rows: Iterator[tuple[int, list[str]]], places: dict[str, int]) -> Iterator[Block]:
    while block := list(itertools.islice(rows, _ROWS_AT_ONCE)):
        cells = {name: [row[place].strip() for _, row in block] for name, place in places.items()}
        yield cells, [line for line, _ in block]


def _is_units(row: list[str], places: dict[str, int]) -> bool:
    """Whether the row below the header gives units. Labels have none."""
    unit, labels = (
        row[places["lifetime"]].strip(" ()[]"),
        (row[places[c]] for c in ("start", "end")),
    )
    return bool(time_unit(unit)) or (
        (unit.isalpha() or unit == "-") and {*labels} <= _UNKNOWN and not is_number(unit)
    )


def _without_totals(
    rows: Iterator[tuple[int, list[str]]], places: dict[str, int], lines: list[int]
) -> Iterator[tuple[int, list[str]]]:
    for line, row in rows:
        if not row[places["end"]] and row[0].strip(" :").lower() in _TOTALS:
            lines.append(line)
        else:
            yield line, row


def read_table(path: Path) -> Table:
    name, lines = str(path), read_lines(path, MAX_BYTES, "a table")
    top = list(itertools.islice(lines, _TITLE_LINES))
    if not "".join(top).strip():
        raise MilestoningError(f"{path} is empty")
    header = _find_header(top, name)
    places, rows = (
        _places(header, name),
        _data_rows(itertools.chain(top[header.line :], lines), name, header),
    )
    unit, first = header.columns[places["lifetime"]].unit, list(itertools.islice(rows, 1))
    for _, row in first:
        if _is_units(row, places):
            below, first = row[places["lifetime"]].strip(" ()[]"), []
            unit = time_unit(below) or (below if below.isalpha() else unit)
    totals: list[int] = []
    rows = _without_totals(rows, places, totals)
    table = _table(_blocks(itertools.chain(first, rows), places), name, header.separator, unit)
    table.notes.extend(
        f"Line {line} of {name} sums up the others, and is left out." for line in totals
    )
    for cell, column in zip(header.columns, header.names, strict=True):
        if column not in places and column.startswith(("weig", "prev")):
            table.notes.append(
                f"The column {cell.name!r} of {name} is not used: is it weight or previous?"
            )
    return table


def table_from_frame(frame: "pd.DataFrame") -> Table:
    """From a pandas table; its rows are numbered from 1 in messages."""
    header = _Header(0, ",", [Column.read(str(column)) for column in frame.columns])
    if missing := [column for column in REQUIRED if column not in header.names]:
        raise MilestoningError(f"the table has no column {missing[0]!r}")
    places = _places(header, "the table")

    def blocks() -> Iterator[Block]:
        for first in range(0, len(frame), _ROWS_AT_ONCE):
            part = frame.iloc[first : first + _ROWS_AT_ONCE].astype(object)
            part = part.where(part.notna(), "")
            cells = {
                n: [str(c).strip() for c in part.iloc[:, place]] for n, place in places.items()
            }
            yield cells, range(first + 1, first + len(part) + 1)

    return _table(blocks(), "the table", ",", header.columns[places["lifetime"]].unit)
