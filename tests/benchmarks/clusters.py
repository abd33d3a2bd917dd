"""How well a study fills a cluster."""

import heapq
import logging
import pickle
import random
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import rare_events
from systems import double_well, log_error, simulate

import ops_milestoning as ms
from ops_milestoning.simulation import workers as pools
from ops_milestoning.study.lineages import lineages
from ops_milestoning.study.records import Plan, Task

# Setting a task up on a worker is reckoned to take as long as this many steps.
SETUP_STEPS = 500
DASK_WORKERS = 32
# A sleeping engine takes this long for each force evaluation, in seconds.
SLEEP = 4e-4


def _stage_time(tasks, workers):
    """Each task, in the plan's order, goes to the first free worker, and waits for its source."""
    free, ends = [0] * workers, {}
    for task in tasks:
        start = max(heapq.heappop(free), ends.get(task.source, 0))
        ends[task.key] = start + task.cost + (SETUP_STEPS if workers > 1 else 0)
        heapq.heappush(free, ends[task.key])
    return max(ends.values(), default=0)


def speed_up(simulation, workers):
    """A study's tasks do not depend on the workers, so one run can be replayed on any cluster."""
    with simulation.open_archive() as archive:
        plans = archive.of_kind(Plan)
        stages = [[archive.get(Task, task.key) for task in plan.tasks] for plan in plans]
    alone, together = (sum(_stage_time(tasks, n) for tasks in stages) for n in (1, workers))
    return alone / together


def walkers_of(simulation):
    with simulation.open_archive() as archive:
        return sum(lineage[-1].size for lineage in lineages(archive))


def cluster():
    for walkers in (None, 8):
        options = {"starts": ms.StartSampling(walkers=walkers), "platform": "Reference"}
        setup = rare_events.guest_in_a_cup(0.35)
        simulation = simulate(setup, samples=None, goal={"budget": 3e7}, **options)
        result = ms.analyze(simulation)
        speeds = ", ".join(f"{speed_up(simulation, n):.0f} on {n}" for n in (16, 64, 256, 1024))
        error = log_error(result.mfpt_interval)
        answer = f"{result.mfpt:.0f} ps +- {error:.1%}"
        yield f"{walkers_of(simulation)} walkers: {answer}; speed-up {speeds}"


@contextmanager
def coordinator_load():
    """Measure the processor time of a run in this process that workers would not take over.

    Each bundle and its results are pickled, as they would be for a real worker.
    """
    load = SimpleNamespace(seconds=-time.process_time())
    run_bundle = pools.run_bundle

    def elsewhere(job, bundle):
        pickle.dumps(bundle)
        load.seconds += time.process_time()
        received = pickle.dumps(run_bundle(job, bundle))
        load.seconds -= time.process_time()
        return pickle.loads(received)

    with mock.patch.object(pools, "run_bundle", elsewhere):
        yield load
    load.seconds += time.process_time()


def _load_of_a_study(levels, budget):
    setup = rare_events.SURFACES["deep_plain"]._replace(n_levels=levels).on_toy()
    with tempfile.TemporaryDirectory() as folder, coordinator_load() as load:
        file = Path(folder, "study.db")
        simulate(setup, samples=None, file=file, goal={"budget": budget}, workers=1)
        size = file.stat().st_size
    return np.array([load.seconds, size])


def growth():
    _load_of_a_study(5, 1e5)  # This loads the compiled code.
    seconds, size = _load_of_a_study(100, 5e7) / _load_of_a_study(10, 5e6)
    yield (
        f"ten times the levels and the budget take {seconds:.1f} times the coordinator's time, "
        f"and {size:.1f} times the file"
    )


def _sleep_for_each_step():
    """Run on a worker: its tasks then take as long as those of an expensive system."""
    from ops_milestoning.simulation import bundles

    run_task = bundles.run_task

    def slowly(job, task, inputs):
        entry = run_task(job, task, inputs)
        time.sleep(SLEEP * entry.record.cost)
        return entry

    bundles.run_task = slowly


def _wide_study(**options):
    starts = ms.StartSampling(by_dynamics=True, walkers=8 * DASK_WORKERS)
    return simulate(double_well(), samples=None, goal={"budget": 2e7}, starts=starts, **options)


def _essence(simulation):
    result = ms.analyze(simulation)
    return result.mfpt, result.mfpt_interval, result.force_evaluations


def _kill_a_third(client, seconds):
    import psutil

    rng = random.Random(1)
    for pid in rng.sample(list(client.run(lambda: psutil.Process().pid).values()), 11):
        time.sleep(rng.uniform(0, seconds / 11))
        psutil.Process(pid).kill()


def dask_cluster():
    """Real worker processes on loopback, which sleep for each force evaluation."""
    import dask
    from benchmarks.studies import UNMONITORED
    from distributed import Client, LocalCluster, WorkerPlugin

    class Sleeping(WorkerPlugin):
        def setup(self, worker):
            _sleep_for_each_step()

    logging.disable(logging.WARNING)
    expected = _essence(_wide_study())
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set(UNMONITORED),
        LocalCluster(n_workers=DASK_WORKERS, memory_limit=0, **options) as workers,
        Client(workers) as client,
    ):
        client.register_plugin(Sleeping())
        simulate(double_well(), samples=3000, executor=client)  # Workers load their code.
        began = time.time()
        undisturbed = _essence(_wide_study(executor=client))
        seconds = time.time() - began
        busy = SLEEP * expected[2] / (DASK_WORKERS * seconds)
        yield f"{busy:.0%} busy for {seconds:.0f} s; same digits: {undisturbed == expected}"
        killer = threading.Thread(target=_kill_a_third, args=(client, seconds))
        killer.start()
        disturbed = _essence(_wide_study(executor=client))
        killer.join()
        yield f"with a third of the workers killed, same digits: {disturbed == expected}"


BENCHMARKS = (cluster, growth, dask_cluster)
