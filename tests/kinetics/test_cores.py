"""Joining states into one rate, and finding the slow motion, against independent answers."""

import numpy as np
import pytest
from deeptime.decomposition import TICA
from deeptime.markov.msm import MarkovStateModel
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from ops_milestoning.geometry.grids import Grid
from ops_milestoning.kinetics.cores import joined
from ops_milestoning.kinetics.slow_motion import SLOW, slowest_between_basins, slowest_motion
from ops_milestoning.study.features import in_words
from ops_milestoning.study.header import Feature
from ops_milestoning.study.memory import _passed_through


@given(st.integers(2, 7), st.integers(0, 1000))
def test_the_joined_rate_is_the_reactive_flux_of_deeptime(states, seed):
    flux = np.triu(np.random.default_rng(seed).lognormal(0, 2, (states, states)), 1)
    flux = (flux + flux.T) / (2 * flux.sum())
    reference = MarkovStateModel(flux / flux.sum(axis=1, keepdims=True)).reactive_flux([0], [1])
    rate, committor = joined(flux[..., None], np.append([0, 1], np.full(states - 2, 0.5)))
    assert rate[0] == pytest.approx(reference.total_flux)
    assert committor[:, 0] == pytest.approx(reference.forward_committor)


def test_a_link_without_passages_gives_no_rate():
    flux = np.zeros((4, 4, 1))
    flux[0, 2] = flux[2, 0] = 1
    flux[1, 3] = flux[3, 1] = 1e-6
    assert joined(flux, np.array([0, 1, 0.3, 0.7]))[0] == 0


def test_one_early_leaver_does_not_condemn_a_core_but_several_do():
    def verdict(arrivals, leavers):
        rows = np.zeros((arrivals, 4))
        rows[:, 2] = 500
        rows[:leavers, 3] = 1
        return _passed_through(rows, lifetime=1e7)

    assert verdict(2, 1) is None
    assert "20% of the arrivals leave at once" in verdict(20, 4)


def relaxing(memories, frames, rng):
    noise = rng.standard_normal((len(memories), frames))
    rows = [signal.lfilter([(1 - m * m) ** 0.5], [1, -m], row) for m, row in zip(memories, noise)]  # noqa: B905
    return np.transpose(rows)


def in_pairs(series):
    return np.stack([series[:-1], series[1:]], axis=1)


def test_the_slowest_motion_is_that_of_deeptimes_tica():
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.standard_normal((5, 5)))[0]
    series = relaxing([0.9, 0.3, 0.1, 0, 0], 20_000, rng) @ rotation
    motion = slowest_motion(in_pairs(series), np.zeros(5), np.zeros((len(series) - 1, 2)))
    reference = TICA(lagtime=1, dim=1).fit(series).transform(series[:-1])[:, 0]
    assert abs(np.corrcoef(motion.values, reference)[0, 1]) > 0.999
    assert motion.autocorrelation == pytest.approx(0.9, abs=0.03)


def test_what_the_cv_explains_and_what_chance_gives_are_not_slow():
    rng = np.random.default_rng(0)
    cv = relaxing([0.99], 300, rng)
    series = np.hstack([cv**2, rng.standard_normal((300, 150))])
    cells = in_pairs(np.rint(3 * cv[:, 0]))
    assert slowest_motion(in_pairs(series), np.zeros(151), cells).autocorrelation < SLOW / 2
    beside = slowest_between_basins(in_pairs(np.hstack([cv, cv**2])), np.zeros(2), in_pairs(cv))
    assert beside.autocorrelation > SLOW
    assert beside.explained.argmax() == 1
    assert slowest_between_basins(in_pairs(cv), np.zeros(1), in_pairs(cv)) is None


def test_a_motion_is_named_by_runs_of_residues():
    features = [Feature(name="psi", residue=number) for number in range(1, 10)]
    features.append(Feature(name="r"))
    scores = np.array([0, 0, 0.1, 0.5, 0.6, 0.4, 0, 0, 0.5, 0.2])
    assert in_words(features, scores) == "psi of residues 4 to 6, 9"


def test_a_grid_finds_passes_wells_and_the_short_way_round():
    ring = Grid([8], np.array([True]))
    energy = np.array([0, 9, 2, 7, 1, 1.5, 1.2, 4.0])
    assert ring.passes(energy, energy == 0).tolist() == [0, 9, 7, 7, 4, 4, 4, 4]
    assert sorted(ring.wells(energy, 2.5)) == [2, 4]
    assert ring.cheapest_path(energy, np.array([0]), np.array([4])).tolist() == [0, 7, 6, 5, 4]
