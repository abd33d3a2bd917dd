"""What a run says on standard error: its back end, its expected cost, and a progress bar."""

import sys
import time
from collections import Counter
from typing import Any

from tqdm import tqdm

from ..dynamics.backend import Backend
from ..storage.records import Archive, Meta
from .goals import Goal


class Reporter:
    def __init__(self, enabled: bool, goal: Goal, backend: Backend) -> None:
        self._enabled, self._goal, self._backend = enabled, goal, backend
        self._bar: Any = None
        self._started, self._spent = time.monotonic(), 0
        self._unmeasured: set[tuple[int, ...]] = set()
        self._has_forecast = False

    def __enter__(self) -> "Reporter":
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def _say(self, text: str) -> None:
        if self._enabled:
            tqdm.write(text, file=sys.stderr)

    def begin(self, archive: Archive, seed: int | None) -> None:
        self._archive = archive
        self._say(f"Back end: {self._backend.description}. Seed: {seed}.")
        for caution in archive.header["cautions"]:
            self._say(f"Warning: {caution}")
        if archive.force_evaluations:
            self._say(
                f"Continuing {archive.name} after {archive.force_evaluations:.3g} evaluations."
            )

    def plan(self, archive: Archive, tasks: list[Meta]) -> None:
        if not tasks:
            return
        if self._bar is None:
            # In a log file a bar that redraws itself is only noise.
            interval = 0.2 if sys.stderr.isatty() else 30
            self._bar = tqdm(
                total=0, unit=" samples", disable=not self._enabled, mininterval=interval,
                maxinterval=60, file=sys.stderr, leave=False, delay=interval, smoothing=0,
            )  # fmt: skip
        self._bar.set_description(archive.metas[tasks[0]["plan"]]["title"], refresh=False)
        if tasks[0]["kind"] == "walk":
            self._bar.total, self._bar.unit = self._goal.samples, " transitions"
            self._bar.n = sum(meta["usable"] for _, meta in archive.of_kind("walk"))
            return
        self._bar.total += sum(task.get("size", 0) for task in tasks)
        if tasks[0]["kind"] == "shots" and not self._has_forecast:
            self._planned = Counter[tuple[int, ...]]()
            for task in tasks:
                self._planned[tuple(task["face"])] += task["size"]
            self._unmeasured, self._forecast = set(self._planned), 0.0

    def done(self, meta: Meta) -> None:
        self._bar.update(meta.get("usable", 0))
        self._spent += meta["cost"]
        if meta["kind"] == "shots" and (face := tuple(meta["face"])) in self._unmeasured:
            self._unmeasured.remove(face)
            each = (meta["cost"] - meta["setup_cost"]) / max(meta["usable"], 1)
            self._forecast += each * self._planned[face] + meta["setup_cost"]
            if not self._unmeasured:
                self._say_forecast()

    def _say_forecast(self) -> None:
        self._has_forecast = True
        if self._goal.budget or self._goal.precision:
            return
        seconds = self._forecast * (time.monotonic() - self._started) / self._spent
        self._say(
            f"All {len(self._planned)} milestones were reached. Expected cost: "
            f"{self._forecast:.2g} force evaluations, about {tqdm.format_interval(seconds)}, "
            "plus any faces found later."
        )
