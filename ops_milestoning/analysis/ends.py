"""The reactant and product that a user names: labels, the names of states, or OPS volumes."""

from collections.abc import Iterable
from typing import Any

from ..kinetics.labels import as_labels, parse_label
from ..study.question import States
from ..study.study import Study


def _items(end: Any) -> list[Any]:
    return list(end) if isinstance(end, Iterable) and not isinstance(end, str) else [end]


def has_volumes(end: Any) -> bool:
    return any(map(callable, _items(end)))


def labels_of(end: Any, role: str, states: States, study: Study | None = None) -> tuple[str, ...]:
    found: list[str] = []
    for item in _items(end):
        if callable(item):
            found += _edge_of(item, study)
        elif isinstance(item, str) and item in states:
            found += states[item]
        elif not isinstance(end, Iterable):
            found += as_labels(end, role)
        elif str(item).strip():
            found += [
                own for name in as_labels(str(item), role) for own in states.get(name, [name])
            ]
    return as_labels(found, role) if found else as_labels((), role)


def _edge_of(volume: Any, study: Study | None) -> list[str]:
    from ..errors import MilestoningError
    from ..geometry.regions import partition_from
    from ..geometry.states import stored_labels

    if study is None:
        raise MilestoningError("these data hold no CVs, so name their milestones by labels")
    description, owners = study.description, study.header.owners
    labels = stored_labels(volume, partition_from(description.milestones), description.cvs)
    if "volumes" not in description.milestones:
        return list(labels)
    return [name for name in labels if min(owners[cell] for cell in parse_label(name)) < 0]
