"""Records to JSON and back: the one place that knows how they are spelt in a file."""

import dataclasses
import functools
import typing
from collections.abc import Callable
from types import UnionType
from typing import Any, TypeVar

from ..errors import MilestoningError
from ..hints import Json
from .records import FORMAT_VERSION, KINDS, Record

T = TypeVar("T")
# Each field, with its name in a file and the function that reads its value.
Fields = list[tuple[dataclasses.Field, str, Callable[[Any], Any]]]


def check_version(version: int, name: str) -> None:
    if int(version) > FORMAT_VERSION:
        raise MilestoningError(
            f"{name} has format version {version}, but this ops_milestoning reads up to "
            f"{FORMAT_VERSION}: upgrade it"
        )


def _fields(kind: Any) -> Fields:
    hints = typing.get_type_hints(kind)
    fields = dataclasses.fields(kind)
    return [(f, f.metadata.get("json", f.name), _reader(hints[f.name])) for f in fields]


def _tuples(value: object) -> object:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _reader(hint: Any) -> Callable[[Any], Any]:
    kind, origin, parts = hint, typing.get_origin(hint), typing.get_args(hint)
    if origin in (UnionType, typing.Union):
        read = _reader(parts[0])
        return lambda value: None if value is None else read(value)
    if dataclasses.is_dataclass(hint):
        return lambda value: from_json(KINDS.get(value.get("kind"), kind), value)
    if origin is tuple and dataclasses.is_dataclass(parts[0]):
        read = _reader(parts[0])
        return lambda items: tuple(map(read, items))
    return (lambda items: hint(*items)) if hasattr(hint, "_fields") else _tuples


_known: Callable[[type], Fields] = functools.cache(_fields)


def from_json(kind: type[T], data: Json) -> T:
    return kind(**{f.name: read(data[name]) for f, name, read in _known(kind) if name in data})


def record_from(key: str, data: Json) -> Record:
    return from_json(KINDS[data["kind"]], data | {"key": key})


def to_json(thing: object) -> Json:
    """Optional fields that hold None are left out."""
    data: Json = {"kind": thing.kind} if isinstance(thing, Record) else {}
    for field, name, _ in _known(type(thing)):
        value = getattr(thing, field.name)
        if isinstance(value, tuple) and value and dataclasses.is_dataclass(value[0]):
            data[name] = list(map(to_json, value))
        elif value is not None or field.default is not None:
            data[name] = to_json(value) if dataclasses.is_dataclass(value) else value
    return data


def differences(first: object, second: object) -> str:
    """The parts in which two descriptions differ, for a message; empty if they agree."""
    ours, theirs = to_json(first), to_json(second)
    parts = [part for part in ours | theirs if ours.get(part) != theirs.get(part)]
    shown = [(part, f"{ours.get(part)} and {theirs.get(part)}") for part in parts]
    return ", ".join(
        f"{part} ({values})" if len(values) < 50 and part != "dynamics" else part
        for part, values in shown
    )
