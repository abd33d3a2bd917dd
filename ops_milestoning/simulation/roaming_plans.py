"""Plans for roaming walkers: flatten the bias, freeze it, and roam on under it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..geometry.sides import PRODUCT, far_ends
from ..kinetics.labels import parse_label
from ..starts.bias import flat_bias, next_heights, walled_cells
from ..study.records import CARRIED, STUDY, Roam
from .planning import Planner, Stage, spans, stage_of
from .sizes import FRAME_ROOM, state_bytes

_GROWTH = 1.25
# Shares of the walkers that must have been to both ends: to freeze a flat bias, or any at all.
_MOST, _SOME = 0.6, 0.2
# Bytes that one task holds in memory, and that one stage stores if that is enough.
_IN_MEMORY, _STORED = 1.6e8, 2e8
_MOST_FRAMES, _KEPT_FOR_A_MILESTONE = 20_000, 100


def _latest(batches: Sequence[Roam]) -> list[Roam]:
    return list({batch.walker: batch for batch in batches}.values())


def _first_tasks(planner: Planner, cost: float) -> list[Roam]:
    roamer, header = planner.roamer, planner.archive.header
    assert roamer is not None
    reactant, product = planner.ends
    ends = far_ends(np.array(header.sides), planner.ends)
    if header.has_many_ends:
        states = [list(map(parse_label, labels)) for _, labels in header.states]
        ends = far_ends(np.array(header.owners), states)
    is_walled = header.absorbing and PRODUCT in header.sides
    walled = walled_cells(ends.tolist(), is_walled)
    heights = flat_bias(planner.backend.milestones.partition, reactant + product, walled).heights
    return [
        Roam(
            key="", face=reactant[0], walker=first, size=stop - first, index=-1, frames=0,
            heights=tuple(heights.tolist()), ends=tuple(ends.tolist()), is_walled=is_walled,
            is_lean=planner.backend.is_large,
        )
        for first, stop in spans(roamer.count(cost), roamer.group)
    ]  # fmt: skip


def _after(last: Roam, frames: int) -> Roam:
    source, array = (last.key, "roamers") if last.key else (STUDY, CARRIED)
    return replace(
        last, key=f"roam/{last.walker:04}/{last.index + 1:06}", index=last.index + 1, frames=frames,
        source=source, arrays=(array,), cost=0, start_cost=0, seen=(), crossings=0, entries=(),
    )  # fmt: skip


def _longest(planner: Planner) -> int:
    """The frames of one task."""
    assert planner.roamer is not None
    fitting = _IN_MEMORY / (state_bytes(planner.archive) * planner.roamer.group)
    return int(np.clip(fitting, 10, _MOST_FRAMES))


def roam_on(
    planner: Planner, cost: float, points: int = 0, latest: Sequence[Roam] = ()
) -> Stage | None:
    """Spend about ``cost`` under the frozen bias, and store enough for ``points`` start points."""
    roamer, latest = planner.roamer, latest or _latest(planner.archive.of_kind(Roam))
    assert roamer is not None
    walkers, size = sum(last.size for last in latest), state_bytes(planner.archive)
    frames, faces = int(cost / (walkers * roamer.frame_cost)), len(planner.backbone)
    if frames < 1:
        return None
    keep = max(frames * walkers / roamer.thinning, _KEPT_FOR_A_MILESTONE * faces, 2 * points)
    room = FRAME_ROOM / size * (4 if latest[0].is_lean else 1)
    keep = min(keep, frames * walkers / 2, max(_STORED / size, 50 * faces, min(points, room)))
    tasks = []
    for start, stop in spans(frames, _longest(planner)):
        share = (stop - start) / (frames * walkers)
        latest = [
            replace(
                _after(last, stop - start), is_frozen=True, keep=math.ceil(keep * share * last.size)
            )
            for last in latest
        ]
        tasks += latest
    return stage_of("roaming", tasks)


def plan_roaming(planner: Planner, patience: float, least: float, points: int = 0) -> Stage | None:
    """Flatten for at most about ``patience``, and then roam for at least ``least``.

    Walkers that have not travelled by then are left, and restrained ones take their place.
    """
    if (roamer := planner.roamer) is None:
        return None
    batches = planner.archive.of_kind(Roam)
    if frozen := sum(batch.cost for batch in batches if batch.is_frozen):
        return roam_on(planner, least - frozen, points) if frozen < 0.8 * least else None
    latest, spent = _latest(batches) or _first_tasks(planner, least), sum(b.cost for b in batches)
    stage, walkers = latest[0].index + 1, sum(last.size for last in latest)
    frames = min(int(roamer.first_frames * _GROWTH ** min(stage, 50)), _longest(planner))
    is_late = spent + 0.5 * frames * walkers * roamer.frame_cost > patience
    if batches:
        heights, is_flat = next_heights(batches)
        latest = [replace(last, heights=tuple(heights.tolist())) for last in latest]
        travelled = sum(last.travelled for last in latest) / walkers
        # The heights serve the whole run, so a long one takes more care over them.
        is_ready = is_flat and travelled >= _MOST and stage > 2 and spent > least / 2
        if is_ready or (is_late and travelled >= _SOME):
            return roam_on(planner, max(least, min(spent, patience - spent)), points, latest)
    return None if is_late else stage_of("flattening the bias", [_after(t, frames) for t in latest])
