"""A default study of 50,000 atoms, 20 milestones and 1,000 samples, which is too dear to run."""

import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import openmm
from benchmarks.studies import COMMAND, measured
from molecules import UNIT_KT, bare_setup, boxed, pair_force
from systems import simulate

from ops_milestoning.dynamics.molecular import atomistic
from ops_milestoning.dynamics.molecular.context import StateContext
from ops_milestoning.simulation import sizes
from ops_milestoning.storage.reading import open_archive
from ops_milestoning.storage.sqlite_store import SqliteStore
from ops_milestoning.study.records import DrawnShots

ATOMS, LEVELS = 50_000, 1 + 0.05 * np.arange(20)
STATES = ("hits", "behind", "chain", "roamers")


def _setup(atoms, **starts):
    system = boxed([2] * atoms, pair_force("15*(r - 1.4)^2"), edge=None)
    system.removeForce(0)
    positions = np.random.default_rng(0).uniform(0, 8, (atoms, 3))
    positions[1] = positions[0] + [1, 0, 0]
    integrator = openmm.LangevinMiddleIntegrator(UNIT_KT, 5, 0.005)
    return bare_setup(system, positions, LEVELS, None, integrator, **starts)


def _contents(file):
    """For each array's name, its rows and its bytes."""
    store, found = SqliteStore(file, writes=False), {}
    for key, name, size in store.query(
        "SELECT key, name, length(data) FROM ops_milestoning_arrays"
    ):
        found[name] = found.get(name, 0) + np.array([len(store.array(key, name)), size])
    store.close()
    return found


def _twin(file):
    """The whole study with two atoms, planned as for 50,000. Its walkers skip most steps."""
    step, size = StateContext.step, lambda archive: 8 * (6 * ATOMS + 10)
    with (
        mock.patch.object(atomistic, "_LARGE", 2),
        mock.patch.object(StateContext, "reseed", lambda *_: None),  # saves minutes
        mock.patch.object(sizes, "state_bytes", size),
        mock.patch.object(StateContext, "step", lambda c, n: step(c, 10 if n == 500 else n)),
    ):
        setup = _setup(2, spacing=None, equilibration=10, chains=4)
        simulate(setup, samples=1000, file=file, platform="Reference")


def large_system():
    with tempfile.TemporaryDirectory() as folder:
        twin, real = Path(folder, "twin.db"), Path(folder, "real.db")
        _twin(twin)
        setup = _setup(ATOMS, spacing=1, equilibration=0, width=0.5, kind="restrained")
        simulation = simulate(setup, samples=2, file=real, platform="Reference", counting=False)
        with open_archive(twin) as (archive, _):
            roamed = np.mean([batch.from_roaming for batch in archive.of_kind(DrawnShots)])
        planned, stored = _contents(twin), _contents(real)
        rows, size = sum(stored[name] for name in STATES if name in stored)
        rest = real.stat().st_size - size + twin.stat().st_size
        frame = simulation._backend.as_lean(np.zeros((1, 6 * ATOMS + 9))).nbytes
        states, frames = sum(planned[n][0] for n in STATES if n in planned), planned["frames"][0]
        total = rest + states * size / rows + frames * frame
        yield (
            f"{total / 1e9:.2f} GB: {states} states of {size / rows / 1e6:.2f} MB, {frames} frames "
            f"of {frame / 1e6:.2f} MB, and {rest / 1e6:.0f} MB beside them; {roamed:.0%} of the "
            "start points are from roaming"
        )
        script = (
            "import sys, ops_milestoning as ms; ms.analyze(sys.argv[1], partial=True).to_json()"
        )
        python = str(Path(COMMAND).with_name("python"))
        peaks = [measured(python, "-c", script, file)[1] for file in (real, twin)]
        yield (
            f"analysis takes {peaks[0]:.0f} MB for a file of {real.stat().st_size / 1e6:.0f} MB "
            f"with {ATOMS} atoms, and {peaks[1]:.0f} MB for the whole study's tables"
        )


BENCHMARKS = (large_system,)
