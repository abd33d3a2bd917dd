"""Legs for back ends that move one state at a time."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..geometry.cells import locate
from ..hints import Snapshot
from ..kinetics.labels import label_of
from ..kinetics.legs import FRAMES, LIVE_COLUMNS, OUTCOME, RESIDENCE, UNFINISHED, Restraint
from .backend import Backend, Walk, not_finite
from .leg import ARRIVAL_COLUMNS, FRAME, WALKER, bias, note_arrivals, note_change, open_leg


class Stay(NamedTuple):
    """A run of frames in one cell, up to and including the frame that left it."""

    frames: int
    residence: float
    before: np.ndarray
    after: np.ndarray


class SteppingBackend(Backend):
    """A subclass loads a state and makes frames; this class makes legs of them."""

    _recorded: list[list[Snapshot]] | None = None

    @contextmanager
    def recording(self) -> Iterator[list[list[Snapshot]]]:
        self._recorded = []
        try:
            yield self._recorded
        finally:
            self._recorded = None

    @abstractmethod
    def current_snapshot(self) -> Snapshot: ...

    @abstractmethod
    def load(self, state: np.ndarray) -> np.ndarray:
        """Put the dynamics in this state, and return its CV values."""

    @abstractmethod
    def step(self, frames: int = 1) -> np.ndarray:
        """Advance, and return the CV values of the last frame."""

    @abstractmethod
    def unload(self) -> np.ndarray:
        """End the stretch begun by `load`, and return its last state."""

    def stay(self, home: Restraint, cell: int, values: np.ndarray, limit: int) -> Stay:
        residence, frames, before = 0.0, 0, values
        while frames < limit:
            residence += bias(self.cells, home, values)
            before, values = values, self.step()
            frames += 1
            if self._recorded is not None:
                self._recorded[-1].append(self.current_snapshot())
            if not np.isfinite(values).all() or locate(self.cells, values) != cell:
                break
        return Stay(frames, residence, before, values)

    def _checked_stay(self, home: Restraint, cell: int, values: np.ndarray, limit: int) -> Stay:
        stay = self.stay(home, cell, values, limit)
        if not np.isfinite(stay.after).all():
            raise not_finite(f"on a trajectory from milestone {label_of(home.face)}")
        return stay

    def _begin(self, state: np.ndarray) -> np.ndarray:
        values = self.load(state)
        if self._recorded is not None:
            self._recorded.append([self.current_snapshot()])
        return values

    def run_legs(
        self, states: np.ndarray, home: Restraint, max_frames: int, until_recrossing: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        legs, ends = np.zeros((len(states), LIVE_COLUMNS)), states.copy()
        for index, leg in enumerate(legs):
            values = self._begin(states[index])
            cell = open_leg(self.cells, home, leg, values)
            while leg[OUTCOME] == UNFINISHED and leg[FRAMES] < max_frames:
                stay = self._checked_stay(home, cell, values, int(max_frames - leg[FRAMES]))
                leg[FRAMES] += stay.frames
                leg[RESIDENCE] += stay.residence
                values, last = stay.after, locate(self.cells, stay.after)
                if last != cell:
                    note_change(
                        self.cells, home, leg, cell, last, stay.before, values, until_recrossing
                    )
                cell = last
            ends[index] = self.unload()
        return legs, ends

    def walk(self, states: np.ndarray, homes: np.ndarray, goals: np.ndarray, frames: int) -> Walk:
        states, homes, clocks = states.copy(), homes.copy(), np.zeros(len(states), np.int64)
        arrivals = [np.empty((0, ARRIVAL_COLUMNS), np.int64)]
        scratch = np.zeros((self.cells.n_cells + 1, ARRIVAL_COLUMNS), np.int64)
        for walker, home in enumerate(homes):
            values, done = self._begin(states[walker]), False
            while clocks[walker] < frames and not done:
                cell = locate(self.cells, values)
                restraint = Restraint(int(home[0]), int(home[1]), np.inf)
                stay = self._checked_stay(restraint, cell, values, int(frames - clocks[walker]))
                clocks[walker] += stay.frames
                values, last = stay.after, locate(self.cells, stay.after)
                count, done = note_arrivals(
                    self.cells, home, goals[walker], cell, last, stay.before, values, scratch
                )
                scratch[:, WALKER], scratch[:, FRAME] = walker, clocks[walker]
                arrivals.append(scratch[:count].copy())
            states[walker] = self.unload()
        return Walk(states, homes, clocks, np.concatenate(arrivals))
