"""Importing or calling the package leaves the rest of the user's process as it was."""

from commands import python

SCRIPT = """
import logging, os, random, sys, warnings
import matplotlib.figure, netCDF4, numba, numpy as np, openpathsampling as paths, threadpoolctl
import openpathsampling.experimental.storage, scipy.special, scipy.stats

def classes():
    kinds = (paths.CallableCV, paths.TPSNetwork, paths.MISTISNetwork, paths.PathMover,
             paths.netcdfplus.FunctionPseudoAttribute)
    return [dict(vars(kind)) for kind in kinds]

def process():
    threads = {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
    return {
        "filters": list(warnings.filters), "environment": dict(os.environ), "OPS": classes(),
        "logging": [logging.root.level, *logging.root.handlers], "hook": sys.excepthook,
        "floats": np.geterr(), "NumPy": np.random.get_state()[1].tolist(),
        "random": random.getstate(), "threads": set(threads.values()),
    }

before = process()
import ops_milestoning as ms
from systems import OwnEngine, double_well, simulate
setup = double_well(1.0, (-0.2, 0, 0.2), kind=OwnEngine)
own = setup.engine.generator.bit_generator.state
simulation = simulate(setup, samples=5, file="run.db", starts=ms.StartSampling(spacing=1))
simulation.paths_from("1_2")
simulate(double_well(1.0, (-0.2, 0, 0.2)), samples=20, file="toy.db", counting=False)
ms.hitting_points("toy.db").snapshots("1_2")
str(ms.analyze("toy.db"))
scheme = ms.MilestoningScheme(*setup[:2], starts=ms.StartSampling(spacing=1))
scheme.initial_sample_set(setup.snapshot)
assert setup.engine.generator.bit_generator.state == own
print([name for name, value in process().items() if value != before[name]])
"""


def test_no_patch_filter_thread_setting_or_seed_outlives_a_call():
    assert python("-c", SCRIPT).strip() == "[]"
