"""Conversion of records to JSON and back: the one place that knows how a file spells them.

A record is a dataclass. Its type hints say how each field is read, so a new field needs no code
here. A field's name in a file is its own, unless its metadata give another under ``"json"``.
"""

import dataclasses
import functools
import typing
from collections.abc import Callable
from types import UnionType
from typing import Any, NamedTuple, TypeVar

from ..errors import MilestoningError
from ..hints import Json
from .header import FORMAT_VERSION, Record
from .records import KINDS

T = TypeVar("T")
# Two values that take this many characters together would drown the message that names them.
_TOO_LONG_TO_SHOW = 50


class _StoredField(NamedTuple):
    """A dataclass field, with its name in a file and the function that reads its value."""

    field: dataclasses.Field
    json_name: str
    read: Callable[[Any], Any]


def check_version(version: int, name: str) -> None:
    """Refuse the file ``name`` if a later release wrote it, since we might misread it."""
    if int(version) > FORMAT_VERSION:
        raise MilestoningError(
            f"{name} has format version {version}, but this ops_milestoning reads up to "
            f"{FORMAT_VERSION}: upgrade it"
        )


def _lists_to_tuples(value: object) -> object:
    """Turn JSON's lists into tuples at every depth, so that records can be hashed."""
    if isinstance(value, list):
        return tuple(map(_lists_to_tuples, value))
    return value


def _reader_for(hint: Any) -> Callable[[Any], Any]:
    """Return the function that turns a JSON value into a value of this type."""
    origin = typing.get_origin(hint)
    parameters = typing.get_args(hint)
    if origin in (UnionType, typing.Union):  # records use no union but ``X | None``
        read_present = _reader_for(parameters[0])
        return lambda value: None if value is None else read_present(value)
    if dataclasses.is_dataclass(hint):
        # A nested record names its own class, which may be a subclass of the declared one.
        declared: Any = hint
        return lambda value: from_json(KINDS.get(value.get("kind"), declared), value)
    if origin is tuple and dataclasses.is_dataclass(parameters[0]):
        read_item = _reader_for(parameters[0])
        return lambda items: tuple(map(read_item, items))
    if hasattr(hint, "_fields"):  # a NamedTuple
        return lambda items: hint(*items)
    return _lists_to_tuples


def _inspect_fields(kind: Any) -> list[_StoredField]:
    hints = typing.get_type_hints(kind)
    return [
        _StoredField(field, field.metadata.get("json", field.name), _reader_for(hints[field.name]))
        for field in dataclasses.fields(kind)
    ]


# Resolving type hints is slow, and a file holds thousands of records of a few classes.
_stored_fields: Callable[[type], list[_StoredField]] = functools.cache(_inspect_fields)


def from_json(kind: type[T], data: Json) -> T:
    """Build a dataclass from its JSON. A field that an older file lacks takes its default."""
    values = {
        field.name: read(data[json_name])
        for field, json_name, read in _stored_fields(kind)
        if json_name in data
    }
    return kind(**values)


def record_from(key: str, data: Json) -> Record:
    """Build the record that a file holds under ``key``, as the class that its JSON names."""
    return from_json(KINDS[data["kind"]], data | {"key": key})


def to_json(thing: object) -> Json:
    """Turn a dataclass into plain data, without the optional fields that hold None."""
    data: Json = {"kind": thing.kind} if isinstance(thing, Record) else {}
    for field, json_name, _ in _stored_fields(type(thing)):
        value = getattr(thing, field.name)
        if value is None and field.default is None:
            continue
        if isinstance(value, tuple) and value and dataclasses.is_dataclass(value[0]):
            data[json_name] = list(map(to_json, value))
        elif dataclasses.is_dataclass(value):
            data[json_name] = to_json(value)
        else:
            data[json_name] = value
    return data


def differences(first: object, second: object) -> str:
    """List the fields in which two dataclasses differ, for a message; empty if they agree."""
    first_data = to_json(first)
    second_data = to_json(second)
    entries = []
    for name in first_data | second_data:
        if first_data.get(name) == second_data.get(name):
            continue
        values = f"{first_data.get(name)} and {second_data.get(name)}"
        # The dynamics are stored as a digest, which would tell the reader nothing.
        if len(values) < _TOO_LONG_TO_SHOW and name != "dynamics":
            entries.append(f"{name} ({values})")
        else:
            entries.append(name)
    return ", ".join(entries)
