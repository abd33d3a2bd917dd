import numpy as np
import openpathsampling as paths
import pytest
from systems import (
    MUELLER_FLUX,
    SIGMAS,
    OwnEngine,
    assert_agrees,
    at,
    double_well,
    function_cv,
    log_error,
    mueller_reference,
    overdamped_mfpt,
    simulate,
    table_scores,
    topics,
    toy_engine,
    two_step_only,
    well_energy,
    well_truth,
)

import ops_milestoning as ms
from ops_milestoning.models.mueller import mueller
from ops_milestoning.models.setup import Setup


@pytest.mark.parametrize(("method", "budget"), [(ms.LPT(), 6e7), (ms.BI(), 2.5e8)], ids=repr)
def test_mueller_agrees_with_brute_force_on_every_milestone(method, budget):
    result = ms.analyze(
        simulate(mueller(), method, 300, goal={"budget": budget}, **two_step_only(mueller()))
    )
    reference = mueller_reference(10)
    truth, error = MUELLER_FLUX[10]
    assert_agrees(result, truth, error / truth)
    scores = table_scores(result, reference)
    assert scores.abs().max() < 4
    assert np.sqrt((scores**2).mean()) < 1 + 3.5 / np.sqrt(2 * len(scores))
    assert {"4_7", "5_7"} <= result.milestones.keys()
    assert "dead ends" not in topics(result)
    # Forgetting the last milestone is what makes the published estimators too slow here.
    assert min(value.value for value in result.comparisons.values()) > 2 * truth


def test_a_double_well_at_high_friction_agrees_with_quadrature():
    friction = 30.0
    setup = double_well(friction=friction, dt=0.04)
    result = ms.analyze(simulate(setup, samples=None, goal={"budget": 2e7}))
    friction = np.tanh(friction * 0.02) / 0.02  # what BAOAB's diffusion amounts to at this step
    # Kramers' correction for a finite friction is (omega / friction)^2, with omega^2 = 29.
    expected = overdamped_mfpt(friction) * (1 + 29 / friction**2)
    assert_agrees(result, expected, precise_to=0.03)


def test_an_unknown_engine_and_cv_give_the_right_answer():
    stride = 4
    cv = paths.FunctionCV("warped", lambda snapshot: np.sinh(snapshot.xyz[0][0]))
    levels = np.sinh([-0.8, 0, 0.8])
    setup = double_well(1.0, levels, cv, kind=OwnEngine, n_steps_per_frame=stride)
    simulation = simulate(setup, samples=250, starts=ms.StartSampling(spacing=6, chains=1))
    assert "OwnEngine" in simulation.backend
    result = ms.analyze(simulation)
    assert result.counted is not None
    assert_agrees(result, *well_truth(1.0, stride), precise_to=0.15)


@pytest.mark.parametrize(
    "method", [ms.ExM(), ms.LocalIteration(), ms.LocalIteration(ms.BI()), ms.ExM(True)], ids=repr
)
def test_iterations_converge_to_brute_force(method):
    simulation = simulate(double_well(), method, 5000)
    result = ms.analyze(simulation, as_published=method.as_published)
    assert_agrees(result, *well_truth(), precise_to=0.08)
    assert "convergence" not in topics(result)
    costs = [step["force_evaluations"] for step in result.iterations]
    assert costs == sorted(set(costs))
    assert costs[-1] == result.force_evaluations
    assert (result.iterations[-1]["mfpt"] == result.mfpt) == method.as_published


def test_settled_iterations_are_pooled_within_and_across_files():
    for seed, iterations in ((1, 20), (2, 14)):
        simulate(double_well(), ms.ExM(), 500, seed, f"{seed}.db", {"iterations": iterations})
    one, both = ms.analyze("1.db"), ms.analyze(["1.db", "2.db"])
    assert "iterations 11 to 20" in str(one)
    assert [r.milestones["2_3"]["samples"] for r in (one, both)] == [10 * 500, 17 * 500]
    assert log_error(one.mfpt_interval) < 0.7 * log_error(one.iterations[-1]["interval"])
    assert_agrees(both, *well_truth(), precise_to=0.06)
    assert ms.analyze("1.db", as_published=True).milestones["2_3"]["samples"] == 500


def test_the_threshold_chooses_the_milestones_and_a_run_takes_more_iterations():
    method = ms.LocalIteration(threshold=0.3)
    simulate(double_well(), ms.LPT(), 500, file="run.db")
    first = ms.analyze("run.db").milestones
    for iterations in (1, 3):
        simulate(double_well(), method, 500, file="run.db", goal={"iterations": iterations})
        result = ms.analyze("run.db")
        assert len(result.iterations) == iterations + 1
    rows = result.milestones
    assert [k for k in rows if rows[k]["force_evaluations"] > first[k]["force_evaluations"]] == [
        "3_4"
    ]


@pytest.mark.parametrize("method", [ms.LongC(), ms.LongR()], ids=repr)
def test_long_trajectories_agree_with_brute_force_for_any_subset(method):
    simulation = simulate(double_well(), method, 4000)
    result = ms.analyze(simulation)
    assert result.estimator.startswith(method.title)
    assert result.estimator not in result.comparisons
    assert result.to_dict()["transitions"] == 4000
    assert_agrees(result, *well_truth(), precise_to=0.03)
    for subset in ([], ["2_3"]):
        assert ms.analyze(simulation, subset=subset).mfpt == pytest.approx(result.mfpt)
    if isinstance(method, ms.LongC):
        walked = result.force_evaluations - result.milestones["0_1"]["start_force_evaluations"]
        assert result.mfpt == pytest.approx(walked * 0.02 / 4000)
    else:
        assert result.comparisons["Long-R"].interval[0] > result.mfpt_interval[1]


def test_first_hits_arrive_with_the_velocities_of_brute_force():
    """From below, first hits of the barrier top are nearly all its upward crossings."""
    points = ms.hitting_points(simulate(double_well(friction=0.01), samples=5000))
    snapshots, weights = points.snapshots("2_3"), points.weights("2_3")
    speeds = np.abs([snapshot.velocities[0, 0] for snapshot in snapshots])
    assert np.abs(snapshots.xyz).max() < 0.02 * speeds.max() * 1.1
    # Flux-weighted speeds are Rayleigh distributed; Maxwell's would average 0.80.
    error = np.sqrt((2 - np.pi / 2) * (weights**2).sum())
    assert weights @ speeds == pytest.approx(np.sqrt(np.pi / 2), abs=4 * error)
    assert error < 0.04


@pytest.mark.parametrize("counts", [True, False])
def test_a_budget_is_kept_and_beats_even_sampling(counts):
    """The well is lopsided, so that even sampling wastes most of its effort beyond the barrier."""
    setup = double_well(levels=(-0.8, -0.4, 0, 0.2, 0.4, 0.5, 0.6, 0.7, 0.75, 0.8))
    options = {} if counts else two_step_only(setup)
    # An error from 32 blocks is itself uncertain by an eighth. A run to a number of samples gives
    # half its cost to the count too, so there is less to gain, and that takes several seeds to see.
    ratios = []
    for seed in range(1, 5 if counts else 2):
        even = ms.analyze(simulate(setup, samples=1500, seed=seed, **options))
        goal = {"budget": even.force_evaluations}
        result = ms.analyze(simulate(setup, samples=None, seed=seed, goal=goal, **options))
        assert 0.95 < result.force_evaluations / even.force_evaluations < 1.02
        # The usual reference is hardly more precise than this result.
        assert_agrees(result, *well_truth(walkers=40_000), precise_to=0.08)
        ratios.append(log_error(result.mfpt_interval) / log_error(even.mfpt_interval))
    assert np.mean(ratios) < (1 if counts else 0.85)


def test_a_precision_is_reached_without_wasting_half_the_effort():
    result = ms.analyze(simulate(double_well(), samples=None, goal={"precision": 0.03}))
    assert 0.03 / np.sqrt(2) < log_error(result.mfpt_interval) < 0.03 * 1.05  # Student's t


def test_users_own_umbrella_snapshots_are_used_with_their_restraint():
    setup, rng = double_well(), np.random.default_rng(0)
    x = np.linspace(-1, 0.2, 5001)
    density = np.exp(-well_energy(x) - 20 * (x + 0.4 - 0.1) ** 2)
    snapshots = [
        at(setup.engine, place) for place in rng.choice(x, 4000, p=density / density.sum())
    ]
    starts = ms.StartSampling(umbrellas=[ms.Umbrella("1_2", snapshots, 40.0, offset=0.1)])
    result = ms.analyze(simulate(setup, samples=1000, starts=starts))
    assert result.milestones["1_2"]["samples"] > 1000
    assert_agrees(result, *well_truth(), precise_to=0.1)


def test_a_ring_is_crossed_both_ways_round():
    milestones = ms.LevelMilestones(ms.PositionCV("x", 0), [0, 1, 2, 3], period=4)
    flat = paths.engines.toy.LinearSlope([0.0], 0.0)
    engine = paths.engines.toy.Engine(
        {
            "integ": paths.engines.toy.LangevinBAOABIntegrator(0.01, 1.0, 5.0),
            "n_steps_per_frame": 1,
        },
        paths.engines.toy.Topology(1, [1.0], flat),
    )
    setup = double_well()._replace(
        network=ms.MilestoningNetwork(milestones, "0_1", "2_3"),
        engine=engine,
        snapshot=at(engine, 0),
    )
    result = ms.analyze(simulate(setup, samples=2000))
    (_, (share, (low, high))), _ = result.pathways()
    assert high - low < 0.15
    assert share == pytest.approx(0.5, abs=SIGMAS * (high - low) / (2 * 1.96))


def test_unfinished_legs_and_skipped_cells_are_warned_of():
    warnings = " ".join(ms.analyze(simulate(double_well(), max_frames=30)).warnings)
    assert "reached the length limit" in warnings
    coarse = double_well(levels=np.arange(-4, 5) / 10, n_steps_per_frame=6, cv=function_cv())
    warnings = " ".join(
        ms.analyze(
            simulate(coarse, samples=6, starts=ms.StartSampling(spacing=1), counting=False),
            partial=True,
        ).warnings
    )
    assert "skipped a cell" in warnings
    assert "under 10 frames" in warnings


@pytest.mark.parametrize(("threshold", "is_warned"), [(0.8, True), (1, False)])
def test_an_iteration_says_if_it_left_milestones_alone(threshold, is_warned):
    method = ms.LocalIteration(threshold=threshold)
    result = ms.analyze(simulate(double_well(), method, goal={"iterations": 1}))
    assert any("keep their first pass" in text for text in result.warnings) == is_warned
    assert "convergence" in topics(result)  # one iteration cannot be shown to have settled


def ring_of_anchors(places):
    """Free diffusion along a periodic x, in a harmonic channel."""
    engine = toy_engine(paths.engines.toy.HarmonicOscillator([0.0, 4.0], [1, 1], [0, 0]), 2)
    cvs = [ms.PositionCV("x", 0), ms.PositionCV("y", 1)]
    milestones = ms.VoronoiMilestones(cvs, places, periods=[4, None])
    network = ms.MilestoningNetwork(milestones, "0_1", "2_3")
    return Setup(network, engine, at(engine, *places[0]))


def test_a_face_on_both_sides_of_a_periodic_cv_is_warned_of():
    def findings(places):
        result = ms.analyze(
            simulate(ring_of_anchors(places), samples=50, counting=False), partial=True
        )
        return [f.text for f in result.diagnostics if f.topic == "split faces" and f.is_warning]

    assert "0_1" in findings([[0, -0.5], [2, -0.5], [1, 1.5], [1, 2.5]])[0]
    assert not findings([[0, 0], [1, 0], [2, 0.1], [3, 0]])


def test_ridges_get_their_flux_from_detailed_balance_also_in_a_local_iteration():
    simulate(mueller(), ms.LPT(), 200, file="run.db", **two_step_only(mueller()))
    first = ms.analyze("run.db")
    assert "inferred" in [finding.topic for finding in first.diagnostics]
    matrix = first.transition_matrix()
    assert ((matrix > 0) == (matrix > 0).T).loc["2_3"].all()
    simulate(mueller(), ms.LocalIteration(), 200, file="run.db", goal={"iterations": 1})
    iterated = ms.analyze("run.db").transition_matrix()
    assert iterated.loc["2_3"].to_dict() == pytest.approx(matrix.loc["2_3"].to_dict())
    assert iterated.loc["2_3"].between(0, 1e-4, inclusive="right").any()
