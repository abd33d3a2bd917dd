"""A table of trajectories: start, end, lifetime, and optionally weight and previous."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..errors import MilestoningError
from ..kinetics.labels import listing
from ..kinetics.visits import Visits
from .text import is_number, parse_number, read_text

if TYPE_CHECKING:
    import pandas as pd

REQUIRED, OPTIONAL = ("start", "end", "lifetime"), ("weight", "previous")
MAX_BYTES = 2 * 10**9
_SEPARATORS = (",", ";", "\t", "|", " ")
_TITLE_LINES = 50
_UNKNOWN = {"", "na", "n/a", "#n/a", "nan", "none", "null", "-"}


class Table(NamedTuple):
    visits: Visits
    time_unit: str | None
    notes: list[str]


def _rows(text: str, separator: str) -> Any:
    if separator == " ":
        text = text.replace("\t", " ")
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _column_name(cell: str) -> str:
    return re.sub(r"\s*[(\[/].*", "", cell.strip().lstrip("#").strip()).lower()


def _find_header(text: str, name: str) -> tuple[int, str, list[str]]:
    """The header's line number, the separator, and its cells."""
    best: tuple[int, int, str, list[str]] = (0, 1, ",", [])
    for number, line in enumerate(text.split("\n", _TITLE_LINES)[:_TITLE_LINES], 1):
        for separator in _SEPARATORS:
            cells: list[str] = next(_rows(line[:10_000].strip(" ").lstrip("# "), separator), [])
            found = len(set(REQUIRED) & set(map(_column_name, cells)))
            # A title may name the columns too; of two such lines the lower one is the header.
            if found > best[0] or (
                found == best[0] == 3 and best[2] == " " and number > best[1] and separator != " "
            ):
                best = (found, number, separator, cells)
    if missing := [column for column in REQUIRED if column not in map(_column_name, best[3])]:
        raise MilestoningError(
            f"{name}, line {best[1]}: the column {' and '.join(map(repr, missing))} is missing. A "
            "table needs start, end and lifetime; a time series needs levels or anchors"
        )
    return best[1:]


def _data_rows(
    text: str, name: str, first: int, separator: str, header: list[str]
) -> Iterator[tuple[int, list[str]]]:
    reader, names = _rows(text, separator), list(map(_column_name, header))
    width = len(header)
    try:
        for row in reader:
            if reader.line_num <= first or not "".join(row).strip() or row[0].startswith("#"):
                continue
            if row[0] == header[0] and list(map(_column_name, row)) == names:
                continue  # files joined end to end repeat their header
            if len(row) != width:
                if "".join(row[width:]).strip():
                    raise MilestoningError(
                        f"{name}, line {reader.line_num}: {len(row)} fields under {width} columns "
                        "(a decimal comma needs semicolons or quotes)"
                    )
                row = (row + [""] * width)[:width]
            yield reader.line_num, row
    except csv.Error as error:
        raise MilestoningError(f"{name}, line {reader.line_num}: {error}") from error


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


def _visits(
    columns: dict[str, list[str]], lines: Sequence[int], name: str, separator: str
) -> Visits:
    numbers: dict[str, int] = {}
    found: dict[str, np.ndarray] = {}
    for column, role in (("start", "milestone"), ("end", "next"), ("previous", "previous")):
        if cells := columns.get(column):
            if column == "previous":
                pairs = zip(cells, columns["start"], strict=True)
                cells = [own if cell.lower() in _UNKNOWN else cell for cell, own in pairs]
            elif "" in cells:
                raise MilestoningError(
                    f"{name}, line {lines[cells.index('')]}: the {column} is empty"
                )
            found[role] = np.fromiter(
                (numbers.setdefault(c, len(numbers)) for c in cells), np.int32
            )
    _check_spelling(list(numbers), name)
    for column in ("lifetime", "weight"):
        if column in columns:
            found[column] = _numbers(columns[column], lines, name, column, separator)
    return Visits.build(list(numbers), **found)


def _notes(visits: Visits, name: str) -> list[str]:
    stays = visits.next == visits.milestone
    if not stays.any():
        return []
    where = listing(np.array(visits.labels)[np.unique(visits.milestone[stays])])
    return [
        f"{stays.sum()} trajectories in {name} end on the milestone they start from ({where}). "
        "They are taken as unfinished: their time counts, but no transition."
    ]


def read_table(path: Path) -> Table:
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise MilestoningError(f"{path} is over the limit of {MAX_BYTES // 10**9} GB for a table")
    text, name = read_text(path), str(path)
    first, separator, header = _find_header(text, name)
    names = list(map(_column_name, header))
    places = {column: names.index(column) for column in (*REQUIRED, *OPTIONAL) if column in names}
    for column in places:
        if names.count(column) > 1:
            raise MilestoningError(f"{name}, line {first}: there are two columns {column!r}")
    columns: dict[str, list[str]] = {column: [] for column in places}
    lines, shared = [], dict[str, str]().setdefault
    fills = [(columns[c].append, place, c in ("lifetime", "weight")) for c, place in places.items()]
    for line, row in _data_rows(text, name, first, separator, header):
        lines.append(line)
        for append, place, is_numeric in fills:
            cell = row[place].strip()
            append(cell if is_numeric else shared(cell, cell))
    if not lines:
        raise MilestoningError(f"{name} has a header but no rows")
    visits = _visits(columns, lines, name, separator)
    notes = _notes(visits, name)
    for cell, column in zip(header, names, strict=True):
        if column not in places and column.startswith(("weig", "prev")):
            notes.append(f"The column {cell!r} of {name} is not used: is it weight or previous?")
    unit = re.search(r"[(\[/]\s*([fpnum\u00b5]?s)\b", header[places["lifetime"]].lower())
    return Table(visits, unit[1] if unit else None, notes)


def table_from_frame(frame: "pd.DataFrame") -> Table:
    """From a pandas table; its rows are numbered from 1 in messages."""
    names = {_column_name(str(column)): column for column in frame.columns}
    if missing := [column for column in REQUIRED if column not in names]:
        raise MilestoningError(f"the table has no column {missing[0]!r}")
    if not len(frame):
        raise MilestoningError("the table has no rows")
    columns = {
        name: [
            str(cell).strip()
            for cell in frame[column].astype(object).where(frame[column].notna(), "")
        ]
        for name, column in names.items()
        if name in (*REQUIRED, *OPTIONAL)
    }
    visits = _visits(columns, range(1, len(frame) + 1), "the table", ",")
    return Table(visits, None, _notes(visits, "the table"))
