import numpy as np
import pandas as pd
import pytest
from chains import birth_death, sampled_table, solved_mfpt
from scipy import stats
from systems import SIGMAS, log_error

import ops_milestoning as ms
from ops_milestoning.kinetics.convergence import first_to_pool, has_settled, pool_drifts
from ops_milestoning.kinetics.model import Model
from ops_milestoning.kinetics.visits import Visits

RUNS = 120


def independent(rng):
    return sampled_table(birth_death(4, 0.3), 100, rng), 0.3


def rare(rng):
    return sampled_table(birth_death(4, 0.03), 200, rng), 0.03


def weighted(rng):
    table = sampled_table(birth_death(4, 0.3), 400, rng)
    return table.assign(weight=rng.lognormal(size=len(table))), 0.3


def correlated(rng):
    table = sampled_table(birth_death(4, 0.3), 150, rng)
    return table.loc[table.index.repeat(rng.geometric(1 / 5, len(table)))], 0.3


@pytest.mark.parametrize("draw", [independent, rare, weighted, correlated])
def test_intervals_cover_95_percent(draw):
    rng, covered, runs = np.random.default_rng(1), 0, 0
    for _ in range(RUNS):
        table, up = draw(rng)
        result = ms.analyze(table, "0_1", "3_4", partial=True)
        if result.mfpt is not None:
            low, high = result.mfpt_interval
            covered += low < solved_mfpt(birth_death(4, up), np.ones(4)) < high
            runs += 1
    fewest, most = stats.binom.interval(0.998, runs, 0.95)
    assert fewest <= covered <= min(most, runs - 1)


def test_repeating_every_sample_does_not_narrow_the_interval():
    table = sampled_table(birth_death(4, 0.3), 400, np.random.default_rng(0))
    once, repeated = (ms.analyze(table.loc[table.index.repeat(n)], "0_1", "3_4") for n in (1, 10))
    # Taken as independent, the copies would give 0.32. Each error has about 100 blocks.
    ratio = log_error(repeated.mfpt_interval) / log_error(once.mfpt_interval)
    assert abs(np.log(ratio)) < SIGMAS / np.sqrt(100)
    assert "correlation" in [finding.topic for finding in repeated.diagnostics]


def test_the_width_is_that_of_the_closed_form():
    """Over one step the MFPT is a mean of exponentials over a probability."""
    rng, count, up, ratios = np.random.default_rng(0), 4000, 0.4, []
    for _ in range(20):
        table = pd.DataFrame({"start": "a", "end": np.where(rng.random(count) < up, "b", "a")})
        result = ms.analyze(table.assign(lifetime=rng.exponential(size=count)), "a", "b")
        ratios.append(log_error(result.mfpt_interval) / np.sqrt((1 + (1 - up) / up) / count))
    student = stats.t.ppf(0.975, 63) / 1.96
    assert abs(np.mean(ratios) - student) < SIGMAS * stats.sem(ratios) < 0.1


@pytest.mark.parametrize("spread", [0, 0.3])
def test_walkers_that_disagree_widen_the_interval(spread):
    """Each of four walkers keeps its own forward probability, as with a slow variable."""
    rng, walker, logs, errors, held = (
        np.random.default_rng(0),
        np.repeat(np.arange(4), 250),
        [],
        [],
        0,
    )
    for _ in range(200):
        up = (0.1 * rng.lognormal(-(spread**2) / 2, spread, 4))[walker]
        visits = Visits.build(
            ["0_1", "1_2", "2_3"], milestone=np.repeat([0, 1], 1000), walker=np.tile(walker, 2),
            next=np.append(np.ones(1000, int), 2 * (rng.random(1000) < up)),
            lifetime=rng.exponential(size=2000),
        )  # fmt: skip
        model = Model(visits, ["0_1"], ["2_3"], two_step=False)
        _, low, high = model.evaluate(lambda chain: chain.mfpt)
        logs, errors, held = (
            [*logs, np.log(model.mfpt)],
            [*errors, model.relative_error],
            held + (low < 20 < high),
        )
    stated = np.sqrt(np.mean(np.square(errors)))
    assert abs(np.log(np.std(logs) / stated)) < SIGMAS * np.sqrt((1 + 1 / 3) / (2 * 200))
    assert held >= stats.binom.interval(0.998, 200, 0.95)[0]


@pytest.mark.parametrize(
    ("mfpts", "settled"),
    [
        ([100, 101], False),
        ([900, 500, 300, 200, 150, 151], False),
        ([100, 101, 102, 103, 104, 105], False),
        ([900, 100, 108, 95, 103, 97, 101], True),
    ],
)
def test_stopping_rule_respects_the_noise(mfpts, settled):
    assert has_settled(mfpts, [0.1] * len(mfpts)) is settled


@pytest.mark.parametrize(
    ("mfpts", "first"),
    [
        ([900, 500, 300, 200, 150, 151], None),
        ([900, 100, 108, 95, 103, 97, 101], 4),
        ([900, 100, 108, 95, 103, 97, 101, 99, 30, 104, 96], 6),  # a late dip stays in
        ([1000 * 0.7**n for n in range(9)] + [40, 42, 39, 41, 38, 41], 9),
    ],
)
def test_only_settled_iterations_of_the_later_half_are_pooled(mfpts, first):
    assert first_to_pool(mfpts, [0.05] * len(mfpts)) == first


@pytest.mark.parametrize(("slope", "drifts"), [(0, False), (0.02, True)])
def test_a_drift_too_slow_for_six_iterations_shows_in_the_pooled_ones(slope, drifts):
    steps, errors = np.arange(41), [0.1] * 41
    mfpts = np.exp(slope * steps + 0.05 * (-1) ** steps)
    assert has_settled(mfpts, errors)
    assert pool_drifts(mfpts, errors) is drifts
