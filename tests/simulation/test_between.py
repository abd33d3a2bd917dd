"""Two states in, the rate out: placed milestones, missing variables, routes and their files."""

import json
import shutil

import numpy as np
import openpathsampling as paths
import pytest
import rare_events as cases
from commands import cli
from openpathsampling.engines import toy
from systems import LEVELS, assert_agrees, at, double_well, simulate, topics, toy_engine, well_truth

import ops_milestoning as ms
from ops_milestoning.models.setup import Setup
from ops_milestoning.simulation.coordinator import Coordinator
from ops_milestoning.study.header import Header
from ops_milestoning.study.passages import CENSUS_LOW
from ops_milestoning.study.records import DrawnShots, Exploration, Stretch
from ops_milestoning.study.study import Batch

BY_DYNAMICS = ms.StartSampling(by_dynamics=True)
# The grid's truths are good to this share.
GRID_ERROR = 0.05


def on_budget(setup, budget, file=None, **options):
    return simulate(setup, None, None, file=file, goal={"budget": budget}, **options)


def simple_well(height=4.0):
    return cases.from_two_states(double_well(height))


def in_two_dimensions():
    """A barrier of about 7 kT that lies across x."""
    surface = toy.OuterWalls([0.1, 0.15], [0.0, 0.0])
    for side in (-1, 1):
        surface += toy.Gaussian(-9.0, [0.35, 4.0], [1.2 * side, -0.9 * side])
    engine = toy_engine(surface, 2, 0.04, 2.0)
    network = cases.first_to_last(ms.PositionCV("x", 0), [-1.2, 1.2])
    return cases.from_two_states(Setup(network, engine, at(engine, -1.2, 0.9)))


def test_levels_are_placed_a_few_kt_apart_from_edge_to_edge():
    setup = cases.from_two_states(cases.SURFACES["deep_plain"].on_toy())
    simulation = on_budget(setup, 3e6, starts=BY_DYNAMICS)
    result = ms.analyze(simulation)
    assert_agrees(result, cases.SURFACES["deep_plain"].truth, GRID_ERROR)
    assert not result.warnings
    assert result.force_evaluations < 1.03 * 3e6

    milestones = setup.network.placed_in(simulation).milestones
    assert isinstance(milestones, ms.LevelMilestones)
    levels = milestones.partition.points[:, 0]
    assert (levels[0], levels[-1]) == (-1.2, 1.2)
    energies = -26 * np.exp(-2 * (levels + 1.2) ** 2) - 24 * np.exp(-2 * (levels - 1.2) ** 2)
    assert np.abs(np.diff(energies)).max() < 4
    assert len(levels) < 35
    assert simulation.network.milestones == milestones


def test_heat_finds_a_route_off_to_the_side_and_its_variable():
    """Along x alone, walkers cross the nearer barrier, and the MFPT is thirty times too long."""
    surface = cases.SURFACES["far_channel"]
    simulation = on_budget(cases.from_two_states(surface.on_toy()), 6e6, starts=BY_DYNAMICS)
    result = ms.analyze(simulation)
    assert_agrees(result, surface.truth, GRID_ERROR)
    low, high = result.mfpt_interval
    assert surface.truth / 4 < low < high < 4 * surface.truth
    assert simulation.network.milestones.cvs[1].name.endswith("y")
    main = result.routes[0]
    assert main.share > 0.8
    assert abs(list(main.cvs.values())[1]) > 0.6  # The near route crosses at y = 0.3.
    assert "heating the whole system" in next(
        f.text for f in result.diagnostics if f.topic == "routes"
    )


@pytest.fixture(scope="module")
def tiled(tmp_path_factory):
    file = tmp_path_factory.mktemp("tiled") / "tiled.db"
    setup = in_two_dimensions()
    on_budget(setup, 3e6, file)
    return setup, file


def test_a_barrier_across_the_cv_gives_the_brute_force_mfpt(tiled):
    setup, file = tiled
    placed = setup.network.placed_in(file)
    assert len(placed.milestones.cvs) == 2
    brute_force = ms.analyze(simulate(setup._replace(network=placed), ms.LongR(), 300))
    result = ms.analyze(file)
    assert result.counted
    assert_agrees(result, brute_force.mfpt, 300**-0.5)


def test_long_r_shares_its_passages_among_few_trajectories():
    """On `in_two_dimensions`, 128 trajectories with 300 passages gave a sixth too much."""
    with simulate(double_well(1.0), ms.LongR(), 100).open_archive() as archive:
        assert sum(chunk.walkers for chunk in archive.of_kind(Stretch) if chunk.index == 0) == 20


def test_anchors_that_no_walker_visits_are_warned_of(tiled, monkeypatch):
    def without_some_cells(batch, name):
        table = read(batch, name)
        return table[~np.isin(table[:, CENSUS_LOW], [3, 4, 5])] if name == "census" else table

    assert "unvisited route" not in topics(ms.analyze(tiled[1]))
    read = Batch.array
    monkeypatch.setattr(Batch, "array", without_some_cells)
    assert "unvisited route" in topics(ms.analyze(tiled[1]))


def test_placed_anchors_are_drawn_and_reported(tiled):
    result = ms.analyze(tiled[1])
    result.plot("tiled.png")
    assert "anchors on x and" in str(result)
    assert json.loads(result.to_json())["routes"][0]["share"] == result.routes[0].share


def test_placed_anchors_give_nested_interfaces(tiled):
    setup, file = tiled
    interfaces = setup.network.placed_in(file).interfaces()
    points = np.random.default_rng(0).uniform(-1.3, 1.3, (60, 2))
    inside = np.array([[v(at(setup.engine, *point)) for point in points] for v in interfaces])
    assert len(inside) > 3
    assert (np.diff(inside.astype(int), axis=0) >= 0).all()
    assert inside[0, points[:, 0] < -1.2].all()
    assert not inside[-1, points[:, 0] > 1.2].any()


def test_placed_levels_make_a_tis_network_and_serve_another_study():
    setup = simple_well()
    placed = setup.network.placed_in(on_budget(setup, 3e5))
    interfaces = placed.interfaces()
    assert interfaces.lambdas == placed.milestones.partition.points[:-1, 0].tolist()
    reactant, product = setup.network.milestones.states
    assert paths.MISTISNetwork([(reactant, interfaces, product)]).sampling_ensembles
    again = on_budget(setup._replace(network=placed), 1e6, seed=2)
    assert_agrees(ms.analyze(again), *well_truth())
    with again.open_archive() as archive:
        assert not archive.of_kind(Exploration)


@pytest.mark.parametrize(
    "method", [ms.BI(3), ms.ExM(), ms.LocalIteration(ms.LPT()), ms.LongR()], ids=repr
)
def test_the_papers_methods_run_on_placed_milestones(method):
    result = ms.analyze(simulate(simple_well(), method, 600))
    assert_agrees(result, *well_truth())


def test_a_run_that_is_stopped_in_any_phase_resumes_to_the_same_digits(monkeypatch):
    setup = in_two_dimensions()
    whole = ms.analyze(on_budget(setup, 1.2e6), partial=True)
    real_store = Coordinator._store
    stored = []

    def store_and_stop(self, entries):
        real_store(self, entries)
        stored.append(entries)
        if len(stored) in (3, 30, 60, 90, 150):
            raise KeyboardInterrupt

    monkeypatch.setattr(Coordinator, "_store", store_and_stop)
    headers = set()
    while True:
        simulation = ms.MilestoningSimulation(
            "stopped.nc", *setup[:3], seed=1, workers=1, progress=False
        )
        try:
            simulation.run(budget=1.2e6)
            break
        except KeyboardInterrupt:
            with simulation.open_archive() as archive:
                headers.add(len(archive.of_kind(Header)))
    assert len(headers) > 1
    assert ms.analyze(simulation, partial=True).to_json() == whole.to_json()


def test_workers_give_the_same_result_as_one_process(tiled):
    setup, file = tiled
    results = []
    for name, workers in (("alone.db", 1), ("continued.db", 2)):
        shutil.copy(file, name)
        on_budget(setup, 3.2e6, name, workers=workers)
        results.append(ms.analyze(name).mfpt)
    assert results[0] == results[1] != ms.analyze(file).mfpt


def test_a_tps_network_on_the_command_line_means_the_same():
    setup = simple_well()
    network = paths.TPSNetwork(*setup.network.milestones.states)
    storage = paths.Storage("setup.nc", "w")
    for thing in (setup.snapshot, setup.engine, network):
        storage.save(thing)
    storage.close()
    options = "--budget", "6e5", "--seed", "1", "--workers", "1", "--json"
    printed = json.loads(cli("run", "setup.nc", "-o", "out.nc", *options).stdout)
    assert_agrees(ms.analyze("out.nc"), *well_truth())
    assert len(printed["milestones"]) > 5

    storage = paths.Storage("out.nc", "r")
    assert storage.networks[0].placed_in(storage).milestones.labels == list(printed["milestones"])
    storage.close()
    assert ms.passages("out.nc", 2)


def test_close_milestones_do_not_multiply_the_segments_of_a_check():
    """A segment between these levels costs about ten steps, so a quarter of the budget buys 5e4."""
    setup = cases.SURFACES["deep_plain"]._replace(n_levels=50).on_toy()
    with on_budget(setup, 2e6).open_archive() as archive:
        assert sum(batch.usable for batch in archive.of_kind(DrawnShots)) < 1e4


def test_a_given_cv_replaces_that_of_the_states():
    setup = double_well()
    x = setup.network.milestones.cvs[0]
    square = paths.FunctionCV("square", lambda snapshot: (snapshot.xyz[0][0] + 3) ** 2)
    reactant = paths.CVDefinedVolume(square, 0, (LEVELS[0] + 3) ** 2)
    product = paths.CVDefinedVolume(square, (LEVELS[-1] + 3) ** 2, np.inf)
    network = ms.MilestoningNetwork.between(reactant, product, [x])
    simulation = on_budget(setup._replace(network=network), 2e6)
    assert simulation.network.milestones.cvs[0] == x
    assert_agrees(ms.analyze(simulation), *well_truth())


def test_a_budget_that_ends_in_the_survey_says_so_and_loses_nothing(caplog):
    setup = cases.from_two_states(cases.SURFACES["abyss"].on_toy())
    on_budget(setup, 1e5, "short.db")
    assert "before the milestones were placed" in caplog.text
    with pytest.raises(ms.MilestoningError, match="still being placed"):
        ms.analyze("short.db")
    assert json.loads(cli("status", "short.db", "--json").stdout)["force_evaluations"] > 2e4
    assert ms.analyze(on_budget(setup, 3e6, "short.db")).counted


def test_bad_input_is_refused_before_any_work():
    setup = simple_well()
    reactant, product = setup.network.milestones.states
    between = ms.MilestoningNetwork.between
    with pytest.raises(ms.MilestoningError, match="one OPS volume"):
        between("0_1", product)
    with pytest.raises(ms.MilestoningError, match="not an OPS collective variable"):
        between(reactant, product, [np.sin])
    with pytest.raises(ms.MilestoningError, match="not made of ranges"):
        between(reactant, double_well().network.milestones.cell(5))
    touching = paths.CVDefinedVolume(reactant.collectivevariable, LEVELS[0], np.inf)
    with pytest.raises(ms.MilestoningError, match="Leave room"):
        on_budget(setup._replace(network=between(reactant, touching)), 1e6)

    on_budget(setup, 3e5, "study.db")
    other = between(reactant, product, [reactant.collectivevariable])
    with pytest.raises(ms.MilestoningError, match="different study"):
        on_budget(setup._replace(network=other), 1e6, "study.db")
    with pytest.raises(ms.MilestoningError, match="other states or cvs"):
        other.placed_in("study.db")


def test_restrained_walkers_that_cannot_jump_are_warned_of():
    setup = cases.SURFACES["deep_plain"].on_toy()
    starts = ms.StartSampling(kind="restrained", by_dynamics=True, spacing=50)
    assert "routes" in topics(ms.analyze(simulate(setup, starts=starts, counting=False)))
    assert "routes" in topics(ms.analyze(on_budget(setup, 1e6), partial=True), warnings=False)
