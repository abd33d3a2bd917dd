"""What a run says on standard error: its back end, its expected cost and size, and its progress."""

import math
import shutil
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path

from tqdm import tqdm

from .. import compiling
from ..kinetics.labels import Face
from ..study.records import DrawnShots, Exploration, Plan, Roam, Seed, Stretch, Task
from ..views.digits import duration_in_words
from . import forecasts
from .activity import Activity, Pulse
from .clock import Clock
from .planning import Planner
from .scheduler import ADAPTIVE
from .sizes import bytes_on_disk
from .workers import Pool

# Seconds between two drawings of the bar. In a log file a bar that redraws itself is only noise.
_REDRAW_ON_A_TERMINAL = 0.2
_REDRAW_IN_A_LOG = 30
# Kernels are still compiled in a run's first seconds, so a speed is believed only after these.
_SECONDS_TO_MEASURE = 20
# A run that ends within a minute needs no forecast.
_SECONDS_WORTH_TELLING = 60
# The forecast is given again if it changes by this factor.
_NEWS = 3.0
# The expected size is given again if it grows by this factor.
_SIZE_NEWS = 1.5
# From this many workers on, it is worth saying that half of them will wait.
_CLUSTER = 16
_SIDE_VALLEYS = (
    "On several CVs, many brief walkers can leave a side valley too empty, and so give too long an "
    "MFPT. The default number is safer."
)
_UNITS = {Stretch: " transitions", Seed: " structures", Roam: " batches", Exploration: " batches"}


class Reporter:
    """Prints nothing unless it is ``enabled``, but always keeps ``status`` informed."""

    def __init__(self, enabled: bool, clock: Clock) -> None:
        self._enabled = enabled
        self._clock = clock
        self._bar: tqdm = None
        self._interval = _REDRAW_ON_A_TERMINAL if sys.stderr.isatty() else _REDRAW_IN_A_LOG
        self._ended = threading.Event()
        self._planner: Planner | None = None
        self._spent = 0
        # The speed that the back end measured on one worker, shared among all of them.
        self._first_speed: float | None = None
        # The forecast that waits for a speed, as its cost and its wording; and the last one given.
        self._forecast: tuple[float, str] | None = None
        self._told: tuple[float, str] | None = None
        # Whether the wall time is the only goal, and what it pays for is still to be told.
        self._owes_reach = False
        self._unmeasured: set[Face] = set()
        # The latest forecast of the whole goal's cost, and the cost at the end of this stage.
        self._goal_cost: float | None = None
        self._stage_end = 0
        self._path: Path | None = None
        self._pulse: Pulse | None = None
        # The cost and the file's size before the first adaptive stage; and the last size given.
        self._size_mark: tuple[int, int] | None = None
        self._told_size = 0.0
        self._count_workers: Callable[[], int] = lambda: 1
        self._has_told_idle = False

    def __enter__(self) -> "Reporter":
        if self._enabled:
            threading.Thread(target=self._keep_showing, daemon=True).start()
        return self

    def __exit__(self, *error: object) -> None:
        self._ended.set()
        self._stop_pulse()
        if self._bar is not None:
            self._bar.close()

    def _stop_pulse(self) -> None:
        if self._pulse is not None:
            self._pulse.stop()
            self._pulse = None

    def watch(self, pool: Pool) -> Pool:
        """Return the pool under watch, and keep up the heartbeat of the study that has begun."""
        self._stop_pulse()
        self._count_workers = pool.size
        if self._path is None:
            return pool
        activity = Activity(pool)
        self._pulse = Pulse(self._path, activity, self._seconds_left)
        return activity.pool

    def _seconds_left(self) -> float | None:
        """Return the time to the goal at the measured speed, or to the deadline if that is less."""
        seconds = max(self._clock.deadline - time.monotonic(), 0)
        speed = self._speed
        if self._goal_cost is not None and speed:
            cost_left = max(self._goal_cost, self._stage_end) - self._spent
            seconds = min(seconds, max(cost_left, 0) * speed)
        return seconds if seconds < math.inf else None

    @property
    def _speed(self) -> float | None:
        """The seconds for a force evaluation, if they are known."""
        if self._clock.seconds_timed > _SECONDS_TO_MEASURE:
            return self._clock.seconds_per_evaluation
        return self._first_speed

    def _keep_showing(self) -> None:
        """One batch of a large system can take many minutes."""
        while not self._ended.wait(1):
            if self._bar is not None:
                self._bar.update(0)

    def say(self, text: str) -> None:
        """Print a line above the bar."""
        if not self._enabled:
            return
        if sys.stderr.isatty():
            tqdm.write(text, file=sys.stderr)
        else:  # In a log, tqdm would print its bar again.
            is_after_bar = self._bar is not None and self._bar.last_print_n
            print(f"\n{text}" if is_after_bar else text, file=sys.stderr)

    def begin(self, planner: Planner, seed: int | None, folder: Path | None, lanes: int) -> None:
        """Say what is about to run. ``lanes`` is the number of steps that are made at once."""
        archive = planner.archive
        self._planner = planner
        self._spent = archive.force_evaluations
        self.say(f"Back end: {planner.backend.description}. Seed: {seed}.")
        for caution in archive.header.cautions:
            self.say(f"Warning: {caution}")
        if archive.header.absorbing:
            self.say("The product is absorbing: no trajectory is run beyond it.")
        if planner.starts.walkers and archive.header.biased_cvs > 1:
            self.say(f"Warning: {_SIDE_VALLEYS}")
        if self._spent:
            self.say(f"Continuing {archive.name} after {self._spent:.3g} evaluations.")
        self._path = None if folder is None else Path(archive.name).absolute()
        self._size_mark = None
        if folder is not None:
            self._say_size(planner, folder)
        if compiling.is_first_use(type(planner.backend).__module__):
            self.say(
                "Compiling the inner loops. This takes a minute or two, on the first run only."
            )
        if planner.backend.seconds_per_step:
            self._first_speed = planner.backend.seconds_per_step / lanes
        goal = planner.goal
        if goal.budget and not goal.precision:
            self._expect(goal.budget, "The budget leaves")
        elif goal.samples:
            self._expect(forecasts.cost_of_start_points(planner), "Start points alone take about")
        elif goal.precision:
            wording = "Until the pilot has measured it, a guess for the precision is"
            self._expect(
                min(2 * forecasts.cost_of_start_points(planner), planner.budget.total), wording
            )
        else:
            self._owes_reach = True
            self._tell_forecast()

    def _say_size(self, planner: Planner, folder: Path) -> None:
        expected = forecasts.expected_size(planner)
        if expected is None:
            return
        samples, size = expected
        shown = _size_in_words(size)
        if planner.goal.is_adaptive:  # How many samples the goal takes is not known yet.
            self.say(f"Size: about {shown} of data for every {samples} samples a milestone.")
        else:
            self.say(f"Expected size: up to {shown} of data for {samples} samples a milestone.")
        self._warn_unless_room(size, folder)

    def _warn_unless_room(self, size: float, folder: Path) -> None:
        free = shutil.disk_usage(folder).free
        if size > free:
            self.say(f"Warning: the disk has only {free / 1e9:.1f} GB free.")

    def _say_measured_size(self) -> None:
        """Foretell the size at the goal from the growth of the file in the adaptive stages."""
        if self._path is None or self._goal_cost is None:
            return
        size = bytes_on_disk(self._path)
        if self._size_mark is None:
            self._size_mark = self._spent, size
        cost_before, size_before = self._size_mark
        if self._spent == cost_before:
            return
        growth = (size - size_before) / (self._spent - cost_before)
        more = growth * max(self._goal_cost - self._spent, 0)
        if size + more > _SIZE_NEWS * self._told_size:
            self._told_size = size + more
            self.say(f"Expected size: about {_size_in_words(size + more)} at the goal.")
            self._warn_unless_room(more, self._path.parent)

    def _expect(self, cost: float, wording: str) -> None:
        """Note the cost of the whole goal. It is told as soon as a speed is known."""
        assert self._planner is not None
        self._goal_cost = min(cost, self._planner.budget.total)
        is_news = self._told is None or self._told[1] != wording
        if is_news or (self._told and not 1 / _NEWS < cost / self._told[0] < _NEWS):
            self._forecast = cost, wording
            self._tell_forecast()

    def _tell_forecast(self) -> None:
        speed = self._speed
        if self._owes_reach and speed:
            self._owes_reach = False
            cost = (self._seconds_left() or 0) / speed
            self.say(
                f"Forecast: The wall time pays for about {cost:.2g} force evaluations, "
                f"at {1 / speed:.2g} a second."
            )
        if self._forecast is None or not speed:
            return
        cost, wording = self._forecast
        left = cost - self._spent
        if left > 0 and (self._first_speed or left * speed > _SECONDS_WORTH_TELLING):
            self.say(
                f"Forecast: {wording} {left:.2g} force evaluations, "
                f"or about {duration_in_words(left * speed)} at {1 / speed:.2g} a second."
            )
        self._told = self._forecast
        self._forecast = None

    def plan(self, planner: Planner, tasks: list[Task], goal_cost: float | None = None) -> None:
        """Show the tasks of a stage. ``goal_cost`` is the forecast cost of a precision."""
        self._planner = planner
        goal = planner.goal
        if goal_cost is not None:
            wording = f"A standard error of {100 * (goal.precision or 0):g} % takes another"
            if goal_cost > planner.budget.total:
                wording = f"The budget will end first. {wording}"
            self._expect(goal_cost, wording)
        self._spent = planner.archive.force_evaluations  # This includes failed tries.
        self._stage_end = self._spent + sum(task.expected_cost for task in tasks)
        if not tasks:
            return
        first = tasks[-1]  # Any leftovers of the last stage come before the stage's own tasks.
        if isinstance(first, DrawnShots):
            self._say_if_idle(planner)
        plan = planner.archive.get(Plan, first.plan)
        if goal.is_adaptive and plan.purpose == ADAPTIVE:
            self._say_measured_size()
        self._show_bar(plan.title, _UNITS.get(type(first), " samples"))
        if isinstance(first, Stretch):
            self._bar.total = goal.samples
            self._bar.n = sum(task.usable for task in planner.archive.of_kind(Stretch))
            return
        self._bar.total += sum(map(_planned_units, tasks))
        if isinstance(first, DrawnShots) and not goal.is_adaptive and not goal.budget:
            self._unmeasured = {task.face for task in tasks}

    def _say_if_idle(self, planner: Planner) -> None:
        """Say once if the roaming walkers are too few for a cluster."""
        groups = {batch.walker: batch.size for batch in planner.archive.of_kind(Roam)}
        workers = self._count_workers()
        if self._has_told_idle or workers < _CLUSTER or not 0 < 2 * len(groups) <= workers:
            return
        self._has_told_idle = True
        advice = "Use fewer workers"
        if planner.archive.header.biased_cvs == 1:
            advice += f", or ask for walkers={workers * groups[0]} (--walkers); each walker then "
            advice += "has less time to relax"
        self.say(
            f"The {sum(groups.values())} roaming walkers keep only {len(groups)} of the {workers} "
            f"workers busy. {advice}."
        )

    def _show_bar(self, title: str, unit: str) -> None:
        if self._bar is None:
            self._bar = tqdm(
                total=0,
                disable=not self._enabled,
                mininterval=self._interval,
                maxinterval=2 * _REDRAW_IN_A_LOG,
                miniters=0,
                delay=self._interval,
                smoothing=0,
                file=sys.stderr,
                leave=False,
            )
        if getattr(self._bar, "unit", None) != unit:
            self._bar.unit = unit
            self._bar.n = self._bar.total = self._bar.last_print_n = 0
            self._bar.start_t = time.time()
        self._bar.set_description(title, refresh=False)

    def done(self, task: Task) -> None:
        """Count a finished task."""
        self._bar.update(task.usable if isinstance(task, Stretch) else _planned_units(task))
        self._spent += task.cost
        if self._unmeasured == {task.face}:
            self._expect_samples()
        self._unmeasured.discard(task.face)
        self._tell_forecast()

    def _expect_samples(self) -> None:
        old = self._planner
        assert old is not None
        cost = forecasts.cost_of_samples(Planner(old.archive, old.samplers, old.starts, old.goal))
        if cost is not None:
            self._expect(cost, "All milestones are reached. The rest of the run takes about")


def _size_in_words(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size > 1e9 else f"{max(size / 1e6, 1):.0f} MB"


def _planned_units(task: Task) -> int:
    return 1 if isinstance(task, Seed | Roam | Exploration) else task.size
