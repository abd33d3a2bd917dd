import numpy as np
from systems import double_well, simulate

import ops_milestoning as ms
from ops_milestoning.starts.roaming_toys import MetropolisRoamer
from ops_milestoning.study.burn_in import set_aside
from ops_milestoning.study.drift import drifting_cell
from ops_milestoning.study.study import Batch


def test_a_drift_is_found_and_scatter_seldom_passes_for_one():
    rng, shares = np.random.default_rng(0), np.array([0.5, 0.2, 0.3])

    def found(early):
        return drifting_cell(rng.dirichlet(2 * early, 32), rng.dirichlet(2 * shares, 32))

    # Five false alarms are expected; a change of 0.4 is over six standard errors.
    assert sum(bool(found(shares)) for _ in range(1000)) < 5 + 4 * 5**0.5
    assert found(np.array([0.1, 0.2, 0.7]))[0] == 0


def test_walkers_that_leave_a_cell_during_the_run_are_warned_of(monkeypatch):
    def warned():
        return [f.topic for f in ms.analyze(run).diagnostics if f.is_warning].count("relaxing")

    def draining(batch, name):
        table = read(batch, name).copy()
        if name == "census":
            seen = frames.setdefault(batch.task.walker, {})
            seen.setdefault(batch.number, len(seen))
            table[table[:, 2] == 0, 3] /= 4 ** seen[batch.number]
        return table

    run = simulate(double_well(), samples=None, goal={"budget": 2e6})
    assert not warned()
    read, frames = Batch.array, {}
    monkeypatch.setattr(Batch, "array", draining)
    assert warned()


def test_running_on_sets_the_first_frames_and_their_paths_aside(monkeypatch):
    def spoilt(batch, name):
        assert batch.task.key not in early
        return read(batch, name)

    monkeypatch.setattr(MetropolisRoamer, "burn_in", 0.3)
    run = simulate(double_well(), samples=None, goal={"budget": 3e5})
    with run.open_archive() as archive:
        tasks = [task for task in archive.records.values() if task.kind in ("passages", "roam")]
    first = {task.key for task in tasks if task.kind == "passages" or task.is_frozen}
    run.run(budget=1e7)
    with run.open_archive() as archive:
        early = set_aside(archive)
    assert first < early and {key.split("/")[0] for key in first} == {"passages", "roam"}
    read = Batch.array
    monkeypatch.setattr(Batch, "array", spoilt)
    result = ms.analyze(run)
    assert result.counted and not result.warnings
    assert any("set aside" in f.text for f in result.diagnostics if f.topic == "burn-in")
