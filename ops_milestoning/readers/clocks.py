"""From a series' clock to its trajectories: restarts, gaps, interleaved walkers and units."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ..errors import MilestoningError
from .headers import FRAMES, STEPS, TIME
from .series import Note, Series

# A step is a gap if it is this many times its neighbours. Mishaps make at most this share of steps.
_GAP, _RARE = 2.5, 0.05
_MOST_NAMED = 3


class Trajectory(NamedTuple):
    """Without ``times``, its frames count from 0."""

    values: np.ndarray
    times: np.ndarray | None


class Timed(NamedTuple):
    """Times must be multiplied by ``scale``; ``step`` already is."""

    trajectories: list[Trajectory]
    step: float
    scale: float
    unit: str | None


def _places(series: Series, frames: np.ndarray) -> str:
    more = f" and {len(frames) - _MOST_NAMED} more" * (len(frames) > _MOST_NAMED)
    return ", ".join(series.place(int(frame)) for frame in frames[:_MOST_NAMED]) + more


def _walkers(series: Series, times: np.ndarray) -> int:
    """How many write their rows in turn. A clock with too few digits repeats itself too."""
    count = int(np.argmax(times != times[0]))
    whole = len(times) // count * count
    rounds = times[:whole].reshape(-1, count)
    if count < 2 or len(rounds) < 4 or (rounds != rounds[:, :1]).any():
        return 1
    values = series.values[:100_000]
    own, next_row = (np.abs(values[lag:] - values[:-lag]).mean() for lag in (count, 1))
    return count if own < 0.8 * next_row else 1


def _without_restarts(series: Series, times: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """Where a restart repeats steps the later rows count. A clock that begins anew is a new run."""
    backs = np.flatnonzero(times[1:] <= times[:-1]) + 1
    is_new = (times[backs] <= times[0]) & (times[0] < times[backs - 1])
    if np.count_nonzero(~is_new) > max(_MOST_NAMED, _RARE * len(times)):
        raise MilestoningError(
            f"the clock of {series.name} stands still or goes back on {np.count_nonzero(~is_new)} "
            f"of {len(times)} rows, first on {series.place(rows[backs[~is_new][0]])}. If several "
            "walkers write in turn, give each a file; if the times lack digits, give --clock none "
            "and --timestep"
        )
    runs = []
    for start, stop in itertools.pairwise([0, *backs[is_new], len(times)]):
        own = times[start:stop]
        if len(backs) > is_new.sum():
            is_kept = np.append(own[:-1] < np.minimum.accumulate(own[::-1])[-2::-1], True)
            runs.append(rows[start:stop][is_kept])
        else:
            runs.append(rows[start:stop])
    if (void := len(times) - sum(map(len, runs))) or series.headers > 1 + is_new.sum():
        text = (
            f"{series.name} was restarted: {series.headers - 1} repeated header(s) were passed "
            f"over, and {void} repeated step(s) replaced by the later rows."
        )
        series.notes.append(Note(text))
    if is_new.any():
        text = (
            f"The clock of {series.name} starts again on {_places(series, rows[backs[is_new]])}: "
            "what follows is taken as a separate trajectory."
        )
        series.notes.append(Note(text))
    return runs


def _taken(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return array[rows[0] : rows[-1] + 1] if rows[-1] - rows[0] < len(rows) else array[rows]


def _without_gaps(series: Series, rows: np.ndarray) -> list[Trajectory]:
    """Time without frames is left out, since nothing tells what was crossed in it."""
    assert series.times is not None
    times, values = _taken(series.times, rows), _taken(series.values, rows)
    steps = np.diff(times)
    if len(steps) < 3 or steps.max() < _GAP * steps.min():
        return [Trajectory(values, times)]
    usual = median_filter(steps, 7, mode="mirror")
    gaps = np.flatnonzero(steps > _GAP * usual)
    if len(gaps) > max(_MOST_NAMED, _RARE * len(steps)) or usual.max() >= _GAP * usual.min():
        text = (
            f"The frames of {series.name} are not evenly spaced: {steps.min():g} to "
            f"{steps.max():g} apart. Sparse frames miss crossings."
        )
        series.notes.append(Note(text))
    if not 0 < len(gaps) <= max(_MOST_NAMED, _RARE * len(steps)):
        return [Trajectory(values, times)]
    moves = np.abs(np.diff(values, axis=0))
    jumps = moves[gaps]
    moves[gaps] = 0
    breaks = gaps[(jumps > moves.max(axis=0)).any(axis=1)] + 1
    text = (
        f"The clock of {series.name} has a gap before {_places(series, rows[gaps + 1])}. The "
        f"missing time, {(steps[gaps] - usual[gaps]).sum():g} in all, is left out"
    )
    text += "; where the CVs jump too, a separate trajectory begins." if len(breaks) else "."
    series.notes.append(Note(text))
    steps[gaps] = usual[gaps]
    times = np.append(times[0], times[0] + np.cumsum(steps))
    return list(map(Trajectory, np.split(values, breaks), np.split(times, breaks)))


def _scale(series: Series, step: float, timestep: float) -> tuple[float, str | None]:
    """``timestep`` is the time of a step or a frame, but a clock may count time already."""
    assert series.times is not None
    is_time = series.clock == TIME or (series.clock is None and step % 1 != 0)
    if not is_time:
        return timestep, None
    if np.isclose(step, timestep, rtol=1e-4):
        return 1.0, series.time_unit
    if series.time_unit is not None or not np.isclose(step, 1):
        text = (
            f"The clock of {series.name} counts time already, with frames {step:g} apart. The "
            f"timestep multiplies it, which puts them {step * timestep:g} apart."
        )
        series.notes.append(Note(text, "Leave the timestep out, or give --clock none with it."))
    return timestep, None


def timed(series: Series, timestep: float | None) -> Timed:
    """Adds what it finds to the series' notes."""
    times = series.times
    if times is not None and len(times) > 1 and (times == times[0]).all():
        times = None
        if timestep is None:
            text = f"All frames of {series.name} have the same time, so frames are counted."
            series.notes.append(Note(text, "Give the time of a frame as the timestep."))
    if times is None:
        scale = timestep or 1.0
        return Timed([Trajectory(series.values, None)], scale, scale, None if timestep else FRAMES)
    walkers, found = _walkers(series, times) if len(times) > 1 else 1, []
    if walkers > 1:
        text = f"Each time stands {walkers} times in {series.name}: these are taken as walkers."
        series.notes.append(Note(text))
    for walker in range(walkers):
        rows = np.arange(walker, len(times), walkers, np.uint32)
        for run in _without_restarts(series, times[walker::walkers], rows):
            found += _without_gaps(series, run)
    longest = max(found, key=lambda trajectory: len(trajectory.values)).times
    assert longest is not None
    step = float(np.median(np.diff(longest[:10_000]))) if len(longest) > 1 else 1.0
    unit = series.clock if series.clock in (STEPS, FRAMES) else series.time_unit
    scale, unit = (1.0, unit) if timestep is None else _scale(series, step, timestep)
    return Timed(found, step * scale, scale, unit)
