"""What a run says on standard error: its back end, its expected cost and size, and its progress."""

import shutil
import sys
import threading
import time
from collections import Counter
from pathlib import Path

from tqdm import tqdm

from ..dynamics.backend import Backend
from ..kinetics.labels import Face
from ..study.archive import Archive
from ..study.records import DrawnShots, Plan, Roam, Seed, Stretch, Task
from .goals import Goal
from .planning import Planner


class Reporter:
    def __init__(self, enabled: bool, goal: Goal, backend: Backend) -> None:
        self._enabled, self._goal, self._backend = enabled, goal, backend
        self._bar: tqdm = None
        self._started, self._spent = time.monotonic(), 0
        self._first_done: tuple[float, int] | None = None
        self._unmeasured: set[Face] = set()
        self._has_forecast, self._known_cost = False, 0.0
        # In a log file a bar that redraws itself is only noise.
        self._interval = 0.2 if sys.stderr.isatty() else 30
        self._ended = threading.Event()

    def __enter__(self) -> "Reporter":
        if self._enabled:
            threading.Thread(target=self._keep_showing, daemon=True).start()
        return self

    def __exit__(self, *error: object) -> None:
        self._ended.set()
        if self._bar is not None:
            self._bar.close()

    def _keep_showing(self) -> None:
        """One batch of a large system can take many minutes."""
        while not self._ended.wait(1):
            if self._bar is not None:
                self._bar.update(0)

    def _say(self, text: str) -> None:
        if self._enabled and sys.stderr.isatty():
            tqdm.write(text, file=sys.stderr)
        elif self._enabled:  # in a log, tqdm would print its bar again
            print(
                "\n" * bool(self._bar is not None and self._bar.last_print_n) + text,
                file=sys.stderr,
            )

    def begin(self, planner: Planner, seed: int | None, folder: Path | None, lanes: int) -> None:
        """``lanes`` is the number of steps that are made at once."""
        archive = planner.archive
        self._say(f"Back end: {self._backend.description}. Seed: {seed}.")
        for caution in archive.header.cautions:
            self._say(f"Warning: {caution}")
        if archive.header.absorbing:
            self._say("The product is absorbing: no trajectory is run beyond it.")
        if spent := archive.force_evaluations:
            self._say(f"Continuing {archive.name} after {spent:.3g} evaluations.")
        if folder is not None:
            self._say_size(planner, folder)
        self._known_cost = self._goal.known_cost(planner) - spent
        if seconds := self._backend.seconds_per_step:
            self._say_first_forecast(seconds / lanes)

    def _say_size(self, planner: Planner, folder: Path) -> None:
        if (expected := self._goal.expected_size(planner)) is None:
            return
        samples, size = expected
        shown = f"{size / 1e9:.1f} GB" if size > 1e9 else f"{max(size / 1e6, 1):.0f} MB"
        self._say(f"Expected size: up to {shown} of data for {samples} samples a milestone.")
        if size > (free := shutil.disk_usage(folder).free):
            self._say(f"Warning: the disk has only {free / 1e9:.1f} GB free.")

    def _say_first_forecast(self, seconds: float) -> None:
        cost, self._known_cost = self._known_cost, 0
        if cost > 0 and (self._backend.seconds_per_step or cost * seconds > 60):
            what = "The budget leaves" if self._goal.budget else "Start points alone take about"
            self._say(
                f"Forecast: {what} {cost:.2g} force evaluations, at {1e3 * seconds:.2g} ms each "
                f"about {tqdm.format_interval(cost * seconds)}."
            )

    def plan(self, archive: Archive, tasks: list[Task]) -> None:
        if not tasks:
            return
        first = tasks[0]
        units = {Stretch: " transitions", Seed: " milestones", Roam: " stretches"}
        unit = units.get(type(first), " samples")
        if self._bar is None:
            self._bar = tqdm(
                total=0, disable=not self._enabled, mininterval=self._interval, miniters=0,
                maxinterval=60, file=sys.stderr, leave=False, delay=self._interval, smoothing=0,
            )  # fmt: skip
        if getattr(self._bar, "unit", None) != unit:
            self._bar.n, self._bar.total, self._bar.unit = 0, 0, unit
            self._bar.last_print_n, self._bar.start_t = 0, time.time()
        self._bar.set_description(archive.get(Plan, first.plan).title, refresh=False)
        if isinstance(first, Stretch):
            self._bar.total = self._goal.samples
            self._bar.n = sum(task.usable for task in archive.of_kind(Stretch))
            return
        self._bar.total += sum(1 if isinstance(t, Seed | Roam) else t.size for t in tasks)
        if isinstance(first, DrawnShots) and not self._has_forecast:
            self._planned = Counter[Face]()
            for task in tasks:
                self._planned[task.face] += task.size
            self._unmeasured, self._forecast = set(self._planned), 0.0

    def done(self, task: Task) -> None:
        self._bar.update(1 if isinstance(task, Seed | Roam) else task.usable)
        self._spent += task.cost
        # Timed from the first batch on, which has waited for compilers and queues.
        then, spent = self._first_done = self._first_done or (time.monotonic(), self._spent)
        # Later kernels compile too, so a short run's first seconds foretell nothing.
        elapsed, is_under_way = time.monotonic() - then, self._spent > 0.2 * self._known_cost
        if self._spent > spent and elapsed > (20 if is_under_way else 90):
            self._say_first_forecast(elapsed / (self._spent - spent))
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
        seconds, self._known_cost = (time.monotonic() - self._started) / self._spent, 0
        self._say(
            f"All {len(self._planned)} milestones were reached. Expected cost: "
            f"{self._forecast:.2g} force evaluations, about "
            f"{tqdm.format_interval(self._forecast * seconds)}, plus any faces found later"
            f"{', and as much again for counting' * self._goal.counts}."
        )
