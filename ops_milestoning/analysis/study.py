"""The shots of one study, from one or more files, as visits."""

import hashlib
import itertools
import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import MilestoningError
from ..kinetics.convergence import first_to_pool
from ..kinetics.labels import Face, label_of
from ..kinetics.legs import FRAMES, OUTCOME, SAMPLE, SKIPS, UNFINISHED, Shots
from ..kinetics.model import Model
from ..kinetics.weights import WEIGHINGS, Weigher, end_faces, face_code
from ..storage.records import Archive, Meta, differences
from .traced import Traced, balanced, came_as, join_traced, traced_from

# Columns of a restart's table of parents.
PREVIOUS_FACE, ANCESTOR_STRATUM, ANCESTOR_SAMPLE = range(3)


class Batch(NamedTuple):
    archive: Archive
    key: str
    meta: Meta

    @property
    def face(self) -> Face:
        return tuple(self.meta["face"])

    def array(self, name: str) -> np.ndarray:
        return self.archive.array(self.key, name)


def summaries_of(archive: Archive) -> list[Meta]:
    """One for the first pass, and one for each iteration."""
    return [plan["summary"] for _, plan in archive.of_kind("plan") if "summary" in plan]


def history_of(summaries: Sequence[Meta]) -> list[list[float | None]]:
    """The MFPTs, and their relative errors."""
    return [[summary[name] for summary in summaries] for name in ("mfpt", "relative_error")]


def _check_mergeable(archives: Sequence[Archive]) -> None:
    for first, second in itertools.combinations(archives, 2):
        if changed := differences(first.header["study"], second.header["study"]):
            raise MilestoningError(
                f"{first.name} and {second.name} hold different studies; they differ in: {changed}"
            )
        marks = [
            set(a.header.get("fingerprints") or [a.header["run"]["seed"]]) for a in (first, second)
        ]
        if marks[0] & marks[1]:
            raise MilestoningError(
                f"{first.name} and {second.name} hold the same samples (the same seed, or a "
                "copy): leave one out"
            )


class Study:
    """Files of different studies, and the same samples twice, are refused by name."""

    def __init__(self, archives: Sequence[Archive]) -> None:
        _check_mergeable(archives)
        self.archives, self.description = list(archives), archives[0].header["study"]
        self.method, self.frame_time = self.description["method"], self.description["frame time"]
        self.reactant = tuple(self.description["reactant"])
        self.product = tuple(self.description["product"])
        self.batches = [
            Batch(archive, key, meta)
            for archive in archives
            for kind in ("umbrella", "shots", "restart", "walk")
            for key, meta in archive.of_kind(kind)
        ]
        self.tallies: dict[str, Counter[str]] = defaultdict(Counter)
        self._tallied: set[int] = set()

    @property
    def force_evaluations(self) -> int:
        return sum(archive.force_evaluations for archive in self.archives)

    def costs(self) -> dict[str, Counter[str]]:
        """For each milestone, all its force evaluations and those spent on start points."""
        found: dict[str, Counter[str]] = defaultdict(Counter)
        for archive in self.archives:
            for meta in archive.metas.values():
                if "cost" in meta:
                    spent = {"all": meta["cost"], "starts": meta.get("start_cost", 0)}
                    found[label_of(meta["face"])].update(spent)
        return found

    def flipped_isomers(self) -> dict[str, dict[str, float]]:
        """For each part of a molecule that flipped, its share of each milestone's trajectories."""
        totals, found = Counter[Face](), defaultdict[str, dict[str, float]](dict)
        for batch in self.batches:
            totals[batch.face] += batch.meta.get("usable", 0)
        for batch in self.batches:
            label, size = label_of(batch.face), batch.meta.get("usable", 0)
            for name, share in batch.meta.get("flipped", {}).items() if size else ():
                found[name][label] = found[name].get(label, 0) + share * size / totals[batch.face]
        return found

    def _tally(self, number: int, legs: np.ndarray) -> None:
        if number not in self._tallied:
            self._tallied.add(number)
            batch = self.batches[number]
            self.tallies[label_of(batch.face)].update(
                legs=len(legs),
                unfinished=int((legs[:, OUTCOME] == UNFINISHED).sum()),
                skipped=int((legs[:, SKIPS] > 0).sum()),
                unusable=batch.meta.get("drawn", batch.meta["usable"]) - batch.meta["usable"],
            )

    def _first_pass_rows(self, weigher: Weigher) -> Iterator[tuple[tuple, dict[str, np.ndarray]]]:
        drawn: Counter[tuple] = Counter()
        for number, batch in enumerate(self.batches):
            if batch.meta["kind"] not in ("shots", "umbrella"):
                continue
            shots = Shots(batch.array("starts"), batch.array("legs"))
            self._tally(number, shots.legs)
            rows, size = weigher(shots, batch.face), len(shots.starts)
            # A sample's number must not depend on which other files are read with it.
            run = hashlib.sha256(json.dumps(batch.archive.header["run"]).encode()).digest()
            chain = (int.from_bytes(run[:2], "big") << 14 | batch.meta.get("chain", 0x3FFF)) << 32
            count = np.zeros(len(rows.sample), np.int8)
            count[np.unique(rows.sample, return_index=True)[1]] = 1
            home = np.full(len(count), face_code(*batch.face))
            yield (id(batch.archive), batch.face, *batch.meta.get("drawn_with", ())), {
                "previous": rows.previous, "milestone": home, "next": rows.next,
                "lifetime": rows.frames * self.frame_time, "weight": rows.weight, "count": count,
                "stratum": home, "sample": chain + drawn[chain, batch.face] + rows.sample,
                "batch": np.full(len(count), number, np.int32), "has_hit": ~rows.mirrored,
                "row": np.searchsorted(shots.forward[:, SAMPLE], rows.sample).astype(np.int32),
            }  # fmt: skip
            drawn[chain, batch.face] += size

    def first_pass(self, as_published: bool = False, method: str | None = None) -> Traced:
        weighing = WEIGHINGS[method or self.method]
        groups = defaultdict(list)
        for group, rows in self._first_pass_rows(
            weighing.published if as_published else weighing.default
        ):
            groups[group].append(rows)
        if not groups:
            names = ", ".join(archive.name for archive in self.archives)
            raise MilestoningError(f"{names} holds no first-pass trajectories yet")
        # Files may differ in their restraints and so in the scale of their weights.
        for members in groups.values():
            samples, weight = (
                sum(rows[name].sum() for rows in members) for name in ("count", "weight")
            )
            for rows in members:
                rows["weight"] = rows["weight"] * (samples / weight if samples else 1)
        traced = traced_from([rows for members in groups.values() for rows in members])
        return traced._replace(visits=traced.visits.including(self.reactant + self.product))

    def _whole_restarts(self) -> dict[tuple[Face, int], list[int]]:
        """The batches of each milestone in each iteration that ran to its end."""
        cut_short = {
            (id(archive), task["plan"])
            for archive in self.archives
            for task in archive.unfinished_tasks
        }
        rounds = defaultdict(list)
        for number, batch in enumerate(self.batches):
            is_whole = (id(batch.archive), batch.meta.get("plan")) not in cut_short
            if batch.meta["kind"] == "restart" and is_whole:
                rounds[batch.face, batch.meta["iteration"]].append(number)
        return dict(sorted(rounds.items()))

    def _settled_since(self) -> dict[int, int]:
        """For each archive whose iteration has settled, the first iteration to pool."""
        firsts = {id(a): first_to_pool(*history_of(summaries_of(a))) for a in self.archives}
        return {archive: first for archive, first in firsts.items() if first is not None}

    def restarts(self, pooled: bool = False) -> dict[Face, list[int]]:
        """For each iterated milestone its last batches; if ``pooled``, all settled ones too."""
        rounds = self._whole_restarts()
        last, chosen = dict(rounds.keys()), defaultdict(list)
        since = self._settled_since() if pooled else {}
        for (face, iteration), numbers in rounds.items():
            for number in numbers:
                first = since.get(id(self.batches[number].archive), last[face])
                if iteration >= min(first, last[face]):
                    chosen[face].append(number)
        return dict(chosen)

    @property
    def iteration(self) -> int:
        return max((iteration for _, iteration in self._whole_restarts()), default=0)

    @property
    def first_pooled_iteration(self) -> int:
        return min([self.iteration, *self._settled_since().values()])

    @property
    def iterates_reactant(self) -> bool:
        """R is 1 there, so only an iteration of every milestone does."""
        return any(label_of(face) in self.reactant for face, _ in self._whole_restarts())

    def _restart_rows(self, number: int) -> dict[str, np.ndarray]:
        batch = self.batches[number]
        legs, parents = batch.array("legs"), batch.array("parents")
        self._tally(number, legs)
        return {
            "previous": parents[:, PREVIOUS_FACE], "next": end_faces(legs, batch.face),
            "milestone": np.full(len(legs), face_code(*batch.face)),
            "lifetime": legs[:, FRAMES] * self.frame_time,
            "stratum": parents[:, ANCESTOR_STRATUM], "sample": parents[:, ANCESTOR_SAMPLE],
            "batch": np.full(len(legs), number), "row": np.arange(len(legs)),
            "has_hit": np.ones(len(legs), bool),
        }  # fmt: skip

    def iterated(self, first: Traced, first_model: Model, pooled: bool = False) -> Traced:
        """The first pass, with the rows of iterated milestones replaced by their `restarts`.

        A way in from a frozen milestone that no restart took keeps its first pass, which
        samples the same first hits.
        """
        latest = self.restarts(pooled)
        if not latest:
            return first
        first = balanced(first, first_model)
        visits = first.visits
        replaced = np.isin(visits.labels, list(map(label_of, latest)))
        restarts = traced_from(
            [self._restart_rows(n) for numbers in latest.values() for n in numbers]
        )
        stays = ~replaced[visits.milestone]
        if first_model.two_step:
            frozen = ~replaced & ~visits.mask(self.product)
            stays |= frozen[visits.previous] & ~came_as(restarts.visits, visits)
        parts = [first.take(stays), restarts]
        if (replaced & (reactant := visits.mask(self.reactant))).any():
            # The flux into the product returns through the reactant's own start distribution.
            own = first.take(reactant[visits.milestone])
            share = first_model.chain.start[: len(reactant), 0]
            scale = share / np.maximum(own.visits.per_milestone(own.visits.weight), 1e-300)
            injected = replace(
                own.visits, weight=own.visits.weight * scale[own.visits.milestone],
                count=0 * own.visits.count, injected=np.ones(len(own.visits), bool),
            )  # fmt: skip
            parts.append(own._replace(visits=injected))
        return join_traced(parts)

    def first_model(self, first: Traced, as_published: bool = False) -> Model:
        reversible = WEIGHINGS[self.method].is_reversible and not as_published
        return Model(first.visits, self.reactant, self.product, not as_published, reversible)

    def model(self, traced: Traced, as_published: bool) -> Model:
        return Model(traced.visits, self.reactant, self.product, two_step=not as_published)

    def hitting_states(self, batches: np.ndarray, rows: np.ndarray) -> np.ndarray:
        runs = np.split(np.arange(len(rows)), np.flatnonzero(np.diff(batches)) + 1)
        return np.concatenate([self.batches[batches[r[0]]].array("hits")[rows[r]] for r in runs])
