"""High barriers, with walkers that move by dynamics; and what is said when a count is in doubt."""

import numpy as np
import openpathsampling as paths
import pytest
import rare_events
from hypothesis import given
from hypothesis import strategies as st
from openpathsampling.engines import toy
from rare_events import SURFACES
from systems import (
    SIGMAS,
    assert_agrees,
    assert_mean,
    at,
    double_well,
    log_error,
    simulate,
    topics,
    toy_engine,
    well_energy,
    well_truth,
)

import ops_milestoning as ms
from ops_milestoning.analysis.diagnostics import _uncertainty
from ops_milestoning.models.setup import Setup
from ops_milestoning.simulation.work import roaming
from ops_milestoning.starts.flattening import Epoch, Flattened, log_populations
from ops_milestoning.starts.moves import _as_moves
from ops_milestoning.study import trust
from ops_milestoning.study.burn_in import settled_roams
from ops_milestoning.study.records import Roam
from ops_milestoning.study.trapping import sluggish_walkers

BY_DYNAMICS = ms.StartSampling(by_dynamics=True)
# The truths of the surfaces come from a grid.
GRID_ERROR = 0.05


def on_budget(setup, budget, starts=BY_DYNAMICS, **options):
    return simulate(setup, samples=None, goal={"budget": budget}, starts=starts, **options)


@pytest.mark.parametrize("name", ["deep_plain", "abyss"])
def test_walkers_that_move_by_dynamics_cross_a_barrier_of_any_height(name):
    result = ms.analyze(on_budget(SURFACES[name].on_toy(), 4e6))
    assert_agrees(result, SURFACES[name].truth, GRID_ERROR)
    assert result.round_trips > 50
    assert result.counted.passages > 100
    assert not result.warnings


def test_an_openmm_system_crosses_twenty_three_kt():
    surface = SURFACES["deep_plain"]
    result = ms.analyze(on_budget(surface.on_openmm(), 1e6, starts=None))
    assert_agrees(result, surface.truth, GRID_ERROR)
    assert result.round_trips > 20


def test_frames_under_changing_biases_are_boltzmann_distributed():
    with on_budget(double_well(8.0), 2e6).open_archive() as archive:
        tables = [archive.array(batch.key, "frame_table") for batch in settled_roams(archive)]
    _, weights, _, x = np.concatenate(tables).T
    grid = np.linspace(-4, 4, 4001)
    assert_mean(x**2, np.average(grid**2, weights=np.exp(-well_energy(grid, 8.0))), weights)


@given(
    st.lists(st.floats(-3, 3), min_size=2, max_size=12),
    st.lists(st.floats(-2, 2), min_size=13, max_size=13),
    st.integers(0, 12),
)
def test_moves_give_the_free_energy_however_far_the_histogram_is_from_equilibrium(
    steps, bias, peak
):
    """The moves are those of a Metropolis chain, from walkers that crowd around one centre."""
    log_z = np.cumsum([0, *steps])
    heights = np.array(bias[: len(log_z)])
    biased = log_z + heights
    are_neighbours = np.abs(np.subtract.outer(*[np.arange(len(log_z))] * 2)) == 1
    moves = 0.5 * are_neighbours * np.exp(np.minimum(biased[None] - biased[:, None], 0))
    moves += np.diag(1 - moves.sum(axis=1))
    counts = moves * 1e9 * 0.5 ** np.abs(np.arange(len(log_z)) - peak)[:, None]
    found = log_populations([Epoch(heights, _as_moves(counts, counts))], np.ones(len(log_z), bool))
    assert np.diff(found) == pytest.approx(steps, abs=0.02)


def test_a_frozen_bias_that_stops_the_walkers_is_mended_when_the_file_is_continued(monkeypatch):
    surface = SURFACES["deep_plain"]
    with monkeypatch.context() as patch:  # The first run learns nothing from its walkers' moves.
        patch.setattr(roaming, "flattened", lambda _, free: Flattened(0.0 * free, 0.0, free))
        stuck = ms.analyze(on_budget(surface.on_toy(), 1e6, file="run.db"), partial=True)
    assert stuck.round_trips == 0
    assert "round trips" in topics(stuck)
    simulation = on_budget(surface.on_toy(), 5e6, file="run.db")
    with simulation.open_archive() as archive:
        first_frozen = min(batch.index for batch in archive.of_kind(Roam) if batch.is_frozen)
        assert min(batch.index for batch in settled_roams(archive)) > first_frozen
    mended = ms.analyze(simulation)
    assert mended.round_trips > 50
    assert_agrees(mended, surface.truth, GRID_ERROR)


def test_a_count_rests_on_the_chain_if_the_walkers_made_no_round_trip(monkeypatch):
    monkeypatch.setattr(trust, "round_trips", lambda _: 0)
    result = ms.analyze(on_budget(double_well(), 2e6))
    assert result.counted
    assert "populations" in topics(result, warnings=False)
    assert_agrees(result, *well_truth())


def test_populations_that_disagree_with_the_chain_are_set_aside_with_a_warning(monkeypatch):
    simulation = on_budget(double_well(), 2e6)
    assert not ms.analyze(simulation).warnings
    populations = trust.populations

    def with_an_overfull_reactant(*arguments):
        roamed = populations(*arguments)
        return roamed._replace(population=roamed.population * [9, 9, 1, 1, 1, 1])

    monkeypatch.setattr(trust, "populations", with_an_overfull_reactant)
    result = ms.analyze(simulation)
    truth, _ = well_truth()
    assert topics(result) >= {"populations"}
    assert result.mfpt == pytest.approx(truth, rel=0.3)
    assert result.mfpt_interval[1] > 5 * truth
    monkeypatch.setattr(trust, "FEW_SAMPLES", 10**6)  # A thin chain overrules nothing.
    assert "populations" not in topics(ms.analyze(simulation))


@pytest.mark.parametrize("make", [SURFACES["deep_switch"].on_toy, rare_events.hysteresis_along_y])
def test_a_barrier_across_the_cv_is_blamed_on_the_cv(make):
    result = ms.analyze(on_budget(make(), 5e6, starts=None))
    finding = next(f for f in result.diagnostics if f.topic == "poor CV")
    assert finding.is_warning
    assert "as a CV" in finding.advice


def test_walkers_that_hardly_travel_beside_busy_ones_are_called_trapped():
    """On the hysteresis potential, such walkers gave a quarter of the MFPT."""
    assert sluggish_walkers(np.array([45] * 8 + [2] * 24))[:2] == (24, 32)
    assert sluggish_walkers(np.random.default_rng(0).poisson(45, 32)) is None
    assert sluggish_walkers(np.array([5] * 8 + [0] * 24)) is None


def test_walkers_that_cover_the_cv_but_never_cross_are_blamed_on_the_cv():
    result = ms.analyze(on_budget(SURFACES["deep_switch"].on_toy(), 5e6))
    assert any("barrier that the CVs miss holds them back" in text for text in result.warnings)


def test_a_long_lived_intermediate_is_named():
    result = ms.analyze(on_budget(SURFACES["ladder"].on_toy(), 3e6, starts=None))
    places = [intermediate.cvs["x"] for intermediate in result.intermediates]
    assert places == pytest.approx([-0.9, 0.7], abs=0.25)  # where the two wells lie


@given(st.floats(1e-3, 1e3), st.floats(1.01, 1e4))
def test_the_stated_error_agrees_with_the_interval(first_order, factor):
    text, is_wide = _uncertainty(first_order, (1.0, factor))
    if is_wide:
        assert f"a factor of {factor:.3g}" in text
        assert factor > 5
    else:
        stated = int(text.split("about ")[1].split("%")[0]) / 100
        assert np.log(factor) / 6 - 0.005 <= stated <= np.log(factor) / 3.4 + 0.005


def test_a_network_of_only_two_states_counts_passages():
    setup = double_well()
    x = ms.PositionCV("x", 0)
    left = paths.CVDefinedVolume(x, -np.inf, -0.8).named("left")
    right = paths.CVDefinedVolume(x, 0.8, np.inf).named("right")
    setup = setup._replace(network=ms.MilestoningNetwork(paths.TPSNetwork(left, right)))
    result = ms.analyze(on_budget(setup, 4e6, starts=None))
    assert result.counted.passages > 30
    assert_agrees(result, *well_truth())


def test_a_barrier_between_two_levels_is_named_and_a_well_covered_one_is_not():
    gapped = ms.analyze(simulate(double_well(6.0, (-1, -0.8, -0.6, 0.6, 0.8, 1)), samples=2000))
    (finding,) = [f for f in gapped.diagnostics if f.topic == "gap"]
    assert "between 2_3 and 3_4" in finding.text
    assert topics(ms.analyze(simulate(double_well())), warnings=False).isdisjoint(
        {"gap", "end state"}
    )


def test_a_reactant_far_up_the_wall_of_its_well_does_not_stall_a_precision():
    engine = toy_engine(toy.DoubleWell([12.0], [1.0]), dt=0.005, friction=20.0)
    network = rare_events.first_to_last(ms.PositionCV("x", 0), np.linspace(-1.4, 1, 16))
    setup = Setup(network, engine, at(engine, -1.0))
    result = ms.analyze(simulate(setup, samples=None, goal={"precision": 0.2, "budget": 1e9}))
    assert result.force_evaluations < 1e8
    assert [well.cvs["x"] for well in result.intermediates] == pytest.approx([-1], abs=0.2)
    assert "end state" in topics(result, warnings=False)
    assert "poor CV" not in topics(result)


def test_the_free_energy_panel_draws_equal_wells_equal_across_a_gap_in_the_levels():
    setup = double_well(12.0, (-1, -0.85, -0.7, 0.7, 0.85, 1))
    result = ms.analyze(on_budget(setup, 2e6, starts=None), partial=True)
    figure = result.plot()
    (axes,) = [axes for axes in figure.axes if axes.get_title() == "Free energy / kT"]
    x, energy = next(line.get_xydata() for line in axes.lines if len(line.get_xdata()) > 10).T
    assert np.nanmin(energy[x > 0]) == pytest.approx(np.nanmin(energy[x < 0]), abs=1)


def test_rates_into_a_state_that_is_never_left_are_counted():
    result = ms.analyze(on_budget(rare_events.ops_mistis(), 2e6, starts=None))
    rates, lows, highs = (result.rate_matrix(which) for which in ("rate", "low", "high"))
    for pair in (("A", "B"), ("A", "C"), ("B", "A")):
        error = np.hypot(log_error((lows.loc[pair], highs.loc[pair])), 0.03)
        assert abs(np.log(rates.loc[pair] / rare_events.MISTIS_RATE)) < SIGMAS * error < np.log(2)
    assert not any("A -> C" in text for text in result.warnings)
