"""What a run says on standard error: its back end, its expected cost, and a progress bar."""

import sys
import time
from collections import Counter

from tqdm import tqdm

from ..dynamics.backend import Backend
from ..kinetics.labels import Face
from ..study.archive import Archive
from ..study.records import DrawnShots, Plan, Roam, Stretch, Task
from .goals import Goal


class Reporter:
    def __init__(self, enabled: bool, goal: Goal, backend: Backend) -> None:
        self._enabled, self._goal, self._backend = enabled, goal, backend
        self._bar: tqdm = None
        self._started, self._spent = time.monotonic(), 0
        self._unmeasured: set[Face] = set()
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
        self._say(f"Back end: {self._backend.description}. Seed: {seed}.")
        for caution in archive.header.cautions:
            self._say(f"Warning: {caution}")
        if archive.force_evaluations:
            self._say(
                f"Continuing {archive.name} after {archive.force_evaluations:.3g} evaluations."
            )

    def plan(self, archive: Archive, tasks: list[Task]) -> None:
        if not tasks:
            return
        if self._bar is None:
            # In a log file a bar that redraws itself is only noise.
            interval = 0.2 if sys.stderr.isatty() else 30
            self._bar = tqdm(
                total=0, unit=" samples", disable=not self._enabled, mininterval=interval,
                maxinterval=60, file=sys.stderr, leave=False, delay=interval, smoothing=0,
            )  # fmt: skip
        self._bar.set_description(archive.get(Plan, tasks[0].plan).title, refresh=False)
        if isinstance(tasks[0], Stretch):
            self._bar.total, self._bar.unit = self._goal.samples, " transitions"
            self._bar.n = sum(task.usable for task in archive.of_kind(Stretch))
            return
        self._bar.total += sum(task.size for task in tasks if not isinstance(task, Roam))
        if isinstance(tasks[0], DrawnShots) and not self._has_forecast:
            self._planned = Counter[Face]()
            for task in tasks:
                self._planned[task.face] += task.size
            self._unmeasured, self._forecast = set(self._planned), 0.0

    def done(self, task: Task) -> None:
        self._bar.update(task.usable)
        self._spent += task.cost
        if isinstance(task, DrawnShots) and (face := task.face) in self._unmeasured:
            self._unmeasured.remove(face)
            each = (task.cost - task.setup_cost) / max(task.usable, 1)
            self._forecast += each * self._planned[face] + task.setup_cost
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
            f"plus any faces found later{', and as much again for counting' * self._goal.counts}."
        )
