"""The distribution of first passage times, by inverting its Laplace transform."""

import numpy as np
from scipy import special

from .elimination import Factors
from .model import Model

# Euler summation after Abate and Whitt (1995); the error is about exp(-_SHIFT).
_SHIFT, _TERMS, _AVERAGED = 14.0, 24, 10


def _transform(model: Model, moments: tuple[np.ndarray, ...], rates: np.ndarray) -> np.ndarray:
    """E[exp(-rate T)], with each transition's time a gamma variable of its mean and variance."""
    space, chain, mean = model.space, model.chain, model.chain.entry_time
    weight, squares = moments
    variance = (space.feeds @ squares) / (space.feeds @ weight) - mean**2
    scale = np.where(mean > 0, np.maximum(variance, 1e-4 * mean**2) / np.maximum(mean, 1e-300), 1)
    exponent = -mean / scale * special.log1p(scale * rates)
    probability = chain.probability * np.exp(exponent)
    decay = space.by_source @ (chain.probability * -special.expm1(exponent))
    product = space.states_of(space.product)
    factors = Factors(space.order(space.surely_absorbed(product), product), probability, decay)
    arriving = space.by_source @ (probability * product[space.target, None])
    return (chain.start * factors.collect(arriving)).sum(axis=0)


def cumulative(model: Model, times: np.ndarray) -> np.ndarray:
    """The probability that the passage has ended by each time."""
    terms = np.arange(_TERMS + _AVERAGED + 1)
    signs = np.where(terms == 0, 0.5, (-1.0) ** terms)
    binomial = special.binom(_AVERAGED, np.arange(_AVERAGED + 1)) / 2**_AVERAGED
    result, moments = np.zeros(len(times)), model.moments(2)
    for index in np.flatnonzero(times > 0):
        rates = (_SHIFT + 2j * np.pi * terms) / (2 * times[index])
        sums = np.cumsum(signs * (_transform(model, moments, rates) / rates).real)
        result[index] = np.exp(_SHIFT / 2) / times[index] * (binomial @ sums[_TERMS:])
    return np.clip(result, 0, 1)


def with_stretches(model: Model, times: np.ndarray, stretches: list[float]) -> list[np.ndarray]:
    """`cumulative` at the times and then, interpolated, at each multiple of them."""
    extra = np.outer(np.nan_to_num(stretches), np.quantile(times, [0, 0.5, 1])).ravel()
    support = np.unique(np.concatenate([times, extra]))
    hazard = -np.log(np.maximum(1 - cumulative(model, support), 1e-300))
    return [-np.expm1(-np.interp(times * factor, support, hazard)) for factor in (1, *stretches)]
