from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from chains import birth_death, exact_table, label, random_matrix, sampled_table, solved_mfpt
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import ops_milestoning as ms
from ops_milestoning.kinetics.model import Model
from ops_milestoning.readers.tables import table_from_frame


def across(matrix, lifetimes):
    return ms.analyze(exact_table(matrix, lifetimes), label(0), label(len(matrix) - 1))


def test_an_mfpt_of_1e30_lifetimes_keeps_its_digits():
    size, up = 27, Fraction(1, 16)
    step, exact = Fraction(1), Fraction(1)
    for _ in range(size - 2):
        step = (1 + (1 - up) * step) / up
        exact += step
    result = across(birth_death(size, float(up)), np.ones(size))
    assert 1e29 < exact < 1e31
    assert result.mfpt == pytest.approx(float(exact), rel=1e-9)
    assert result.mfpt_cyclic == pytest.approx(float(exact), rel=1e-9)


@given(st.integers(3, 60), st.integers(0, 10**6), st.sampled_from([0.02, 0.2, 0.9]))
def test_both_equations_agree_with_a_dense_solver(size, seed, density):
    matrix = random_matrix(size, seed, density)
    lifetimes = np.random.default_rng(seed).exponential(size=size)
    result, expected = across(matrix, lifetimes), solved_mfpt(matrix, lifetimes)
    assert result.mfpt == pytest.approx(expected, rel=1e-8)
    assert result.mfpt_cyclic == pytest.approx(expected, rel=1e-8)


def test_committor_flux_and_free_energy_agree_with_deeptime():
    from deeptime.markov.msm import MarkovStateModel

    matrix, lifetimes = random_matrix(9, seed=3), np.linspace(1, 3, 9)
    result, chain = across(matrix, lifetimes), MarkovStateModel(matrix)
    theory, table = chain.reactive_flux([0], [8]), result.to_dataframe()
    np.testing.assert_allclose(table["committor"], theory.forward_committor, atol=1e-12)
    # R, the share that last came from the reactant, is the backward committor.
    np.testing.assert_allclose(table["share_from_reactant"], theory.backward_committor, atol=1e-12)
    population = chain.stationary_distribution * lifetimes
    np.testing.assert_allclose(table["free_energy"], -np.log(population / population.sum()))
    net = np.zeros((9, 9))
    for row in result.net_flux().itertuples():
        net[int(row.start[0]), int(row.end[0])] = row.flux
    np.testing.assert_allclose(net, theory.net_flux / theory.total_flux, atol=1e-12)
    (route, *_), (capacity, *_) = theory.pathways(fraction=0.3)
    ((ours, share),) = result.pathways(1)
    assert ours == list(map(label, route))
    assert share.value == pytest.approx(capacity / theory.total_flux)
    cyclic = matrix.copy()
    cyclic[-1] = np.eye(9)[0]
    visits = MarkovStateModel(cyclic).stationary_distribution
    np.testing.assert_allclose(result.flux()["flux"][:-1], visits[:-1] / visits[-1])
    np.testing.assert_allclose(result.transition_matrix(), matrix)


def test_reverse_mfpt_and_profile():
    matrix, lifetimes = birth_death(6, 0.3), np.arange(1.0, 7)
    result = across(matrix, lifetimes)
    back = solved_mfpt(matrix[::-1, ::-1], lifetimes[::-1])
    assert result.rates["reverse"].value == pytest.approx(1 / back)
    expected = [solved_mfpt(matrix[:end, :end], lifetimes[:end]) for end in range(2, 7)]
    np.testing.assert_allclose(result.profile()["mfpt"], expected)


def test_several_reactants_start_in_proportion_to_their_flux():
    matrix = random_matrix(5, seed=1)
    flux = linalg.null_space(matrix.T - np.eye(5))[:2, 0]
    times = np.linalg.solve(np.eye(4) - matrix[:4, :4], np.ones(4))[:2]
    result = ms.analyze(exact_table(matrix, np.ones(5)), "0_1,1_2", "4_5")
    assert result.mfpt == pytest.approx(flux @ times / flux.sum())


def test_passage_time_distribution_is_that_of_the_master_equation():
    matrix = birth_death(4, 0.4)
    # Two lifetimes with the mean and variance of an exponential.
    table = pd.concat([exact_table(matrix, np.full(4, time)) for time in (0.0, 2.0)])
    times = np.array([0.5, 3, 10, 40])
    curve = ms.analyze(table, "0_1", "3_4").passage_times(times)
    expected = [1 - linalg.expm((matrix - np.eye(4))[:3, :3] * t)[0].sum() for t in times]
    np.testing.assert_allclose(curve["arrived"], expected, atol=1e-5)


def test_two_step_kinetics_follows_momentum_that_one_step_forgets():
    onward, rows = 0.9, [("1_2", "0_1", "1_2", 1), ("2_3", "3_4", "2_3", 1)]
    for here in (1, 2):
        for way in (1, -1):
            rows.append((label(here - way), label(here), label(here + way), onward))
            rows.append((label(here - way), label(here), label(here - way), 1 - onward))
    table = pd.DataFrame(rows, columns=["previous", "start", "end", "weight"]).assign(lifetime=1)
    # States: on 0; on 1 rising; on 1 falling; on 2 rising; the product.
    pairs = np.zeros((5, 5))
    pairs[0, 1], pairs[1, [3, 0]] = 1, (onward, 1 - onward)
    pairs[2, [0, 3]] = pairs[3, [4, 2]] = onward, 1 - onward
    assert ms.analyze(table, "0_1", "3_4").mfpt == pytest.approx(solved_mfpt(pairs, np.ones(5)))
    assert ms.analyze(table, "0_1", "3_4", as_published=True).mfpt == pytest.approx(9)


def test_pairs_that_form_a_closed_loop_are_pooled_and_reported():
    rows = ["-ab", "abc", "bcb", "cbc", "dcd"]
    table = pd.DataFrame(map(list, rows), columns=["previous", "start", "end"]).assign(lifetime=1)
    result = ms.analyze(table, "a", "d")
    assert result.mfpt == pytest.approx(5)
    assert "closed loops" in [finding.topic for finding in result.diagnostics]


def test_a_disconnected_network_names_where_to_sample():
    matrix = birth_death(6, 0.5)
    matrix[2] = np.eye(6)[1]
    with pytest.raises(ms.DisconnectedError, match="2_3") as caught:
        across(matrix, np.ones(6))
    assert "2_3" in caught.value.to_sample
    partial = ms.analyze(exact_table(matrix, np.ones(6)), "0_1", "5_6", partial=True)
    assert partial.mfpt is None
    assert partial.milestones["1_2"]["next"] == {"0_1": 0.5, "2_3": 0.5}


def test_influence_is_the_derivative_of_the_log_mfpt():
    table = sampled_table(random_matrix(5, 0), 8, np.random.default_rng(0)).assign(weight=1.0)

    def model(frame):
        return Model(table_from_frame(frame).visits, ["0_1"], ["4_5"], two_step=False)

    base = model(table)
    for row in (0, 11, 25):
        nudged = table.assign(weight=1 + 1e-6 * (table.index == row))
        slope = np.log(model(nudged).mfpt / base.mfpt) / 1e-6
        assert base.influence[row] == pytest.approx(slope, rel=1e-4)
