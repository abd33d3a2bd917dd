"""Markov chains on milestones, as tables and as trajectories."""

import numpy as np
import pandas as pd


def label(index):
    return f"{index}_{index + 1}"


def exact_table(matrix, lifetimes):
    """One row for each transition, weighted by its probability."""
    start, end = np.nonzero(matrix)
    columns = {"lifetime": np.asarray(lifetimes, float)[start], "weight": matrix[start, end]}
    return pd.DataFrame({"start": map(label, start), "end": map(label, end), **columns})


def birth_death(size, up):
    matrix = np.diag([up] * (size - 1), 1) + np.diag([1 - up] * (size - 1), -1)
    matrix[0, 1] = matrix[-1, -2] = 1
    return matrix


def random_matrix(size, seed, density=0.5):
    rng = np.random.default_rng(seed)
    matrix = rng.random((size, size)) * (rng.random((size, size)) < density) + birth_death(
        size, 0.5
    )
    np.fill_diagonal(matrix, 0)
    return matrix / matrix.sum(axis=1, keepdims=True)


def solved_mfpt(matrix, lifetimes):
    """From the first milestone to the last, by plain linear algebra."""
    return np.linalg.solve(np.eye(len(matrix) - 1) - matrix[:-1, :-1], lifetimes[:-1])[0]


def sampled_table(matrix, samples, rng):
    """Independent trajectories with exponential lifetimes of mean one."""
    start = np.repeat(np.arange(len(matrix)), samples)
    end = (matrix.cumsum(axis=1)[start] < rng.random((len(start), 1))).sum(axis=1)
    lifetime = rng.exponential(size=len(start))
    return pd.DataFrame({"start": map(label, start), "end": map(label, end), "lifetime": lifetime})


def passages(positions, start, end):
    """The frames of each passage from first crossing the level ``start`` to crossing ``end``."""
    found, began = [], None
    for frame in range(1, len(positions)):
        before, after = positions[frame - 1 : frame + 1]
        if began is None and (before < start) != (after < start):
            began = frame
        if began is not None and (before < end) != (after < end):
            found, began = [*found, frame - began], None
    return found


def wandering(frames, seed=0):
    """An autoregressive series of unit variance that moves in small steps."""
    from scipy.signal import lfilter

    noise = np.random.default_rng(seed).standard_normal(frames)
    return lfilter([np.sqrt(1 - 0.99**2)], [1, -0.99], noise).round(4)
