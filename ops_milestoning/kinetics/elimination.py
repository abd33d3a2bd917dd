"""Solving with ``I - K`` without ever subtracting (Grassmann, Taksar and Heyman, 1985).

``I - K`` is ill-conditioned exactly when the event is rare. Here a pivot is the sum of what
leaves a state, so an MFPT of 1e30 lifetimes keeps its digits. Sparse states are eliminated
in rounds, the dense rest by blocks. The last axis of every array runs over replicates.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..errors import MilestoningError

MAX_DENSE = 4000
_SMALL = 8


def summing(rows: np.ndarray, size: int) -> sparse.csr_array:
    """The matrix that adds item ``i`` into row ``rows[i]``."""
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (size, len(rows)))


def graph(source: np.ndarray, target: np.ndarray, size: int) -> sparse.csr_array:
    ends = source.astype(np.int32), target.astype(np.int32)  # as scipy's graph routines need
    return sparse.csr_array((np.ones(len(source)), ends), (size, size))


class _Round(NamedTuple):
    """Eliminates states that do not touch one another. Fields index the round's entries."""

    gone: np.ndarray
    source: np.ndarray
    target: np.ndarray
    inward: np.ndarray
    outward: np.ndarray
    carried: np.ndarray
    pairs: tuple[np.ndarray, np.ndarray]
    merge: sparse.csr_array
    by_source_in: sparse.csr_array
    by_target_in: sparse.csr_array
    by_source_out: sparse.csr_array
    by_target_out: sparse.csr_array


def _cheap_independent_states(
    source: np.ndarray, target: np.ndarray, alive: np.ndarray
) -> np.ndarray:
    size = len(alive)
    fill = np.bincount(source, minlength=size) * np.bincount(target, minlength=size)
    touch = graph(source, target, size)
    touch = (touch + touch.T).tocsr()
    free = alive & (fill <= max(np.median(fill[alive]), 4))
    gone = np.zeros(size, bool)
    for state in np.flatnonzero(free)[np.argsort(fill[free], kind="stable")]:
        if free[state]:
            gone[state] = True
            free[touch.indices[touch.indptr[state] : touch.indptr[state + 1]]] = False
    return gone


def _plan_round(
    source: np.ndarray, target: np.ndarray, gone: np.ndarray
) -> tuple[_Round, np.ndarray, np.ndarray]:
    size = len(gone)
    inward, outward = np.flatnonzero(gone[target]), np.flatnonzero(gone[source])
    carried = np.flatnonzero(~gone[source] & ~gone[target])
    by_target_in, by_source_out = summing(target[inward], size), summing(source[outward], size)
    first, second = (by_target_in.T @ by_source_out).nonzero()
    loops = source[inward[first]] == target[outward[second]]
    first, second = first[~loops], second[~loops]
    new_source = np.concatenate([source[carried], source[inward[first]]])
    new_target = np.concatenate([target[carried], target[outward[second]]])
    codes, entry = np.unique(new_source * size + new_target, return_inverse=True)
    step = _Round(
        gone, source, target, inward, outward, carried, (first, second), summing(entry, len(codes)),
        summing(source[inward], size), by_target_in, by_source_out, summing(target[outward], size),
    )  # fmt: skip
    return step, codes // size, codes % size


def _dense_inverse(moves: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """Expected visits, for ``moves[replicate, from, to]`` and ``exits[replicate, from, 1]``."""
    half = moves.shape[1] // 2
    if half == 0:
        return 1 / exits if moves.shape[1] else moves
    across, back = moves[:, :half, half:], moves[:, half:, :half]
    first = _dense_inverse(moves[:, :half, :half], exits[:, :half] + across.sum(2, keepdims=True))
    leaving, entering = first @ across, back @ first
    second = _dense_inverse(
        moves[:, half:, half:] + back @ leaving, exits[:, half:] + entering @ exits[:, :half]
    )
    upper, lower = leaving @ second, second @ entering
    whole = np.empty(moves.shape, upper.dtype)
    whole[:, :half, :half], whole[:, :half, half:] = first + upper @ entering, upper
    whole[:, half:, :half], whole[:, half:, half:] = lower, second
    return whole


class EliminationOrder:
    """The part of the work that depends only on which transitions exist.

    A transition that stays put, or leads to a state that is neither ``transient`` nor
    ``absorbing``, counts as a return to its own source.
    """

    def __init__(
        self, source: np.ndarray, target: np.ndarray, transient: np.ndarray, absorbing: np.ndarray
    ) -> None:
        self.transient = transient
        self.exiting = np.flatnonzero(transient[source] & absorbing[target])
        self.exit_sum = summing(source[self.exiting], len(transient))
        self.internal = np.flatnonzero(transient[source] & transient[target] & (source != target))
        source, target = (ends[self.internal].astype(np.int64) for ends in (source, target))
        alive, self.rounds, self.size = transient.copy(), [], len(source)
        while alive.sum() > _SMALL and len(source) < min(0.08 * alive.sum() ** 2, 1e6):
            gone = _cheap_independent_states(source, target, alive)
            step, source, target = _plan_round(source, target, gone)
            self.rounds.append(step)
            self.size += len(step.pairs[0]) + len(alive)
            alive &= ~gone
        self.core = np.flatnonzero(alive)
        if len(self.core) > MAX_DENSE:
            raise MilestoningError(
                f"the network is too tangled: {len(self.core)} states are all linked to each "
                f"other, and the limit is {MAX_DENSE}. Use fewer milestones"
            )
        self.core_entries = np.searchsorted(self.core, source), np.searchsorted(self.core, target)
        self.size += 4 * len(self.core) ** 2


class Factors:
    """``(I - Q)^-1`` for many replicates of one network."""

    def __init__(
        self, order: EliminationOrder, probability: np.ndarray, decay: np.ndarray | float = 0.0
    ) -> None:
        self._order, self._parts = order, []
        values = probability[order.internal]
        exits = order.exit_sum @ probability[order.exiting] + decay
        for step in order.rounds:
            pivot = np.where(
                step.gone[:, None], exits + step.by_source_out @ values[step.outward], 1
            )
            entering = values[step.inward] / pivot[step.target[step.inward]]
            leaving = values[step.outward]
            self._parts.append((step, pivot, entering, leaving))
            exits = exits + step.by_source_in @ (entering * exits[step.target[step.inward]])
            detours = entering[step.pairs[0]] * leaving[step.pairs[1]]
            values = step.merge @ np.concatenate([values[step.carried], detours])
        moves = np.zeros((values.shape[1], len(order.core), len(order.core)), values.dtype)
        moves[:, order.core_entries[0], order.core_entries[1]] = values.T
        self._inverse = _dense_inverse(moves, exits[order.core].T[:, :, None])

    def _solve_core(self, inverse: np.ndarray, known: np.ndarray) -> np.ndarray:
        result = np.zeros_like(known)
        result[self._order.core] = (inverse @ known[self._order.core].T[:, :, None])[:, :, 0].T
        return result

    def collect(self, gain: np.ndarray) -> np.ndarray:
        """From each state, the expected sum of ``gain`` over the visits before absorption."""
        gain = np.where(self._order.transient[:, None], gain, 0)
        for step, _, entering, _ in self._parts:
            gain = gain + step.by_source_in @ (entering * gain[step.target[step.inward]])
        result = self._solve_core(self._inverse, gain)
        for step, pivot, _, leaving in reversed(self._parts):
            onward = step.by_source_out @ (leaving * result[step.target[step.outward]])
            result[step.gone] = ((gain + onward) / pivot)[step.gone]
        return result

    def visits(self, start: np.ndarray) -> np.ndarray:
        """The expected visits to each state before absorption, from the flux ``start``."""
        start = np.where(self._order.transient[:, None], start, 0)
        for step, pivot, _, leaving in self._parts:
            start = start + step.by_target_out @ (
                leaving * (start / pivot)[step.source[step.outward]]
            )
        result = self._solve_core(self._inverse.transpose(0, 2, 1), start)
        for step, pivot, entering, _ in reversed(self._parts):
            arriving = step.by_target_in @ (entering * result[step.source[step.inward]])
            result[step.gone] = (start / pivot + arriving)[step.gone]
        return result
