"""How a row of a series splits into fields, and what tells it from other lines."""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .headers import cells_of
from .text import is_number, parse_number

_VECTOR = re.compile(r"\(([^()]*)\)|[^\s()]+")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")


class Format(NamedTuple):
    """``sizes`` are the components of each column, which Colvars puts in brackets.

    The columns after the ``filled`` ones are empty in the first row.
    """

    split: Callable[[str], list[str]]
    sizes: list[int]
    filled: int


def without_empty_end(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def format_of(line: str) -> Format:
    if "(" in line and re.match(r"[-+.\d].*\(\s*[-+.\d]", line):
        sizes = [
            1 if match[1] is None else match[1].count(",") + 1 for match in _VECTOR.finditer(line)
        ]
        return Format(lambda text: re.sub(r"[(),]", " ", text).split(), sizes, len(sizes))
    bare, words = re.sub(r'"[^"]*"', "0", line), line.replace('"', "").split()
    separator = next((mark for mark in ";|" if mark in bare), " ")
    if separator == " " and "," in bare and "\t" not in bare:
        has_decimal_commas = len(words) > 1 and all(map(_DECIMAL_COMMA.fullmatch, words))
        separator = " " if has_decimal_commas else ","
    cells = cells_of(line, separator)
    return Format(
        partial(cells_of, separator=separator), [1] * len(cells), len(without_empty_end(cells))
    )


def is_comment(line: str) -> bool:
    return line[0] in "#@&%" or line.startswith('"#')


def is_row(line: str) -> bool:
    """Some fields may be text, such as OpenMM's progress. A header of numbers begins empty."""
    fields = without_empty_end(format_of(line).split(line))
    numbers = sum(is_number(field.replace(",", ".")) for field in fields)
    words = sum(not is_number(field) and field[:1].isalpha() for field in fields)
    is_title = re.match(r"[^\W\d]+\s", line) and not is_number(line.split()[0])
    return (
        bool(fields and fields[0])
        and not is_title
        and numbers > max(words, len(fields) // 2 - 1, len(fields) == 2)
    )


def is_clock(rows: list[list[str]], is_named: bool) -> bool:
    """Whether the first column mostly rises; if it has another name, by equal steps."""
    texts = [row[0].replace(",", ".") for row in rows if row]
    steps = np.diff([parse_number(text) for text in texts if is_number(text)])
    if not len(rising := steps[steps > 0]):
        return not (steps < 0).any()
    if np.isclose(rising, np.median(rising), rtol=0.02).mean() > 0.7 and len(rising) > 1:
        return True
    return not is_named and (steps >= 0).mean() > 0.9
