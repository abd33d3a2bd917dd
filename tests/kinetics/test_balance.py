from dataclasses import replace

import numpy as np
import pytest
from chains import birth_death, label, random_matrix, sampled_table, solved_mfpt
from deeptime.markov.tools.estimation import transition_matrix
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ops_milestoning.kinetics.model import Model
from ops_milestoning.kinetics.passage_time import cumulative
from ops_milestoning.kinetics.reversible import Links
from ops_milestoning.readers.tables import table_from_frame


def fitted_matrix(counts):
    links = Links(*np.nonzero(counts), len(counts))
    given = counts[links.source, links.target][:, None]
    fitted = np.zeros_like(counts)
    fitted[links.source, links.target] = links.fitted(given, links.log_odds(given))[:, 0]
    return fitted / counts.sum(axis=1, keepdims=True)


@given(st.integers(3, 14), st.integers(0, 1000))
def test_the_fit_is_deeptimes_reversible_estimator(size, seed):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(0.5, (size, size)) * 5.0 + birth_death(size, 0.3) * 20
    np.fill_diagonal(counts, 0)
    expected = transition_matrix(counts, reversible=True, maxerr=1e-13)
    assert fitted_matrix(counts) == pytest.approx(expected, abs=1e-7)


def test_balanced_counts_stay_as_they_are_over_thirty_decades():
    heights = 10.0 ** -np.arange(0, 32, 2)
    distance = np.abs(np.subtract.outer(*[np.arange(len(heights))] * 2))
    flux = np.minimum.outer(heights, heights) * np.isin(distance, (1, 2))
    matrix = flux / flux.sum(axis=1, keepdims=True)
    assert fitted_matrix(100 * matrix) == pytest.approx(matrix, rel=1e-6)


def ridge():
    """Milestones 0 to 3 lead over a pass to the product 8; 4 to 7 climb the ridge beside it.

    The ridge carries many passages, but one visit to the reactant in 10,000 enters it.
    """
    flux = np.zeros((9, 9))
    flux[0, 1], flux[1, 2], flux[2, 3], flux[3, 8] = 1, 0.03, 1e-3, 1e-4
    flux[0, 4:8] = flux[4:8, 8] = 2.5e-5
    flux[[3, 4, 5, 6], [4, 5, 6, 7]] = 1e-4
    flux += flux.T
    return flux / flux.sum(axis=1, keepdims=True)


def model_of(table, matrix, **options):
    ends = [label(0)], [label(len(matrix) - 1)]
    return Model(table_from_frame(table).visits, *ends, **({"two_step": False} | options))


def test_exits_from_a_ridge_stand_in_for_entries_that_are_not_seen():
    matrix, rng, runs = ridge(), np.random.default_rng(0), 40
    truth = solved_mfpt(matrix, np.ones(len(matrix)))
    plain, balanced = [], []
    for _ in range(runs):
        table = sampled_table(matrix, 2000, rng)
        plain.append(model_of(table, matrix).mfpt)
        balanced.append(model_of(table, matrix, reversible=True).evaluate(lambda c: c.mfpt))
    errors = np.log(np.array(balanced) / truth)
    scatter = errors[:, 0].std()
    assert abs(errors[:, 0].mean()) < 3.5 * scatter / np.sqrt(runs) + scatter**2 / 2
    assert np.median(plain) > truth * np.exp(3.5 * scatter / np.sqrt(runs))
    covered = ((errors[:, 1] < 0) & (errors[:, 2] > 0)).sum()
    assert covered >= stats.binom.interval(0.998, runs, 0.95)[0]


def two_step_table(seed):
    rng, matrix = np.random.default_rng(seed), ridge()
    table = sampled_table(matrix, 2000, rng)
    return table.assign(
        previous=sampled_table(matrix, 2000, rng)["end"], weight=rng.lognormal(0, 0.5, len(table))
    )


def test_influences_are_the_slopes_of_the_balanced_mfpt():
    model = model_of(two_step_table(1), ridge(), two_step=True, reversible=True)
    assert model.space.kind_is_inferred.any()

    class Nudged(Model):
        effective_samples = model.effective_samples

    nudge = 1e-4 * np.random.default_rng(0).standard_normal(len(model.visits))
    ends = model.labels[:1], model.labels[-1:]
    up, down = (
        Nudged(replace(model.visits, weight=model.visits.weight * np.exp(d)), *ends, True, True)
        for d in (nudge, -nudge)
    )
    assert np.log(up.mfpt / down.mfpt) / 2 == pytest.approx(model.influence @ nudge, rel=0.01)


def test_passage_times_follow_the_balanced_mfpt():
    model = model_of(two_step_table(2), ridge(), two_step=True, reversible=True)
    assert cumulative(model, np.array([model.mfpt])) == pytest.approx(1 - np.exp(-1), abs=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_a_handful_of_samples_still_gives_an_interval(seed):
    matrix = random_matrix(12, seed, density=0.1)
    table = sampled_table(matrix, 4, np.random.default_rng(seed))
    model = model_of(table, matrix, reversible=True)
    value, low, high = model.evaluate(lambda chain: chain.transitions[2], "logit")
    assert ((low <= value) & (value <= high)).all()


def test_a_chain_without_loops_is_left_alone():
    matrix = birth_death(5, 0.2)
    table = sampled_table(matrix, 100, np.random.default_rng(0))
    assert model_of(table, matrix, reversible=True).mfpt == model_of(table, matrix).mfpt
