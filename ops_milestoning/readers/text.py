"""Text files as people save them: the one place that decodes them and reads their numbers."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import MilestoningError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
SHEET_ERRORS = frozenset(("DIV/0!", "N/A", "NAME?", "NULL!", "NUM!", "REF!", "VALUE!"))
_SHEET_ERROR = re.compile(rf'#(?=(?:{"|".join(map(re.escape, SHEET_ERRORS))})(?:[,;\s"]|$))')
_LOOK_ALIKES = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\ufeff": None, "\u200b": None, "\x1a": None}
    | {chr(ord(own) + 0xFEE0): own for own in "0123456789.,+-"}  # as East Asian keyboards type them
)
_STARTS_AS_NUMBER = re.compile(r"[-+]?[.,]?\d")


def _encoding(path: Path, head: bytes) -> str:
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
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((opener for mark, opener in _PACKED.items() if start.startswith(mark)), open)
    try:
        with opener(path, "rb") as file:
            encoding = _encoding(path, file.read(4096))
        with opener(path, "rt", encoding=encoding, errors="backslashreplace") as file:
            yield file
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise MilestoningError(f"{path} is compressed, and cut off or damaged ({error})") from error


def read_lines(path: Path, most_bytes: int, what: str) -> Iterator[str]:
    """Tidy, and with their ends. The limit also holds for what a compressed file unpacks to."""
    too_large = MilestoningError(f"{path} is over the limit of {most_bytes / 1e9:g} GB for {what}")
    if path.is_file() and path.stat().st_size > most_bytes:
        raise too_large
    with open_text(path) as file:
        while lines := file.readlines(1 << 18):
            if (most_bytes := most_bytes - sum(map(len, lines))) < 0:
                raise too_large
            # Text copied from a chat or a page keeps its fence.
            yield from ("\n" if line.startswith("```") else tidy(line) for line in lines)


def tidy(text: str) -> str:
    if "#" in text:  # a spreadsheet's error must not make a comment of its row
        text = _SHEET_ERROR.sub("", text)
    return text if text.isascii() and "\x1a" not in text else text.translate(_LOOK_ALIKES)


def read_text(path: Path) -> str:
    text = "".join(read_lines(path, 10**9, "such a file"))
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
    rows, has_index = list[list[float]](), False
    for number, line in enumerate(read_text(path).split("\n"), 1):
        fields = split_numbers(line.split("#")[0])
        numeric = list(map(is_number, fields))
        if not rows and re.match(r'\s*("")?[,;]\s*[^\s,;]', line):  # pandas' header over its index
            has_index = True
            continue
        is_title = not rows and not any(_STARTS_AS_NUMBER.match(field) for field in fields[:1])
        if not fields or (is_title and not numeric[0] and not all(numeric[1:] or [False])):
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
    return np.array(rows)[:, int(has_index) :]
