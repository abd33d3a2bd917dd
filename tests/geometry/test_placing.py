"""Anchors and lowest ways on free energies that are written down, and the fit of a 2D bias."""

import numpy as np
import pytest

from ops_milestoning.geometry.grids import Grid
from ops_milestoning.geometry.placing import anchors_between
from ops_milestoning.simulation.axes import _across
from ops_milestoning.starts.bias import Bias
from ops_milestoning.starts.centres import sharpness_for
from ops_milestoning.starts.flattening import Epoch, log_populations
from ops_milestoning.starts.moves import centre_moves, centre_overlaps

GRID = Grid((61, 61), np.zeros(2, bool))
X, Y = GRID.indices.T
STATES = [X <= 5, X >= 55]
BARRIER = 10 * np.exp(-(((X - 30) / 12) ** 2))


def heights_at_the_barrier(energy):
    anchors = anchors_between(GRID, energy, STATES)
    return anchors[np.abs(anchors[:, 0] - 30) < 8, 1]


def test_a_broad_valley_is_one_route():
    assert heights_at_the_barrier(BARRIER + ((Y - 30) / 20) ** 2) == pytest.approx(30, abs=1)


def test_two_valleys_with_a_ridge_between_them_are_two_routes():
    ridge = 6 * np.exp(-(((Y - 30) / 4) ** 2))
    valleys = ((np.abs(Y - 30) - 12) / 6) ** 2 + 0.02 * Y
    heights = heights_at_the_barrier(BARRIER + ridge + valleys)
    assert set(np.sign(heights - 30)) == {-1, 1}


def test_a_slope_that_ends_in_a_gap_of_the_frames_still_gets_anchors():
    """Only the valley at y = 10 leads across, and no frame joins it to the wells at y = 50."""
    wells = np.minimum(((Y - 50) / 5) ** 2 + ((np.abs(X - 30) - 25) / 5) ** 2, 99)
    valley = 11 + ((Y - 10) / 5) ** 2
    energy = np.minimum(wells, valley)
    energy[energy > 13] = np.inf
    anchors = anchors_between(GRID, energy, STATES)
    for side in (anchors[:, 0] < 10, anchors[:, 0] > 50):
        on_the_slope = anchors[side & (anchors[:, 1] > 32) & (anchors[:, 1] < 48)]
        assert len(on_the_slope) >= 3


def test_the_way_that_joins_two_valleys_goes_through_the_gap_in_their_ridge():
    energy = np.where((Y == 30) & (X != 2), 30.0, 0.0)
    ends = np.flatnonzero((X == 40) & np.isin(Y, [10, 50]))
    is_on_the_way = GRID.joining(energy, ends)
    assert is_on_the_way[ends].all()
    assert X[is_on_the_way & (Y == 30)].tolist() == [2]


def test_a_new_cv_has_no_part_along_a_linear_one_and_keeps_that_along_a_curved_one():
    coordinates = np.random.default_rng(0).normal(size=(500, 3))
    direction = np.array([0.6, 0.8, 0.0])
    along_x = 3 * coordinates[:, :1] + 1
    assert _across(direction, coordinates, along_x) == pytest.approx([0, 1, 0])
    assert _across(direction, coordinates, along_x**2) == pytest.approx(direction)


def test_a_long_batch_gives_the_populations_of_many_centres_far_better_from_its_histogram():
    """Under a flat bias, frames from a Gaussian give each centre its blurred density."""
    centres = Grid((20, 20), np.zeros(2, bool)).indices - 9.5
    bias = Bias(centres, np.zeros(2), sharpness_for(1.0), np.zeros(len(centres)))
    width = 4.0
    values = np.random.default_rng(0).normal(0, width, (4, 10_000, 2))
    squares = (centres**2).sum(axis=1)
    exact = -squares / (2 * (width**2 + bias.sigma**2))
    is_central = squares < 6**2

    def error(count):
        epoch = Epoch(bias.heights, count(bias, values)[0])
        return (log_populations([epoch], np.ones(len(centres), bool)) - exact)[is_central].std()

    fewest_frames = values[..., 0].size * np.exp(exact[is_central].min()) / np.exp(exact).sum()
    assert error(centre_overlaps) < fewest_frames**-0.5
    assert error(centre_moves) > 3 * error(centre_overlaps)
