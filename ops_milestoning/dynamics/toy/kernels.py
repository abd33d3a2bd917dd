"""Legs and long trajectories on the lanes. Each leg has its own random stream."""

import numpy as np

from ...compiling import compiled, inlined
from ...geometry.cells import Cells
from ...kinetics.legs import FRAMES, OUTCOME, RESIDENCE, UNFINISHED, Restraint
from ..leg import FRAME, WALKER, note_arrivals, note_change, open_leg
from ..vector_math import prefer_wide_vectors
from .lanes import (
    LANES,
    Lanes,
    advance,
    is_finite,
    load,
    look_up,
    park,
    refresh_forces,
    retire,
    save,
)
from .model import ToyModel


@inlined
def _next_deadline(lanes: Lanes, active: int, clock: int, frames: int) -> int:
    deadline = clock + frames
    for lane in range(active):
        deadline = min(deadline, lanes.started[lane] + frames)
    return deadline


@compiled
def run_legs(
    model: ToyModel,
    cells: Cells,
    reach: np.ndarray,
    lanes: Lanes,
    home: Restraint,
    states: np.ndarray,
    streams: np.ndarray,
    legs: np.ndarray,
    max_frames: int,
    until_recrossing: bool,
) -> bool:
    """Fill ``legs`` and replace ``states`` by the last ones. False if a value was not finite."""
    prefer_wide_vectors()
    active = waiting = clock = deadline = np.int64(0)
    while True:
        loaded = False
        while active < LANES and waiting < len(states):
            load(model, lanes, active, states[waiting], streams[waiting])
            look_up(model, cells, reach, lanes, active)
            lanes.cell[active] = open_leg(cells, home, legs[waiting], lanes.after)
            if legs[waiting, OUTCOME] == UNFINISHED:
                lanes.job[active], lanes.started[active] = waiting, clock
                active, loaded = active + 1, True
            else:
                park(model, lanes, active)
            waiting += 1
        if active == 0:
            return True
        if loaded:
            refresh_forces(model, lanes)
        if clock == deadline:
            deadline = _next_deadline(lanes, active, clock, max_frames)
        clock += advance(model, cells, home, lanes, active, deadline - clock)
        for lane in range(active - 1, -1, -1):
            if not lanes.has_left[lane] and clock < deadline:
                continue
            if not is_finite(model, lanes, lane):
                return False
            leg, cell = legs[lanes.job[lane]], lanes.cell[lane]
            leg[FRAMES], leg[RESIDENCE] = clock - lanes.started[lane], lanes.residence[lane]
            last = lanes.cell[lane] = look_up(model, cells, reach, lanes, lane)
            if last != cell:
                note_change(
                    cells, home, leg, cell, last, lanes.before, lanes.after, until_recrossing
                )
            if leg[OUTCOME] != UNFINISHED or leg[FRAMES] >= max_frames:
                save(model, lanes, lane, states[lanes.job[lane]])
                active -= 1
                retire(model, lanes, lane, active)


@compiled
def walk(
    model: ToyModel,
    cells: Cells,
    reach: np.ndarray,
    lanes: Lanes,
    free: Restraint,
    states: np.ndarray,
    streams: np.ndarray,
    homes: np.ndarray,
    goals: np.ndarray,
    clocks: np.ndarray,
    arrivals: np.ndarray,
    frames: int,
) -> tuple[int, bool]:
    """Walk the states in place, stopping early when ``arrivals`` is nearly full.

    Returns the number of arrivals, and whether all values stayed finite.
    """
    prefer_wide_vectors()
    active = waiting = count = clock = deadline = np.int64(0)
    is_full = False
    while not is_full:
        loaded = False
        while active < LANES and waiting < len(states):
            load(model, lanes, active, states[waiting], streams[waiting])
            lanes.cell[active] = look_up(model, cells, reach, lanes, active)
            lanes.job[active], lanes.started[active] = waiting, clock
            active, waiting, loaded = active + 1, waiting + 1, True
        if active == 0:
            break
        if loaded:
            refresh_forces(model, lanes)
        if clock == deadline:
            deadline = _next_deadline(lanes, active, clock, frames)
        clock += advance(model, cells, free, lanes, active, deadline - clock)
        is_full = count + 2 * LANES * cells.n_cells > len(arrivals)
        for lane in range(active - 1, -1, -1):
            made = clock - lanes.started[lane]
            stop = is_full or made == frames
            if not lanes.has_left[lane] and not stop:
                continue
            if not is_finite(model, lanes, lane):
                return count, False
            job, cell = lanes.job[lane], lanes.cell[lane]
            last = lanes.cell[lane] = look_up(model, cells, reach, lanes, lane)
            done = False
            if last != cell:
                new, done = note_arrivals(
                    cells, homes[job], goals[job], cell, last, lanes.before, lanes.after,
                    arrivals[count:],
                )  # fmt: skip
                for row in range(count, count + new):
                    arrivals[row, WALKER], arrivals[row, FRAME] = job, made
                count += new
            if done or stop:
                save(model, lanes, lane, states[job])
                clocks[job] = made
                active -= 1
                retire(model, lanes, lane, active)
    return count, True
