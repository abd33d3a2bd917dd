"""A first state on each milestone: from trajectories that cross it, or by walking there."""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias, cast

import openpathsampling as paths

from ..errors import MilestoningError
from ..geometry.milestones import Milestones
from ..hints import Snapshot
from ..kinetics.labels import Face, face_of

Initial: TypeAlias = "Snapshot | paths.Sample | paths.Storage | Iterable[Initial]"


def trajectories_in(initial: Initial) -> Iterator[Sequence[Snapshot]]:
    """From a snapshot, trajectory, sample, sample set, storage, or a list of them."""
    if isinstance(initial, paths.BaseSnapshot):
        yield [initial]
    elif isinstance(initial, paths.Trajectory):
        yield initial
    elif isinstance(initial, paths.Sample):
        yield initial.trajectory
    elif hasattr(type(initial), "sync_all"):
        yield from cast(paths.Storage, initial).trajectories
    elif isinstance(initial, Iterable) and not isinstance(initial, (str, os.PathLike)):
        for part in initial:
            yield from trajectories_in(part)
    else:
        raise MilestoningError(
            f"expected an OPS snapshot, trajectory, sample set or open storage, not {initial!r}"
        )


def first_snapshot(initial: Initial) -> Snapshot:
    for trajectory in trajectories_in(initial):
        for snapshot in trajectory:
            return snapshot
    raise MilestoningError("the initial conditions hold no snapshot")


def crossing_frames(
    milestones: Milestones, initial: Initial, wanted: Iterable[Face]
) -> dict[Face, Snapshot]:
    """The first frame past each wanted face. Reading stops once all are found."""
    missing, found = set(wanted), {}
    for trajectory in trajectories_in(initial):
        before = None
        for snapshot in trajectory:
            cell = milestones.cell_index(snapshot)
            if before is not None and (face := face_of(before, cell)) in missing:
                missing.remove(face)
                found[face] = snapshot
                if not missing:
                    return found
            before = cell
    return found


def walking_order(
    faces: Iterable[Face], cell: int, seeded: Iterable[Face]
) -> list[tuple[Face, Face | None]]:
    """Each unseeded face after a neighbour to walk from; None stands for the initial snapshot."""
    reached = sorted(seeded)
    waiting = [face for face in faces if face not in reached]
    order: list[tuple[Face, Face | None]] = [(face, None) for face in waiting if cell in face]
    reached += [face for face, _ in order]
    for source in reached:
        for face in waiting:
            if face not in reached and set(face) & set(source):
                reached.append(face)
                order.append((face, source))
    return order + [(face, None) for face in waiting if face not in reached]
