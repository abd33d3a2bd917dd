"""How many states a study holds and stores, and how large its file is likely to grow."""

import math
from pathlib import Path

import numpy as np

from ..storage.reading import journal_of
from ..study.archive import Archive
from ..study.header import STUDY
from ..study.records import CARRIED
from .policy import POLICY

# All sizes are in bytes. The hitting points that no method needs are kept up to this size.
_SPARE_HITS = 1e9
# The roaming frames of one stage: usually, and at most if many start points were asked for.
_USUAL_FRAMES = 2e8
_MOST_FRAMES = 1.5e9
# The frames that one roaming task holds in memory; and the bounds on their number for each walker.
_IN_MEMORY = 1.6e8
_TASK_FRAMES = (10, 20_000)
# One sample's rows in the tables of start points and legs.
_TABLE_ROW = 150
# A frame in single precision and without velocities is this many times smaller than a state.
_LEAN_FACTOR = 4


def state_bytes(archive: Archive) -> int:
    """The size of one state of this study's system."""
    return archive.array(STUDY, CARRIED).nbytes


def bytes_on_disk(path: Path) -> int:
    """The size of a study's file, together with its journal."""
    return sum(part.stat().st_size for part in (path, journal_of(path)) if part.exists())


def spare_hits(archive: Archive) -> float:
    """The samples on a milestone after which new batches keep no hitting points."""
    return _SPARE_HITS / (state_bytes(archive) * max(len(archive.header.backbone), 1))


def frames_in_a_task(archive: Archive, walkers: int) -> int:
    """The most frames that each walker makes in one roaming task."""
    return int(np.clip(_IN_MEMORY / (state_bytes(archive) * walkers), *_TASK_FRAMES))


def frames_to_store(
    archive: Archive, frames: int, thinning: int, milestones: int, samples: int, is_lean: bool
) -> float:
    """How many of a stage's roaming frames to store, for ``samples`` on each milestone."""
    size = state_bytes(archive)
    points = milestones * samples
    fewest = milestones * POLICY.frames_per_milestone
    wanted = max(frames / thinning, fewest, 2 * points)
    most = _MOST_FRAMES / (size / _LEAN_FACTOR if is_lean else size)
    room = max(_USUAL_FRAMES / size, fewest / 2, min(points, most))
    return min(wanted, room, frames / 2)


def expected_bytes(archive: Archive, samples: int, batch: int, passes: int, hits: float) -> float:
    """An upper estimate, for ``passes`` of which the first stores ``hits`` on a milestone."""
    state = state_bytes(archive)
    milestones = len(archive.header.backbone)
    kept_hits = min(samples, hits + batch) + (passes - 1) * samples
    # Each batch also stores its walker, and one that keeps hits a few ends of backward legs.
    other_states = math.ceil(samples / batch) + 3 * math.ceil(min(samples, hits) / batch)
    size = milestones * (state * (kept_hits + other_states) + _TABLE_ROW * samples * passes)
    if archive.header.roams:
        frames = milestones * max(2 * samples, POLICY.frames_per_milestone)
        size += min(_MOST_FRAMES, frames * state)
    return size
