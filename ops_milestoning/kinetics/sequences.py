"""Long trajectories, given piece by piece as arrivals on milestones, counted into visits."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .labels import parse_label
from .visits import Visits
from .weights import face_code

# What part of a trajectory a visit belongs to.
_ELSEWHERE, _PASSAGE, _OPENS_PASSAGE = range(3)
_WALKER, _CYCLE, _PART, _PREVIOUS, _CURRENT, _NEXT = range(6)
_MERGE_ABOVE = 400_000


def codes_of(labels: Sequence[str]) -> np.ndarray:
    return np.array([face_code(*parse_label(label)) for label in labels], np.int64)


@dataclass
class _Tail:
    """The visit that a trajectory is in when a piece ends."""

    walker: int
    cycle: int = 0
    previous: int = 0
    current: int | None = None
    since: float = 0.0
    until: float = 0.0
    in_passage: bool = False
    opens: bool = False
    origin: int = 0


def _with_tails(
    keys: np.ndarray, sums: np.ndarray, tails: Sequence[tuple[_Tail, int, int | None, int | None]]
) -> tuple[np.ndarray, np.ndarray]:
    """One more visit for each tail, given with its part, its previous and its next milestone."""
    more = [[t.walker, t.cycle, part, before, t.current, after] for t, part, before, after in tails]
    times = np.reshape([[1, tail.until - tail.since] for tail, *_ in tails], (-1, 2))
    return np.vstack([keys, np.array(more, np.int64).reshape(-1, 6)]), np.vstack([sums, times])


class Counted(NamedTuple):
    """``passages`` holds the reactant-to-product part alone."""

    everything: Visits
    passages: Visits
    transitions: int
    unfinished: int
    unfinished_share: float
    unfinished_counted: bool


class SequenceCounter:
    """Keeps sums for each kind of visit in each reactant-product-reactant cycle, and no frames."""

    def __init__(
        self, reactant: Sequence[str], product: Sequence[str], subset: Sequence[str] | None = None
    ) -> None:
        self._ends = (*reactant, *product)
        self._reactant, self._product = codes_of(reactant), codes_of(product)
        self._kept = None if subset is None else codes_of([*subset, *self._ends])
        self._tails: dict[Hashable, _Tail] = {}
        self._keys, self._sums = [np.empty((0, 6), np.int64)], [np.empty((0, 2))]
        self._held, self._limit = 0, _MERGE_ABOVE

    def add(self, trajectory: Hashable, faces: np.ndarray, times: np.ndarray, until: float) -> None:
        """The next piece of a trajectory: its crossings with their times, and the time it ends."""
        tail = self._tails.setdefault(trajectory, _Tail(len(self._tails)))
        tail.until = until
        if self._kept is not None:
            kept = np.isin(faces, self._kept)
            faces, times = faces[kept], times[kept]
        if tail.current is not None:
            faces, times = np.append(tail.current, faces), np.append(tail.since, times)
        is_new = np.diff(faces, prepend=-1) != 0
        faces, times = faces[is_new], times[is_new]
        if not len(faces):
            return
        at_reactant, at_product = np.isin(faces, self._reactant), np.isin(faces, self._product)
        last_end = np.maximum.accumulate(
            np.where(at_reactant | at_product, np.arange(len(faces)), -1)
        )
        in_passage = np.where(last_end >= 0, at_reactant[last_end], tail.in_passage)
        opens = in_passage & ~np.append(tail.in_passage, in_passage[:-1])
        cycle = tail.cycle + np.cumsum(opens)
        if opens.any():
            tail.origin = faces[opens][-1]
        opens[0] |= tail.opens
        previous = np.append(faces[0] if tail.current is None else tail.previous, faces[:-1])
        walker, part = np.full(len(faces), tail.walker), 1 * in_passage + opens
        keys = np.column_stack([walker, cycle, part, previous, faces, np.roll(faces, -1)])
        self._hold(keys[:-1], np.column_stack([np.ones(len(faces) - 1), np.diff(times)]))
        tail.cycle, tail.previous, tail.current = cycle[-1], previous[-1], faces[-1]
        tail.since, tail.in_passage, tail.opens = times[-1], in_passage[-1], opens[-1]

    def _hold(self, keys: np.ndarray, sums: np.ndarray) -> None:
        self._keys.append(keys)
        self._sums.append(sums)
        self._held += len(keys)
        if self._held > self._limit:
            self._merge()

    def _merge(self) -> None:
        keys, sums = np.concatenate(self._keys), np.concatenate(self._sums)
        group = np.zeros(len(keys), np.int64)
        for column in keys.T:
            values = np.unique(column)
            if group.max(initial=0) * float(len(values)) > 2**62:
                group = np.unique(group, return_inverse=True)[1]
            group = group * len(values) + np.searchsorted(values, column)
        _, first, group = np.unique(group, return_index=True, return_inverse=True)
        self._keys = [keys[first]]
        self._sums = [np.column_stack([np.bincount(group, part, len(first)) for part in sums.T])]
        self._held, self._limit = len(first), max(_MERGE_ABOVE, 2 * len(first))

    def _visits(self, keys: np.ndarray, sums: np.ndarray) -> Visits:
        return Visits.from_codes(
            previous=keys[:, _PREVIOUS], milestone=keys[:, _CURRENT], next=keys[:, _NEXT],
            lifetime=sums[:, 1] / sums[:, 0], weight=sums[:, 0], count=sums[:, 0].astype(np.int64),
            stratum=np.zeros(len(keys), np.int64), walker=keys[:, _WALKER], sample=keys[:, _CYCLE],
        ).including(self._ends)  # fmt: skip

    def finish(self) -> Counted:
        """Unfinished passages are left out if that cannot matter; otherwise their time counts.

        Counted in, each leads back to its start, so the MFPT is all the time over all transitions.
        """
        self._merge()
        keys, sums = self._keys[0], self._sums[0]
        tails = [tail for tail in self._tails.values() if tail.current is not None]
        cut = [(t, 0, t.previous, t.current) for t in tails if t.until > t.since]
        everything = self._visits(*_with_tails(keys, sums, cut))
        ending = [(t, _PASSAGE, t.current, t.origin) for t in tails if t.in_passage]
        outbound = keys[:, _PART] != _ELSEWHERE
        keys, sums = _with_tails(keys[outbound], sums[outbound], ending)
        open_cycles = np.full(len(self._tails), -1)
        for tail, *_ in ending:
            open_cycles[tail.walker] = tail.cycle
        is_open = keys[:, _CYCLE] == open_cycles[keys[:, _WALKER]]
        transitions = int(sums[np.isin(keys[:, _NEXT], self._product), 0].sum())
        share = float(sums[is_open, 1].sum() / max(sums[:, 1].sum(), 1e-300))
        counted = share * np.sqrt(transitions) > 0.5
        used = ~is_open | counted
        passages = self._visits(keys[used], sums[used])
        # Time that leads back to the start must not be passed over by beginning elsewhere.
        if not (counted and len(self._reactant) == 1):
            opening = (keys[:, _PART] == _OPENS_PASSAGE) & ~is_open
            passages = replace(passages, injected=opening[used])
        unfinished = len(np.unique(keys[is_open & (sums[:, 1] > 0), _WALKER]))
        return Counted(everything, passages, transitions, unfinished, share, bool(counted))
