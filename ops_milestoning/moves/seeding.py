"""A first state on each milestone: from trajectories that cross it, or by walking there."""

import os
from collections.abc import Iterable, Iterator
from typing import TypeAlias, cast

import openpathsampling as paths

from ..dynamics.snapshots import SnapshotCodec
from ..errors import MilestoningError
from ..geometry.milestones import Milestones
from ..hints import FilePath, Snapshot, Storage
from ..kinetics.labels import Face, face_of
from ..storage.ops_files import open_storage

Initial: TypeAlias = "Snapshot | paths.Sample | paths.MCStep | Storage | Iterable[Initial]"


def _in_file(name: FilePath) -> Iterator[Iterable[Snapshot]]:
    """Copies, since a stored snapshot loads its parts from a file that we close again."""
    with open_storage(name) as storage:
        for trajectory in trajectories_in(storage):
            codecs = (SnapshotCodec(frame, frame.engine) for frame in trajectory)
            yield (codec.unpack(codec.pack(codec.template)) for codec in codecs)


def trajectories_in(initial: Initial) -> Iterator[Iterable[Snapshot]]:
    """From a snapshot, trajectory, sample, sample set, step, storage or file, or a list of them."""
    if isinstance(initial, paths.BaseSnapshot):
        yield [initial]
    elif isinstance(initial, paths.Trajectory):
        yield initial
    elif isinstance(initial, paths.Sample):
        yield initial.trajectory
    elif isinstance(initial, paths.MCStep):
        yield from trajectories_in(initial.active)
    elif isinstance(initial, (str, os.PathLike)):
        yield from _in_file(initial)
    elif hasattr(type(initial), "sync_all"):
        storage = cast(paths.Storage, initial)
        yield from storage.trajectories
        if not len(storage.trajectories) and len(storage.snapshots):
            yield [storage.snapshots[0]]
    elif isinstance(initial, Iterable):
        for part in initial:
            yield from trajectories_in(part)
    else:
        raise MilestoningError(
            f"expected an OPS snapshot, trajectory, sample set, steps or storage, not {initial!r}"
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
