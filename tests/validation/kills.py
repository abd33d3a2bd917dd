"""kill -9 at random moments, from the file's creation to its last write."""

import multiprocessing
import os
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from systems import double_well, simulate

import ops_milestoning as ms
from ops_milestoning.storage.reading import open_archive


def _run(file):
    simulate(double_well(), samples=6000, file=file)


def _outcome(file):
    result = ms.analyze(file)
    return result.mfpt, result.mfpt_interval, result.force_evaluations


def _state(file):
    if not file.exists():
        return "no file yet"
    with open_archive(file) as (archive, _):
        return "planned batches left" if archive.unfinished_tasks else "no planned batch left"


def _timed(file, seconds=None):
    process, began = (
        multiprocessing.get_context("fork").Process(target=_run, args=[file]),
        time.time(),
    )
    process.start()
    process.join(seconds)
    process.kill()
    process.join()
    return time.time() - began, process.exitcode


def kills():
    rng = np.random.default_rng(1)
    for name in ("run.db", "run.nc"):
        with tempfile.TemporaryDirectory() as folder:
            file, states = Path(folder) / name, Counter()
            _run(file)
            expected = _outcome(file)
            file.unlink()
            duration = _timed(file)[0]
            while states.total() < 50:
                file.unlink()
                if _timed(file, rng.uniform(0, duration))[1] != 0:
                    states[_state(file)] += 1
                    _run(file)
                assert _outcome(file) == expected
                assert os.listdir(folder) == [name]
        print(f"{name}: all 50 resumed to the same result; killed with {dict(states)}", flush=True)
