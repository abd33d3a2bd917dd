"""Small systems whose answers are known by other means."""

import dataclasses
import functools
import math
from pathlib import Path

import numpy as np
import openpathsampling as paths
import pandas as pd
from openpathsampling.engines import toy
from scipy import integrate, special

import ops_milestoning as ms
from ops_milestoning.models.setup import Setup

DATA = Path(__file__).parent / "data"
# Brute force by an independent program: the MFPT and its standard error.
MUELLER_TRUTH = {10: (5318, 100), 100: (21610, 710)}
# By quadrature and reactive flux, in tests/validation.
MUELLER_FLUX = {10: (5520, 8), 100: (20845, 96)}
Z95 = 1.959964


def mueller_reference(friction):
    table = pd.read_csv(DATA / "mueller_reference.csv", comment="#", index_col="milestone")
    return table[table["friction"] == friction]


def log_error(interval):
    """The standard error of a logarithm, from its 95 % interval."""
    return np.log(interval[1] / interval[0]) / (2 * Z95)


# A seeded test passes within this many standard errors, which chance exceeds once in 2,000.
SIGMAS = 3.5
# With a larger standard error a test could not tell a factor of two.
LARGEST_ERROR = np.log(2) / SIGMAS


def assert_agrees(result, truth, truth_error=0.0, precise_to=LARGEST_ERROR):
    """Within `SIGMAS` standard errors, which must be small enough for that to mean something."""
    error = np.hypot(log_error(result.mfpt_interval), truth_error)
    assert error < precise_to <= LARGEST_ERROR, f"the standard error is {error:.2f}"
    assert abs(np.log(result.mfpt / truth)) < SIGMAS * error, (result.mfpt, truth, error)


def assert_same_mfpt(result, other, precise_to=LARGEST_ERROR):
    assert_agrees(result, other.mfpt, log_error(other.mfpt_interval), precise_to)


def assert_same_lifetimes(result, other):
    """For runs too short to give a sharp MFPT: each lifetime, and their mean ratio."""
    rows = [(row, other.milestones[label]) for label, row in result.milestones.items()]
    logs = np.array([np.log(ours["lifetime"] / theirs["lifetime"]) for ours, theirs in rows])
    errors = np.array(
        [np.hypot(*(log_error(r["lifetime_interval"]) for r in pair)) for pair in rows]
    )
    joint = 1 / np.sqrt((errors**-2).sum())
    assert joint < LARGEST_ERROR / 2
    assert (np.abs(logs) < SIGMAS * errors).all(), (logs, errors)
    assert abs(np.average(logs, weights=errors**-2)) < SIGMAS * joint


def assert_mean(values, expected, weight=None):
    """Within four standard errors, taken from 20 blocks: Student's t for `SIGMAS`."""
    weight = np.ones(len(values)) if weight is None else weight
    mean = np.average(values, weights=weight)
    parts = [part.sum() for part in np.array_split(weight * (values - mean) / weight.mean(), 20)]
    assert abs(mean - expected) < 4 * np.sqrt(np.sum(np.square(parts)) * 20 / 19) / len(values)


def topics(result, warnings=True):
    return {finding.topic for finding in result.diagnostics if finding.is_warning == warnings}


def table_scores(result, reference):
    """How many standard errors of both each k_forward and lifetime lies from the reference."""
    rows, scores = result.milestones, {}
    for label, following in zip(reference.index, [*reference.index[1:], None], strict=True):
        row, known = rows[label], reference.loc[label]
        # A lifetime scatters by at most about 1.5 times its mean.
        error = np.hypot(log_error(row["lifetime_interval"]), 1.5 / np.sqrt(known["visits"]))
        scores[label, "lifetime"] = np.log(row["lifetime"] / known["lifetime"]) / error
        if following and 0 < (k := known["k_forward"]) < 1:
            own = np.diff(special.logit(row["next_interval"][following]))[0] / (2 * Z95)
            error = np.hypot(own, 1 / np.sqrt(known["visits"] * k * (1 - k)))
            scores[label, "k"] = (special.logit(row["next"][following]) - special.logit(k)) / error
    return pd.Series(scores)


def toy_engine(pes, size=1, dt=0.02, friction=2.0, kt=1.0, masses=None, kind=toy.Engine, **options):
    integrator = options.pop("integ", None) or toy.LangevinBAOABIntegrator(dt, kt, friction)
    topology = toy.Topology(n_spatial=size, masses=masses or [1.0] * size, pes=pes)
    return kind({"integ": integrator, "n_steps_per_frame": 1, **options}, topology)


def at(engine, *position, velocity=0.0):
    coordinates = np.array([position], float)
    return toy.Snapshot(
        coordinates=coordinates, velocities=0 * coordinates + velocity, engine=engine
    )


def well_surface(height=4.0):
    """A Gaussian barrier in a harmonic well."""
    return toy.HarmonicOscillator([3.0], [1.0], [0.0]) + toy.Gaussian(height, [4.0], [0.0])


def well_energy(x, height=4.0):
    return 1.5 * x**2 + height * np.exp(-4 * x**2)


LEVELS = (-0.8, -0.4, 0.0, 0.4, 0.8)


def double_well(height=4.0, levels=LEVELS, cv=None, **engine_options):
    engine = toy_engine(well_surface(height), **engine_options)
    milestones = ms.LevelMilestones(cv or ms.PositionCV("x", 0), levels)
    network = ms.MilestoningNetwork(milestones, milestones.labels[0], milestones.labels[-1])
    return Setup(network, engine, at(engine, levels[0]))


def overdamped_mfpt(friction, height=4.0, start=LEVELS[0], end=LEVELS[-1]):
    """Smoluchowski's double integral, for kT = m = 1."""
    x = np.linspace(-6, end, 200_001)
    behind = integrate.cumulative_trapezoid(np.exp(-well_energy(x, height)), x, initial=0)
    ahead = x >= start
    return friction * integrate.trapezoid(
        (np.exp(well_energy(x, height)) * behind)[ahead], x[ahead]
    )


def _well_frames(x, v, rng, height, stride=1, friction=2.0, dt=0.02):
    """One frame of plain NumPy BAOAB, in place."""
    damping = np.exp(-friction * dt)
    for _ in range(stride):
        v += dt / 2 * x * (8 * height * np.exp(-4 * x * x) - 3)
        x += dt / 2 * v
        v[:] = damping * v + np.sqrt(1 - damping**2) * rng.standard_normal(len(x))
        x += dt / 2 * v
        v += dt / 2 * x * (8 * height * np.exp(-4 * x * x) - 3)
    return stride * dt


def _mean_and_error(times):
    return np.mean(times), np.std(times) / np.mean(times) / np.sqrt(len(times))


@functools.cache
def well_truth(height=4.0, stride=1, walkers=5000, classical=False):
    """The MFPT from the first level to the last by brute force, and its relative error.

    Each walker first comes back from the product, so its passage begins as at equilibrium.
    ``classical`` is CM's picture: a walker forgets its velocity at each new one of three levels.
    """
    rng, levels = np.random.default_rng(0), np.array([LEVELS[0], 0, LEVELS[-1]])
    x, v = np.full(walkers, LEVELS[-1]), rng.standard_normal(walkers)
    home, began, times, clock = np.full(walkers, 2), np.full(walkers, -1.0), [], 0.0
    while len(x):
        clock += _well_frames(x, v, rng, height, stride)
        began[(began < 0) & (x < levels[0])] = clock
        done = (began > 0) & (x >= levels[-1])
        if classical:
            cell = np.searchsorted(levels, x)
            moved = np.clip(home, cell - 1, cell) != home
            home = np.clip(home, cell - 1, cell)
            x[moved], v[moved] = levels[home[moved]], rng.standard_normal(moved.sum())
        times += list(clock - began[done])
        x, v, began, home = x[~done], v[~done], began[~done], home[~done]
    return _mean_and_error(times)


def simulate(setup, method=None, samples=200, seed=1, file=None, goal=None, **options):
    options = {"workers": 1, "progress": False, "starts": setup.starts} | options
    simulation = ms.MilestoningSimulation(file, *setup[:3], method, seed, **options)
    simulation.run(samples, **(goal or {}))
    return simulation


def two_step_only(setup):
    """The options for the estimator that files of format 1 have."""
    return {"counting": False, "starts": dataclasses.replace(setup.starts, kind="restrained")}


def function_cv(name="x"):
    """A CV that no back end can see through."""
    return paths.FunctionCV(name, lambda snapshot: float(snapshot.xyz[0][0]))


class OwnEngine(toy.Engine):
    """An engine that the package has never seen: BAOAB in the well, with its own generator."""

    def __init__(self, options, topology):
        super().__init__(options, topology)
        self.generator = np.random.default_rng(0)

    def generate_next_frame(self):
        (x,), (v,), dt, damping = self.positions, self.velocities, self.integ.dt, self.integ.c1
        pull = 8 * self.pes.pes2.A
        for _ in range(self.n_steps_per_frame):
            v += dt / 2 * x * (pull * math.exp(-4 * x * x) - 3)
            kicked = damping * v + math.sqrt(1 - damping**2) * self.generator.standard_normal()
            x += dt / 2 * (v + kicked)
            v = kicked + dt / 2 * x * (pull * math.exp(-4 * x * x) - 3)
        self.positions, self.velocities = np.array([x]), np.array([v])
        return self.current_snapshot
