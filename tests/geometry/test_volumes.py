"""Cells of volumes, against the volumes themselves."""

import itertools
import operator

import numpy as np
import openmm
import openpathsampling as paths
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from systems import at, toy_engine

import ops_milestoning as ms
from ops_milestoning.dynamics.molecular.volume_expressions import heights_over
from ops_milestoning.geometry.cells import gap, locate, next_cell
from ops_milestoning.geometry.depths import clearance
from ops_milestoning.geometry.regions import partition_from

X, Y = ms.PositionCV("x", 0), ms.PositionCV("y", 1)
ENGINE = toy_engine(ms.MuellerBrown(), 2)
POINTS = np.random.default_rng(0).uniform(-4, 4, (60, 2))
BOUNDS = st.sampled_from([-2.5, -1.0, 0.0, 0.5, 2.0])
RANGES = st.one_of(
    st.builds(lambda cv, a, b: paths.CVDefinedVolume(cv, min(a, b), max(a, b)),
              st.sampled_from([X, Y]), BOUNDS | st.just(-np.inf), BOUNDS | st.just(np.inf)),
    st.builds(lambda a, b: paths.PeriodicCVDefinedVolume(Y, a, b, -3, 3), BOUNDS, BOUNDS),
    st.builds(lambda a, b: paths.PeriodicCVDefinedVolume(X, a, b), BOUNDS, BOUNDS),
)  # fmt: skip
KINDS = (paths.UnionVolume, paths.IntersectionVolume, paths.RelativeComplementVolume)
VOLUMES = st.recursive(
    RANGES,
    lambda parts: (
        st.builds(paths.volume.NegatedVolume, parts)
        | st.builds(lambda kind, a, b: kind(a, b),
                    st.sampled_from([*KINDS, paths.SymmetricDifferenceVolume]), parts, parts)
    ),
    max_leaves=3,
)  # fmt: skip


def milestones_of(volumes):
    try:
        return ms.VolumeMilestones(volumes)
    except ms.MilestoningError as error:
        assert "holds no snapshot" in str(error) or "holds every snapshot" in str(error)
        assume(False)


@given(st.lists(VOLUMES, min_size=1, max_size=3))
def test_a_snapshots_cell_is_the_first_volume_that_holds_it(volumes):
    milestones = milestones_of(volumes)
    order = milestones.partition.order
    for snapshot in (at(ENGINE, *point) for point in POINTS):
        holding = [index + 1 for index in order if milestones.volumes[index](snapshot)]
        assert milestones.cell_index(snapshot) == (*holding, 0)[0]
    stored = partition_from(milestones.partition.describe())
    assert np.array_equal(stored.cells.volumes, milestones.partition.cells.volumes)


@given(st.lists(VOLUMES, min_size=1, max_size=3), st.booleans())
def test_a_jump_leads_through_cells_to_its_end_and_no_surface_is_nearer_than_said(volumes, ground):
    milestones = milestones_of([*volumes, *[ms.LevelMilestones(X, [-0.7, 0.3, 1.1])] * ground])
    cells = milestones.partition.cells
    values = [milestones.values(at(ENGINE, *point)) for point in POINTS]
    for before, after in itertools.pairwise(values):
        route, last = [locate(cells, before)], locate(cells, after)
        if route[0] != last:
            low, high = sorted([route[0], last])
            is_face = milestones.partition.touch((low, high))
            assert not is_face or gap(cells, low, high, before) * gap(cells, low, high, after) < 0
        while route[-1] != last:
            route.append(next_cell(cells, route[-1], last, before, after))
            assert len(set(route)) == len(route)
        step = (after - before) / np.linalg.norm(after - before)
        if not ground:
            assert (
                locate(cells, before + 0.99 * clearance(cells.volumes, before) * step) == route[0]
            )


def test_openmm_finds_the_same_surfaces():
    box = paths.PeriodicCVDefinedVolume(Y, 2, -1, -3, 3) & paths.CVDefinedVolume(X, -1, 2)
    milestones = ms.VolumeMilestones([box | ~paths.CVDefinedVolume(X, -3, 3)])
    scales, cells = milestones.partition.scales, milestones.partition.cells
    axes = [f"ms_s{k} = {cv.name}/{scales[k]}" for k, cv in enumerate(milestones.cvs)]
    force = openmm.CustomExternalForce("; ".join([heights_over(cells.volumes)[1], *axes]))
    force.addParticle(0)
    system = openmm.System()
    system.addParticle(1)
    system.addForce(force)
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(1), platform)
    for point in POINTS:
        context.setPositions([[*point, 0]])
        height = context.getState(getEnergy=True).getPotentialEnergy()._value
        assert height == pytest.approx(-gap(cells, 0, 1, milestones.values(at(ENGINE, *point))))


def span(low, high, cv=X):
    return paths.CVDefinedVolume(cv, low, high)


A, B = span(-2, -1).named("A"), span(1, 2, Y).named("B")
AROUND_A = paths.VolumeInterfaceSet(X, -2, [-1, -0.5, 0])


@pytest.mark.parametrize(
    ("make", "states"),
    [
        (lambda: ms.MilestoningNetwork(ms.LevelMilestones.from_interfaces(AROUND_A), A, B), "AB"),
        (lambda: ms.MilestoningNetwork(AROUND_A, A, ~AROUND_A[2]), "AB"),
        (lambda: ms.MilestoningNetwork([*AROUND_A, B], A, [B, span(3, 4)]), "ABC"),
        (lambda: ms.MilestoningNetwork(paths.MISTISNetwork([(A, AROUND_A, B)])), "AB"),
        (lambda: ms.MilestoningNetwork(paths.TISTransition(A, B, AROUND_A, X)), "AB"),
        (lambda: ms.MilestoningNetwork(paths.TPSNetwork(B, A)), "BA"),
        (lambda: ms.MilestoningNetwork(AROUND_A, states={"in": A, "out": B}), ["in", "out"]),
    ],
)
def test_ordinary_states_and_networks_are_taken(make, states):
    paths.InterfaceSet._reset()
    network = make()
    assert list(network.states) == list(states)
    assert set(network.owners.tolist()) == {-1, *range(len(states))}
    assert network.owners[network.milestones.cell_index(at(ENGINE, -1.5, 0))] == (states == "BA")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ms.MilestoningNetwork(AROUND_A, A, span(-1.2, 3)), "states .* and .* overlap"),
        (lambda: ms.MilestoningNetwork([span(1, 1)], A, B), "holds no snapshot"),
        (lambda: ms.MilestoningNetwork([A | ~A], A, B), "holds every snapshot"),
        (lambda: ms.MilestoningNetwork(AROUND_A, states=[A]), "at least two states"),
        (lambda: ms.MilestoningNetwork(AROUND_A, states=[A, span(-2, -1)]), "given twice"),
        (lambda: ms.MilestoningNetwork(AROUND_A, A), "a reactant and a product"),
        (lambda: ms.MilestoningNetwork([A, 3], A, B), "OPS volumes"),
    ],
)
def test_volumes_that_make_no_sense_are_named(make, message):
    with pytest.raises(ms.MilestoningError, match=message):
        make()


def test_milestones_take_their_period_from_the_states():
    first, second = (paths.PeriodicCVDefinedVolume(X, *e, -3, 3) for e in ((2, -2), (-1, 0)))
    levels = ms.LevelMilestones(X, [0, 1, 2])
    assert ms.MilestoningNetwork(levels, first, second).milestones.partition.periods[0] == 6
    with pytest.raises(ms.MilestoningError, match="period 6 in a state, but 360"):
        ms.MilestoningNetwork(ms.LevelMilestones(X, [0, 1, 2], 360), first, second)
    assert operator.eq(*(ms.LevelMilestones.from_interfaces(s) for s in (AROUND_A, [AROUND_A])))


def test_two_interface_sets_around_one_state_do_not_hide_each_other():
    paths.InterfaceSet._reset()
    below = {cv: paths.CVDefinedVolume(cv, -np.inf, -1) for cv in (X, Y)}
    above = {cv: paths.CVDefinedVolume(cv, 1, np.inf) for cv in (X, Y)}
    corner, rows = (below[X] & below[Y]).named("corner"), []
    for along, across in ((X, Y), (Y, X)):
        interfaces = paths.VolumeInterfaceSet(along, -np.inf, [-1, -0.6, -0.2, 0.2])
        rows.append((corner, interfaces, (above[along] & below[across]).named(along.name)))
    milestones = ms.MilestoningNetwork(paths.MISTISNetwork(rows)).milestones
    way = [-1.5, -0.8, -0.4, 0.0, 0.5, 1.5]
    for points in ([(step, -1.5) for step in way], [(-1.5, step) for step in way]):
        assert len({milestones.cell_index(at(ENGINE, *point)) for point in points}) == len(way)
