import ctypes
import os
import sys

# Test processes share the cores; this must be set before NumPy loads.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OPENMM_CPU_THREADS"):
    os.environ.setdefault(name, "1")
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [os.path.dirname(__file__), os.environ.get("PYTHONPATH")])
)

import hypothesis  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

hypothesis.settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("quick")


def pytest_sessionfinish():
    # At exit Python may clear the Storage class before the instances that OPS still holds, and
    # netCDF4's destructor then prints "Error in sys.excepthook". An extra reference keeps it.
    if paths := sys.modules.get("openpathsampling"):
        for kind in (paths.Storage, paths.AnalysisStorage):
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(kind))


@pytest.fixture(autouse=True)
def seeded_in_own_folder(tmp_path, monkeypatch):
    from openpathsampling import InterfaceSet
    from openpathsampling.rng import default_rng

    InterfaceSet._reset()  # OPS takes a CV for an earlier one of its name
    monkeypatch.chdir(tmp_path)
    np.random.seed(0)
    default_rng().bit_generator.state = np.random.default_rng(0).bit_generator.state
