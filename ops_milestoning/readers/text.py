"""Text files as people save them: the one place that decodes them and reads their numbers."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..errors import MilestoningError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOK_ALIKES = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\ufeff": None, "\u200b": None, "\x1a": None}
)


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(4096)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > 0.8 * len(head) / 2 and not head[1 - offset :: 2].count(0):
            return encoding
    if b"\0" in head:
        raise MilestoningError(f"{path} is not a text file; save a spreadsheet as CSV")
    return "utf-8"


@contextmanager
def open_text(path: Path) -> Iterator[io.TextIOBase]:
    """Bytes of an unknown code page stay visible as ``\\xNN``, so no two labels fall together."""
    if not path.is_file():
        raise MilestoningError(f"there is no file {path}")
    with path.open(encoding=_encoding(path), errors="backslashreplace") as file:
        yield file


def tidy(text: str) -> str:
    return text if text.isascii() and "\x1a" not in text else text.translate(_LOOK_ALIKES)


def read_text(path: Path) -> str:
    with open_text(path) as file:
        text = tidy(file.read())
    if not text.strip():
        raise MilestoningError(f"{path} is empty")
    return text


def parse_number(text: str) -> float:
    """Like ``float``, with Fortran's ``1.5D3``, and without Python's ``1_000``."""
    if "_" in text:
        raise ValueError(text)
    try:
        return float(text)
    except ValueError:
        return float(re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", text))


def is_number(text: str) -> bool:
    try:
        parse_number(text)
    except ValueError:
        return False
    return True


def split_numbers(line: str) -> list[str]:
    """Commas are decimal marks where something else separates the fields."""
    if not re.search(r'[,;|"]', line):
        return line.split()
    line = line.replace('"', " ").strip()
    fields = [field for field in re.split(r"[;\t|\s]+", line) if field]
    is_separated = len(fields) > 1 or ";" in line
    if is_separated and all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", f) for f in fields):
        return [field.replace(",", ".") for field in fields]
    return [field for field in re.split(r"[,;|\s]+", line) if field]


def read_points(path: Path) -> np.ndarray:
    """A small table of numbers, such as anchors: a row a line, below any title or header."""
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        fields = split_numbers(line.split("#")[0])
        numeric = list(map(is_number, fields))
        if not fields or (not rows and not numeric[0] and not all(numeric[1:] or [False])):
            continue
        if not all(numeric):
            raise MilestoningError(
                f"{path}, line {number}: {fields[numeric.index(False)]!r} is not a number"
            )
        if rows and len(fields) != len(rows[0]):
            raise MilestoningError(
                f"{path}, line {number}: {len(fields)} values, but the first row has {len(rows[0])}"
            )
        rows.append(list(map(parse_number, fields)))
    if not rows:
        raise MilestoningError(f"{path} holds no numbers")
    return np.array(rows)
