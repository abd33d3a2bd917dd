"""How many states a study stores, and how large its file is likely to grow."""

import math

from ..study.archive import Archive
from ..study.records import CARRIED, STUDY

# In bytes: the hitting points that no method needs, and the roaming frames of one stage.
_SPARE_HITS, FRAME_ROOM = 1e9, 1.5e9
_TABLE_ROW = 150


def state_bytes(archive: Archive) -> int:
    return archive.array(STUDY, CARRIED).nbytes


def spare_hits(archive: Archive) -> float:
    """On each milestone. Batches that begin after this many samples keep no hitting points."""
    return _SPARE_HITS / (state_bytes(archive) * max(len(archive.header.backbone), 1))


def expected_bytes(archive: Archive, samples: int, batch: int, passes: int, hits: float) -> float:
    """An upper estimate, for ``passes`` of which the first stores ``hits`` on a milestone."""
    state, faces = state_bytes(archive), len(archive.header.backbone)
    kept = min(samples, hits + batch) + (passes - 1) * samples
    walkers = math.ceil(samples / batch) + 3 * math.ceil(min(samples, hits) / batch)
    frames = min(FRAME_ROOM, 2 * faces * max(samples, 50) * state) * archive.header.roams
    return faces * (state * (kept + walkers) + _TABLE_ROW * samples * passes) + frames
