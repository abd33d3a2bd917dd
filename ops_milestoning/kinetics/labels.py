"""Milestone labels: the two cells, smaller first, as in ``3_4``."""

import re
from collections.abc import Iterable, Sequence

from ..errors import MilestoningError

Face = tuple[int, int]
Labels = str | Iterable[str]


def face_of(first: float, second: float) -> Face:
    """The face between two cells, in either order."""
    return int(min(first, second)), int(max(first, second))


def label_of(face: Face) -> str:
    return f"{face[0]}_{face[1]}"


def parse_label(label: str) -> Face:
    match = re.fullmatch(r"(\d+)_(\d+)", label)
    if match is None or int(match[1]) >= int(match[2]):
        raise MilestoningError(
            f"unknown milestone {label!r}: a label is its two cells, smaller first, as in '3_4'"
        )
    return int(match[1]), int(match[2])


def natural_order(label: str) -> list[tuple[int, str]]:
    """Sort key that puts ``2_3`` before ``10_11``."""
    parts = re.findall(r"([0-9]{1,18})|([^0-9]+)", label)
    return [*((int(digits or 0), text) for digits, text in parts), (-1, label)]


def as_labels(labels: Labels, role: str) -> tuple[str, ...]:
    """One label, a comma-separated string or a list, as a tuple without repeats."""
    if not isinstance(labels, Iterable):
        raise MilestoningError(f"the {role} must be a label such as '3_4', not {labels!r}")
    parts = labels.split(",") if isinstance(labels, str) else labels
    found = tuple(dict.fromkeys(text for part in parts if (text := str(part).strip())))
    if not found:
        raise MilestoningError(f"the {role} names no milestone")
    return found


def check_ends(reactant: Iterable[str], product: Iterable[str]) -> None:
    shared = set(reactant) & set(product)
    if shared:
        raise MilestoningError(f"milestone {listing(shared)} is both reactant and product")


def listing(labels: Iterable[str], most: int = 12) -> str:
    """Labels for a message, in natural order and cut short when there are many."""
    ordered = sorted(labels, key=natural_order)
    rest = f" and {len(ordered) - most} more" if len(ordered) > most else ""
    return ", ".join(ordered[:most]) + rest


def is_short_of(face: Face, product: Sequence[str], sides: Iterable[int]) -> bool:
    """Whether a milestone is neither the product nor behind it, where ``sides`` are 1."""
    behind = {cell for cell, side in enumerate(sides) if side == 1}
    return label_of(face) not in product and not behind.issuperset(face)
