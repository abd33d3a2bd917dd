"""Legs, long trajectories and single evaluations on the lanes. A free lane takes the next state."""

import math

import numpy as np

from ...compiling import compiled
from ...geometry.cells import Cells, locate
from ...kinetics.legs import FRAMES, OUTCOME, RESIDENCE, UNFINISHED, Restraint
from ..leg import FRAME, WALKER, bias, note_arrivals, note_change, open_leg
from .forces import fill_forces
from .lanes import Lanes, constrain, load, read_values, recentre, save, step
from .model import Molecule
from .wide import LANES, add, get, put

_RECENTRE_EVERY = 1024


@compiled
def load_from(lanes: Lanes, states: np.ndarray, first: int) -> int:
    """Fill every lane, the spare ones with a copy; returns how many hold a state of their own."""
    count = min(LANES, len(states) - first)
    for lane in range(LANES):
        load(lanes, lane, states[first + min(lane, count - 1)])
    return count


@compiled
def evaluate(
    model: Molecule,
    lanes: Lanes,
    states: np.ndarray,
    values: np.ndarray,
    forces: np.ndarray,
    constrains: bool,
) -> None:
    """The CVs, and the forces if there is room for them; first, if asked, the constraints."""
    for first in range(0, len(states), LANES):
        count = load_from(lanes, states, first)
        if constrains:
            for atom in range(len(lanes.x)):
                put(lanes.move, atom, 0)
            constrain(model, lanes.x, lanes.move, False)
            for atom in range(len(lanes.x)):
                add(lanes.x, atom, get(lanes.move, atom))
            constrain(model, lanes.x, lanes.v, True)
        read_values(model, lanes)
        if len(forces):
            fill_forces(model, lanes.x, lanes.f, lanes.scratch)
        for lane in range(count):
            if constrains:
                save(lanes, lane, states[first + lane])
            for k in range(values.shape[1]):
                values[first + lane, k] = lanes.after[lane, k]
            for index in range(forces.shape[1] if len(forces) else 0):
                forces[first + lane, index] = lanes.f[index // 3, index % 3, lane]


@compiled
def _next_frame(model: Molecule, lanes: Lanes, clock: int) -> bool:
    """False if a CV of a lane in use is not finite."""
    if clock % _RECENTRE_EVERY == _RECENTRE_EVERY - 1:
        recentre(lanes)
    for _ in range(model.steps_per_frame):
        step(model, lanes, model.friction, False)
    read_values(model, lanes)
    for lane in range(LANES):
        for k in range(len(lanes.values)):
            if lanes.job[lane] >= 0 and not math.isfinite(lanes.after[lane, k]):
                return False
    return True


@compiled
def _take(model: Molecule, lanes: Lanes, lane: int, states: np.ndarray, job: int) -> None:
    load(lanes, lane, states[job])
    lanes.job[lane] = job
    read_values(model, lanes)


@compiled
def run_legs(
    model: Molecule,
    cells: Cells,
    lanes: Lanes,
    home: Restraint,
    states: np.ndarray,
    legs: np.ndarray,
    max_frames: int,
    until_recrossing: bool,
) -> bool:
    """Fill ``legs`` and replace ``states`` by the last ones. False if the dynamics blew up."""
    waiting = active = clock = np.int64(0)
    load_from(lanes, states, waiting)
    while True:
        for lane in range(LANES):
            while lanes.job[lane] < 0 and waiting < len(states):
                _take(model, lanes, lane, states, waiting)
                lanes.cell[lane] = open_leg(cells, home, legs[waiting], lanes.after[lane])
                if legs[waiting, OUTCOME] == UNFINISHED:
                    active += 1
                else:
                    lanes.job[lane] = -1
                waiting += 1
        if active == 0:
            return True
        if not _next_frame(model, lanes, clock):
            return False
        clock += 1
        for lane in range(LANES):
            job = lanes.job[lane]
            if job < 0:
                continue
            leg, cell = legs[job], lanes.cell[lane]
            before, after = lanes.before[lane], lanes.after[lane]
            leg[FRAMES] += 1
            leg[RESIDENCE] += bias(cells, home, before)
            last = lanes.cell[lane] = locate(cells, after)
            if last != cell:
                note_change(cells, home, leg, cell, last, before, after, until_recrossing)
            if leg[OUTCOME] != UNFINISHED or leg[FRAMES] >= max_frames:
                if not save(lanes, lane, states[job]):
                    return False
                lanes.job[lane], active = -1, active - 1


@compiled
def walk(
    model: Molecule,
    cells: Cells,
    lanes: Lanes,
    states: np.ndarray,
    homes: np.ndarray,
    goals: np.ndarray,
    clocks: np.ndarray,
    arrivals: np.ndarray,
    frames: int,
) -> tuple[int, bool]:
    """As the toy kernel of this name."""
    waiting = active = count = clock = np.int64(0)
    load_from(lanes, states, waiting)
    is_full = False
    while not is_full:
        for lane in range(LANES):
            if lanes.job[lane] < 0 and waiting < len(states):
                _take(model, lanes, lane, states, waiting)
                lanes.cell[lane] = locate(cells, lanes.after[lane])
                waiting, active = waiting + 1, active + 1
        if active == 0:
            break
        if not _next_frame(model, lanes, clock):
            return count, False
        clock, is_full = clock + 1, count + 2 * LANES * cells.n_cells > len(arrivals)
        for lane in range(LANES):
            job = lanes.job[lane]
            if job < 0:
                continue
            cell, before, after = lanes.cell[lane], lanes.before[lane], lanes.after[lane]
            done = False
            last = lanes.cell[lane] = locate(cells, after)
            clocks[job] += 1
            if last != cell:
                new, done = note_arrivals(
                    cells, homes[job], goals[job], cell, last, before, after, arrivals[count:]
                )
                for row in range(count, count + new):
                    arrivals[row, WALKER], arrivals[row, FRAME] = job, clocks[job]
                count += new
            if done or is_full or clocks[job] == frames:
                if not save(lanes, lane, states[job]):
                    return count, False
                lanes.job[lane], active = -1, active - 1
    return count, True
