"""The two-step and iterated estimators on toy models: see docs/validation.md."""

import numpy as np
import pandas as pd
from systems import (
    MUELLER_TRUTH,
    double_well,
    log_error,
    mueller_reference,
    simulate,
    table_scores,
    two_step_only,
    well_truth,
)
from validation.keeping import FOLDER, WORKERS, kept
from validation.reactive_flux import mueller_mfpt

import ops_milestoning as ms
from ops_milestoning.models.mueller import mueller

METHODS = {
    "lpt": ms.LPT(),
    "bi": ms.BI(),
    "exm": ms.ExM(),
    "lilpt": ms.LocalIteration(),
    "libi": ms.LocalIteration(ms.BI()),
}


def _summary(result):
    return {
        "mfpt": result.mfpt,
        "low": result.mfpt_interval[0],
        "high": result.mfpt_interval[1],
        "error": log_error(result.mfpt_interval),
        "cost": result.force_evaluations,
        "iterations": max(len(result.iterations) - 1, 0),
    }


def _mueller(name, friction, samples, seed, **options):
    setup = mueller(friction)
    options = two_step_only(setup) | options
    return ms.analyze(simulate(setup, METHODS[name], samples, seed, workers=WORKERS, **options))


@kept
def plain_run(name, friction, samples, seed):
    return _summary(_mueller(name, friction, samples, seed))


@kept
def table_run(name, friction, seed):
    result, reference = _mueller(name, friction, 10_000, seed), mueller_reference(friction)
    shares = result.to_dataframe()["share_from_reactant"][reference.index]
    scores = {" ".join(key): score for key, score in table_scores(result, reference).items()}
    return _summary(result) | {"scores": scores, "R": (shares - reference["R"]).tolist()}


@kept
def budget_run(budget, seed):
    return _summary(_mueller("lpt", 10, None, seed, goal={"budget": budget}))


@kept
def width_run(friction, width, seed):
    return _summary(
        _mueller(
            "lpt", friction, 1000, seed, starts=ms.StartSampling(width=width, kind="restrained")
        )
    )


@kept
def well_reference(walkers):
    return well_truth(walkers=walkers)


@kept
def well_run(name, seed):
    return _summary(
        ms.analyze(
            simulate(double_well(), METHODS[name], 300, seed, **two_step_only(double_well()))
        )
    )


@kept
def flux_reference(friction):
    return mueller_mfpt(friction, 200_000)


def _truths(friction):
    """Brute force, and reactive flux."""
    return MUELLER_TRUTH[friction][0], flux_reference(friction)[0]


def _report(title, runs, *truths):
    runs = pd.DataFrame(runs)
    print(
        f"{title}, {len(runs)} seeds: mean {runs['mfpt'].mean():.5g} +- {runs['mfpt'].sem():.2g}, "
        f"scatter {np.log(runs['mfpt']).std():.1%}, stated error {runs['error'].mean():.1%}, "
        f"cost {runs['cost'].mean():.3g} (most {runs['cost'].max():.3g}), "
        f"iterations {runs['iterations'].min()} to {runs['iterations'].max()}"
    )
    for truth in truths:
        errors = runs["mfpt"] / truth - 1
        print(
            f"  against {truth:.5g}: {errors.mean():+.1%}, rms {np.sqrt((errors**2).mean()):.1%}, "
            f"covered {((runs['low'] < truth) & (truth < runs['high'])).sum()}",
            flush=True,
        )


def reference():
    for friction, brute_force in MUELLER_TRUTH.items():
        print(f"friction {friction}: {flux_reference(friction)}; brute force {brute_force}")


def accuracy():
    for name, friction in (("lpt", 10), ("bi", 10)):
        runs = [table_run(name, friction, seed) for seed in range(1, 6)]
        _report(f"{name}, friction {friction}", runs, *_truths(friction))
        scores = pd.DataFrame([run["scores"] for run in runs])
        worst = scores.mean().abs().idxmax()
        print(
            f"  table: rms {np.sqrt((scores**2).stack().mean()):.2f} standard errors, largest "
            f"{scores.abs().max().max():.1f}; most off on average: {worst} "
            f"({scores.mean()[worst]:+.1f}); R off by at most "
            f"{np.abs([run['R'] for run in runs]).max():.3f}"
        )


def iteration():
    for name, seeds in (("lilpt", 5), ("libi", 5), ("exm", 10)):
        runs = [plain_run(name, 10, 10_000, seed + 1) for seed in range(seeds)]
        _report(name, runs, *_truths(10))


def long_c():
    file = FOLDER / "long-c.db"
    simulate(mueller(), ms.LongC(), 300, file=file, workers=WORKERS)
    for subset in (None, [], ["5_6", "11_12"]):
        print(subset, _summary(ms.analyze(file, subset=subset)))


def coverage():
    truth, error = well_reference(200_000)
    print(f"double well by brute force: {truth:.4g} +- {error:.2%}")
    for name in ("lpt", "bi"):
        _report(f"double well, {name}", [well_run(name, seed) for seed in range(1, 201)], truth)
    runs = [plain_run("lpt", 10, 1000, seed) for seed in range(1, 101)]
    _report("Mueller, friction 10", runs, *_truths(10))


def coverage_high_friction():
    runs = [plain_run("lpt", 100, 1000, seed) for seed in range(1, 101)]
    _report("Mueller, friction 100", runs, *_truths(100))


def budget():
    for evaluations in (1.5e8, 5e7):
        runs = [budget_run(evaluations, seed) for seed in range(1, 21)]
        _report(f"budget {evaluations:g}", runs, *_truths(10))


def width():
    for friction in (10, 100):
        for share in (0.03, 0.1, 0.3):
            runs = [width_run(friction, share, seed) for seed in (1, 2)]
            _report(f"friction {friction}, width {share}", runs, *_truths(friction))


CHECKS = (reference, accuracy, iteration, long_c, coverage, coverage_high_friction, budget, width)
