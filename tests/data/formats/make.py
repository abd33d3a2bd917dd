"""Adds small files of the current format version. Those of released versions never change."""

import io
import json
import lzma
import os
import tempfile
from pathlib import Path

import openpathsampling as paths
from rare_events import from_two_states, pyretis_well
from systems import double_well, simulate

import ops_milestoning as ms
from ops_milestoning.study.header import FORMAT_VERSION

HERE, PREFIX = Path(__file__).resolve().parent, f"v{FORMAT_VERSION}"


def run_scheme(storage):
    network, engine, snapshot, _ = double_well(1.0)
    scheme = ms.MilestoningScheme(network, engine, keep_paths=False)
    sampling = paths.PathSampling(storage, scheme, scheme.initial_sample_set(snapshot))
    sampling.output_stream = io.StringIO()
    sampling.run(150)
    storage.close()


with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    simulate(double_well(1.0), ms.LPT(), 100, file=f"{PREFIX}-lpt.db")
    # Legs from the product are paused, and the walkers move by dynamics.
    options = {"goal": {"budget": 5e5}, "starts": ms.StartSampling(by_dynamics=True)}
    simulate(pyretis_well(as_tis_network=True), None, None, file=f"{PREFIX}-paused.nc", **options)
    # A survey, with its further headers.
    placed = from_two_states(double_well(1.0))
    simulate(placed, None, None, file=f"{PREFIX}-placed.db", goal={"budget": 3e5})
    from openpathsampling.experimental.storage import Storage, monkey_patch_all

    monkey_patch_all(paths)
    run_scheme(Storage(f"{PREFIX}-steps.db", "w"))
    expected = json.loads((HERE / "expected.json").read_text())
    for name in sorted(set(os.listdir()) - expected.keys()):
        result = ms.analyze(name)
        samples = {label: row["samples"] for label, row in result.milestones.items()}
        cost = result.force_evaluations
        expected[name] = {"mfpt": result.mfpt, "force_evaluations": cost, "samples": samples}
        (HERE / f"{name}.xz").write_bytes(lzma.compress(Path(name).read_bytes(), preset=2))
    (HERE / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
