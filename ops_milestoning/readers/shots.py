"""Short trajectories that each begin on a milestone, as most milestoning data are kept."""

from collections.abc import Sequence

import numpy as np

from ..errors import MilestoningError
from ..geometry.cells import gap, locate
from ..geometry.partition import Partition
from ..kinetics.labels import Face, face_of, listing
from ..kinetics.visits import Visits
from ..kinetics.weights import face_code
from .crossings import Cut
from .series import Note

# As shares of a cell: how far from its milestone a trajectory may begin, and end.
_ON_START, _ON_END = 0.25, 0.05
_MANY = 8


def _face_near(partition: Partition, values: np.ndarray, share: float) -> int | None:
    values = np.ascontiguousarray(values, float)
    cell = locate(partition.cells, values)
    faces: list[Face] = [
        face_of(cell, other) for other in range(partition.n_cells) if other != cell
    ]
    if partition.are_levels or len(partition.cells.volumes):
        faces = [face for face in faces if face in partition.direct_faces]
    distances = [abs(gap(partition.cells, *face, values)) for face in faces]
    if not faces or min(distances) > share * partition.spacing(face := faces[np.argmin(distances)]):
        return None
    return int(face_code(*face))


def are_shots(partition: Partition, cuts: Sequence[Cut]) -> bool:
    """Whether nearly all begin on milestones, not all on one, and do not get far."""
    homes = [_face_near(partition, cut.first, _ON_START) for cut in cuts] if len(cuts) > 1 else []
    if homes.count(None) > 0.1 * len(homes) or len(set(homes) - {None}) < 2:
        return False
    visits = [
        np.count_nonzero(np.diff(cut.faces, prepend=home or 0))
        for cut, home in zip(cuts, homes, strict=True)
    ]
    return bool(np.mean(visits) < (8 if len(cuts) >= _MANY else 1.5))


def first_hits(partition: Partition, cuts: Sequence[Cut]) -> tuple[Visits, list[Note]]:
    """A visit from each one's first frame to the first other milestone that it crosses."""
    rows, lifetimes, unfinished, short = [], [], [], []
    are_stopped = len({round((c.span[1] - c.span[0]) / c.step) for c in cuts}) > len(cuts) / 10 + 1
    for cut in cuts:
        if (home := _face_near(partition, cut.first, _ON_START)) is None:
            raise MilestoningError(
                f"{cut.name} begins at {cut.first * partition.scales}, which is on no milestone: "
                "leave it out, or give --trajectories long"
            )
        others = np.flatnonzero(cut.faces != home)
        end, time = (
            (cut.faces[others[0]], cut.times[others[0]]) if len(others) else (home, cut.span[1])
        )
        if end == home and are_stopped:  # the step that stopped it may lie between two frames
            end = _face_near(partition, cut.last, _ON_END) or home
            short += [cut.name] * (end != home)
        unfinished += [cut.name] * int(end == home)
        rows.append((home, end))
        lifetimes.append(time - cut.span[0])
    start, end = np.array(rows, np.int64).T
    visits = Visits.from_codes(
        previous=start, milestone=start, next=end, lifetime=np.array(lifetimes)
    )
    texts = {
        "reach no other milestone. Their time counts, but no transition.": unfinished,
        "stop just short of another milestone, and are taken to have reached it.": short,
    }
    return visits, [
        Note(f"{len(names)} trajectories ({listing(set(names), 3)}) {text}")
        for text, names in texts.items()
        if names
    ]
