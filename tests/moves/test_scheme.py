import io
import json

import numpy as np
import openpathsampling as paths
import pytest
from molecules import phi_setup
from systems import assert_agrees, assert_same_mfpt, at, double_well, simulate, well_truth

import ops_milestoning as ms

QUICK = ms.StartSampling(spacing=4)


OPENED = []


@pytest.fixture(autouse=True)
def closing_storages():
    yield
    while OPENED:
        if (storage := OPENED.pop()).isopen():
            storage.close()


def sample(setup, steps, file="steps.nc", method=None, **options):
    options = {"starts": QUICK} | options
    scheme = ms.MilestoningScheme(setup.network, setup.engine, method, **options)
    OPENED.append(storage := paths.Storage(file, "w"))
    sampling = paths.PathSampling(storage, scheme, scheme.initial_sample_set(setup.snapshot))
    sampling.output_stream = io.StringIO()
    sampling.run(steps)
    return storage


@pytest.mark.parametrize("method", [ms.CM(), ms.LPT(), ms.BI(4)], ids=repr)
def test_path_sampling_agrees_with_the_batch_simulator_and_brute_force(method):
    setup = double_well(height=2.0, levels=(-0.8, 0, 0.8))
    storage = sample(setup, 450, method=method, keep_paths=False, counting=False)
    steps, batch = ms.analyze(storage), ms.analyze(simulate(setup, method, 20_000, counting=False))
    storage.close()
    assert_same_mfpt(steps, batch)
    # CM should give the passages of its own Maxwell starts, not those of first hits.
    truth = well_truth(2.0, classical=isinstance(method, ms.CM))
    assert_agrees(batch, *truth, precise_to=0.03)
    assert_agrees(steps, *truth)


@pytest.mark.parametrize("method", [ms.CM(), ms.LPT(), ms.BI(3)], ids=repr)
def test_paths_details_summary_and_restart(method):
    setup = double_well(0.0, levels=(-0.2, 0, 0.2), dt=0.1)
    sample(setup, 12, method=method).close()
    storage = paths.Storage("steps.nc", "a")
    scheme, last = storage.schemes[0], storage.steps[-1]
    assert scheme.sanity_check()
    scheme.assert_initial_conditions(last.active)
    last.active.sanity_check()
    for step in storage.steps[1:]:
        change = step.change.canonical
        raw = json.loads(change.details.milestoning)
        assert change.accepted
        assert sum(leg[2] for leg in raw["legs"] if not leg[1]) == change.details.frames
        if len(change.trials) == 2:
            legs = [leg for leg in raw["legs"] if not leg[1] or isinstance(method, ms.LPT)]
            assert len(change.trials[1].trajectory) == sum(leg[2] for leg in legs) + 1
    assert len(last.active) > 3
    summary = io.StringIO()
    scheme.move_summary(storage.steps, output=summary)
    assert "12/12" in summary.getvalue()
    before = ms.analyze(storage, partial=True).force_evaluations
    again = paths.PathSampling(storage, scheme, last.active)
    again.output_stream = io.StringIO()
    again.run(3)
    storage.close()
    assert ms.analyze("steps.nc", partial=True).force_evaluations > before


@pytest.mark.parametrize("method", [ms.LPT(), ms.BI(6)], ids=repr)
def test_a_scheme_counts_passages(method):
    storage = sample(double_well(1.0, (-0.8, 0, 0.8)), 550, method=method, keep_paths=False)
    result = ms.analyze(storage)
    ends = [getattr(step.change.canonical.details, "ends", []) for step in storage.steps[1:]]
    assert result.counted.shots == sum(map(bool, ends))
    assert result.counted.passages == sum(set(pair) == {"0_1", "2_3"} for pair in ends)
    assert_agrees(result, *well_truth(1.0))


@pytest.mark.parametrize("method", [ms.LPT(), ms.BI(2)], ids=repr)
def test_kept_passages_are_whole_paths_of_their_ensemble(method):
    storage = sample(double_well(0.0, (-0.2, -0.1, 0, 0.1, 0.2), dt=0.05), 25, method=method)
    passages = 0
    for change in (step.change.canonical for step in storage.steps[1:]):
        kept = [s for s in change.trials if isinstance(s.ensemble, ms.PassageEnsemble)]
        assert len(kept) == (set(getattr(change.details, "ends", ())) == {"0_1", "4_5"})
        for x in (sample.trajectory.xyz[:, 0, 0] for sample in kept):
            assert x[0] < -0.2 <= x[1:-1].min() <= x[1:-1].max() < 0.2 <= x[-1]
            assert np.abs(np.diff(x)).max() < 0.05 * 5  # no jump at a joint
            passages += 1
    assert passages > 2


def test_a_path_longer_than_the_engines_limit_is_not_rejected():
    setup = double_well(levels=(-0.8, -0.6), dt=0.05, n_frames_max=5)
    storage = sample(setup, 6)
    changes = [step.change.canonical for step in storage.steps[1:]]
    assert all(change.accepted for change in changes)
    assert max(change.details.frames for change in changes) > 5


def test_legs_at_our_own_limit_are_kept_and_warned_of(caplog):
    storage = sample(double_well(levels=(-0.2, 0, 0.2)), 40, max_frames=8, keep_paths=False)
    assert "kept as unfinished" in caplog.text
    assert "reached the length limit" in " ".join(ms.analyze(storage, partial=True).warnings)


def test_an_iteration_runs_as_a_scheme_and_is_read_with_its_first_pass():
    setup = double_well(height=2.0, levels=(-0.8, 0, 0.8))
    simulate(setup, ms.CM(), 4000, file="first.db")
    points = ms.hitting_points("first.db", ms.ExM())
    sample(setup, 400, method=ms.ExM(), restart_from=points, keep_paths=False).close()
    result = ms.analyze(["first.db", "steps.nc"])
    assert result.estimator.startswith("ExM, iteration 1")
    assert_agrees(result, *well_truth(2.0), precise_to=0.15)
    assert "not been shown to settle" in " ".join(result.warnings)
    with pytest.raises(ms.MilestoningError, match="different study"):
        sample(double_well(3.0, (-0.8, 0, 0.8)), 1, "other.nc", restart_from=points)


def test_a_scheme_runs_on_openmm():
    setup = phi_setup()
    storage = sample(setup, 5, starts=setup.starts, stride=5)
    lengths = [len(sample.trajectory) for sample in storage.steps[-1].active]
    assert max(lengths) > 2
    assert ms.analyze(storage, partial=True).time_unit == "ps"


def test_milestones_are_seeded_from_a_trajectory():
    network, engine, _, _ = double_well()
    path = paths.Trajectory([at(engine, x) for x in np.linspace(-0.85, 0.85, 18)])
    initial = ms.MilestoningScheme(network, engine).initial_conditions_from_trajectories(path)
    assert [path.index(sample.trajectory[0]) for sample in initial] == [1, 5, 9, 13, 17]


def test_our_rate_agrees_with_direct_simulation():
    setup = double_well(height=1.0, dt=0.1, levels=(-0.8, 0, 0.8))
    cv = setup.network.milestones.cvs[0]
    states = [paths.CVDefinedVolume(cv, -np.inf, -0.8), paths.CVDefinedVolume(cv, 0.8, np.inf)]
    direct = paths.DirectSimulation(None, setup.engine, states, [], setup.snapshot)
    direct.output_stream = io.StringIO()
    direct.run(30_000)
    pair = tuple(states)
    times = np.array(direct.transitions[pair]) * setup.engine.snapshot_timestep
    network = ms.MilestoningNetwork(setup.network.milestones, *states)
    result = ms.analyze(simulate(setup._replace(network=network), samples=5000))
    assert_agrees(result, times.mean(), 1 / np.sqrt(len(times)), precise_to=0.1)
