"""Whole paths to look at. A batch run keeps no frames, so they are run anew."""

import numpy as np
import openpathsampling as paths

from ..dynamics.backend import Backend
from ..errors import MilestoningError
from ..kinetics.legs import Restraint
from ..kinetics.weights import end_faces, face_code
from ..moves.hitting_points import HittingPoints

_TRIES_FOR_EACH = 200


def sample_paths(
    backend: Backend, points: HittingPoints, label: str, ending: str | None, count: int, limit: int
) -> list[paths.Trajectory]:
    partition, found = backend.milestones.partition, []
    home = Restraint(*partition.face(label), np.inf)
    wanted = None if ending is None else face_code(*partition.face(ending))
    starts, weights = points.snapshots(label), points.weights(label)
    for row in backend.rng.choice(len(weights), _TRIES_FOR_EACH * count, p=weights):
        with backend.recording() as frames:
            legs, _ = backend.run_legs(backend.state_of(starts[int(row)])[None], home, limit)
        if wanted is None or end_faces(legs, home.face)[0] == wanted:
            found.append(paths.Trajectory(frames[0]))
            if len(found) == count:
                return found
    raise MilestoningError(
        f"only {len(found)} of {_TRIES_FOR_EACH * count} paths from {label} ended on {ending}"
    )
