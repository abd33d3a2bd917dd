import numpy as np
import openpathsampling as paths
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openmm import unit
from scipy.spatial import cKDTree
from systems import at, double_well, toy_engine, well_surface

import ops_milestoning as ms
from ops_milestoning.geometry.cells import locate, next_cell
from ops_milestoning.geometry.partition import Partition

X, Y = ms.PositionCV("x", 0), ms.PositionCV("y", 1)
seeds = st.integers(0, 10**6)


@given(seeds, st.booleans())
def test_voronoi_cells_agree_with_a_tree_search(seed, periodic):
    rng, scales, box = np.random.default_rng(seed), np.array([1, 3.0]), np.array([2, 5.0])
    anchors, points = rng.random((7, 2)) * box, rng.normal(size=(30, 2)) * 4
    partition = Partition.from_anchors(anchors, box if periodic else None, scales)
    tree = cKDTree(anchors / scales, boxsize=box / scales if periodic else None)
    found = [locate(partition.cells, point / scales) for point in points]
    assert found == tree.query(points / scales)[1].tolist()


@given(seeds)
def test_a_jump_crosses_every_face_on_its_line(seed):
    rng = np.random.default_rng(seed)
    anchors, (before, after) = rng.random((8, 2)), rng.random((2, 2))
    cells = Partition.from_anchors(anchors).cells
    walked = cKDTree(anchors).query(np.linspace(before, after, 20_000))[1]
    route = [walked[0]]
    while route[-1] != walked[-1]:
        route.append(next_cell(cells, route[-1], walked[-1], before, after))
    assert route == walked[np.diff(walked, prepend=-1) != 0].tolist()


def test_periodic_levels_form_a_ring():
    engine, ring = toy_engine(well_surface()), ms.LevelMilestones(X, [-120, 0, 120], period=360)
    assert ring.labels == ["0_1", "1_2", "0_2"]
    assert [ring.cell_index(at(engine, x)) for x in (-170, 170, -60, 60, 420)] == [0, 0, 1, 2, 2]
    assert ring.cell(1)(at(engine, 300))
    assert not (ring.cell(0) | ring.cell(2))(at(engine, 300))


LINE = ms.LevelMilestones(X, [0, 1, 2])
DISTANCE = ms.DistanceCV("d", [0, 1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ms.LevelMilestones(X, [0, 2, 1]), "sorted.*1 follows 2"),
        (lambda: ms.LevelMilestones(X, [0, 1, 1]), "level 1 is repeated"),
        (lambda: ms.LevelMilestones(X, [0, np.nan]), "finite"),
        (lambda: ms.LevelMilestones(X, [-180, 0, 180], 360), "whole period"),
        (lambda: ms.LevelMilestones(np.sin, [0, 1]), "FunctionCV"),
        (lambda: ms.LevelMilestones(DISTANCE, [1, 2] * unit.degree), "degree"),
        (lambda: ms.VoronoiMilestones([X, Y], [[0, 0], [1, 1], [0, 0]]), "0 and 2 are duplicates"),
        (lambda: ms.VoronoiMilestones([X, Y], [[0], [1], [2]]), "2 CV"),
        (lambda: ms.MilestoningNetwork(LINE, "0_1", "0_1"), "both reactant and product"),
        (lambda: ms.MilestoningNetwork(LINE, "0_1", "7_8"), "unknown milestone '7_8'"),
        (lambda: ms.MilestoningNetwork(LINE, "0_1", "0_2"), "do not touch"),
        (lambda: ms.MilestoningNetwork(LINE, "A", "1_2"), "unknown milestone 'A'"),
    ],
)
def test_bad_geometry_is_refused_with_its_cause(make, message):
    with pytest.raises(ms.MilestoningError, match=message):
        make()


def test_interfaces_and_states_name_the_milestones():
    interfaces = paths.VolumeInterfaceSet(X, -np.inf, [-0.8, -0.4, 0.0])
    milestones = ms.LevelMilestones.from_interfaces(interfaces, extra_levels=[0.4, 0.8])
    assert milestones == double_well().network.milestones
    left, right = paths.CVDefinedVolume(X, -np.inf, -0.8), paths.CVDefinedVolume(X, 0.8, np.inf)
    network = ms.MilestoningNetwork(milestones, left, right)
    assert (network.reactant, network.product) == (("0_1",), ("4_5",))
    for cv in (X, Y):  # an edge that is no level becomes a milestone of its own
        network = ms.MilestoningNetwork(milestones, left, paths.CVDefinedVolume(cv, 0.7, np.inf))
        assert "4_7" in network.product
