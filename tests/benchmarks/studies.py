"""The cost of whole studies and analyses."""

import logging
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from systems import simulate

from ops_milestoning.models.mueller import mueller
from ops_milestoning.simulation.workers import release_local_processes

COMMAND = str(Path(sys.executable).with_name("ops-milestoning"))
MINUTE_OF_SAMPLES = 6000
UNMONITORED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "1s",
}
# A child's peak memory starts at its parent's, so a small process stands between.
_MEASURE = """
import resource, subprocess, sys, time
began = time.time()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
print(time.time() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""


def measured(*command):
    """Seconds, and the peak memory in MB of its largest process."""
    output = subprocess.check_output([sys.executable, "-c", _MEASURE, *map(str, command)])
    return tuple(map(float, output.split()))


def help():
    yield f"{min(measured(COMMAND, '--help')[0] for _ in range(5)):.2f} s"


def _tree_megabytes(process):
    import psutil

    try:
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(True)]
        return sum(member.memory_full_info().pss for member in family) / 2**20
    except psutil.Error:  # one of them has just ended
        return 0


def demo():
    """The first run, which compiles, and a later one."""
    with tempfile.TemporaryDirectory() as folder:
        for title in ("first", "later"):
            file, began, peak = Path(folder) / f"{title}.nc", time.time(), 0
            process = subprocess.Popen(
                [COMMAND, "demo", "mueller", "-o", file],
                env=os.environ | {"NUMBA_CACHE_DIR": folder},
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            while process.poll() is None:
                peak = max(peak, _tree_megabytes(process))
                time.sleep(0.5)
            assert process.returncode == 0
            seconds, size = time.time() - began, file.stat().st_size / 1e6
            yield f"{title} run {seconds:.0f} s, {peak:.0f} MB in all processes, file {size:.0f} MB"


def samples():
    script = (
        "import sys; from systems import simulate; from ops_milestoning.models.mueller import *;"
        "simulate(mueller(), samples=int(sys.argv[1]), file=sys.argv[2])"
    )
    with tempfile.TemporaryDirectory() as folder:
        _, few, many = (
            measured(sys.executable, "-c", script, count, f"{folder}/{count}.nc")
            for count in (999, 1000, 10_000)  # the first run compiles
        )
    yield (
        f"ten times the samples take {many[0] / few[0]:.1f} times the time ({many[0]:.0f} s), "
        f"and {many[1]:.0f} MB against {few[1]:.0f} MB"
    )


def _timed_study(count, **options):
    with tempfile.TemporaryDirectory() as folder:
        began, own = time.time(), time.process_time()
        simulation = simulate(mueller(100), samples=count, file=f"{folder}/run.db", **options)
        seconds, own = time.time() - began, time.process_time() - own
        with simulation.open_archive() as archive:
            return seconds, own, len(archive.records)


def _warm_study(**options):
    _timed_study(20, **options)
    return _timed_study(MINUTE_OF_SAMPLES, **options)


def _on_processes():
    try:
        return _warm_study(workers=2)
    finally:
        release_local_processes()


def _on_dask(settings=None):
    import dask
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set(settings or {}),
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster) as client,
    ):
        return _warm_study(executor=client)


def workers():
    """The ways take turns, and each counts with its best round: a busy host only adds time."""
    logging.disable(logging.INFO)
    ways = {"one process": _warm_study, "two processes": _on_processes, "two on Dask": _on_dask}
    ways["two on Dask, unmonitored"] = lambda: _on_dask(UNMONITORED)
    rounds = [[way() for way in ways.values()] for _ in range(3)]
    runs = dict(zip(ways, zip(*rounds, strict=True), strict=True))
    alone = min(runs["one process"])[0]
    for name, timed in runs.items():
        times = ", ".join(f"{seconds:.1f}" for seconds, _, _ in timed)
        yield f"{name}: {times} s; {alone / min(timed)[0]:.2f} times one process"
    _, own, batches = min(runs["two processes"])
    yield f"coordinator: {own / batches * 1e3:.0f} ms for a batch of {alone / batches:.2f} s"


def analysis():
    rng, runs = np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder:
        for visits in (100_000, 1_000_000):
            start = np.arange(visits) % 1000
            steps = rng.choice([-2, -1, 1, 2], (2, visits), p=[0.05, 0.45, 0.45, 0.05])
            end, previous = 999 - np.abs(999 - np.abs(start + steps))
            columns = {"start": start, "end": end, "previous": previous}
            table = pd.DataFrame(columns).assign(lifetime=rng.exponential(size=visits).round(4))
            table.to_csv(file := f"{folder}/{visits}.csv", index=False)
            runs.append(
                measured(COMMAND, "analyze", file, "--reactant", 0, "--product", 999, "--json")
            )
    (few, _), (seconds, memory) = runs
    yield (
        f"a million visits on 1,000 milestones take {seconds:.1f} s and {memory:.0f} MB, "
        f"{seconds / few:.1f} times a tenth of them"
    )


def large_files():
    """Beyond what the same command takes for a thousandth of the file."""
    rng, count = np.random.default_rng(0), 3_600_000
    start, levels = rng.integers(0, 9, count), "--levels=-1,0,1"
    labels = np.array([f"{n}_{n + 1}" for n in range(9)])
    end = 8 - np.abs(8 - np.abs(start + rng.choice([-1, 1], count)))
    table = {
        "start": labels[start],
        "end": labels[end],
        "lifetime": rng.exponential(size=count).round(3),
    }
    series = {
        "time": np.arange(count),
        "x": lfilter([0.2], [1, -0.98], rng.normal(size=count)).round(4),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, columns, options in (
            ("table", table, ["8_9"]),
            ("series", series, ["2_3", levels]),
        ):
            runs, file = [], Path(folder, f"{name}.csv")
            for rows in (count // 1000, count):
                pd.DataFrame(columns)[:rows].to_csv(file, index=False)
                runs.append(
                    measured(
                        COMMAND,
                        "analyze",
                        file,
                        "--json",
                        "--reactant",
                        "0_1",
                        "--product",
                        *options,
                    )
                )
            size, more = file.stat().st_size / 2**20, runs[1][1] - runs[0][1]
            yield f"a {name} of {size:.0f} MB: {more / size:.1f} times its size, {runs[1][0]:.0f} s"


BENCHMARKS = (help, demo, samples, workers, analysis, large_files)
