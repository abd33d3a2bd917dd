"""How much each kind of visit moves the MFPT, to first order."""

import numpy as np

from .chain import Chain, ratio
from .elimination import Factors


def flux_per_weight(chain: Chain, entry_values: np.ndarray | float = 1.0) -> np.ndarray:
    """For each kind: ``q_a / sum(w on a)``, times a value of the entries that it feeds."""
    per_weight = np.nan_to_num(ratio(chain.cyclic_flux, chain.state_weight))[:, 0]
    return chain.space.feeds.T @ (per_weight[chain.space.source] * entry_values)


def slopes(chain: Chain) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of ln(MFPT) in each kind's summed weight and summed time, as columns.

    Times to the product are taken relative to the most visited state. Their plain
    differences would drown in rounding when the event is rare.
    """
    space = chain.space
    product = space.states_of(space.product)
    busiest = np.arange(space.size) == chain.cyclic_flux[:, 0].argmax()
    from_busiest = chain.factors(product)[0].collect(chain.lifetime)[busiest, 0][0]
    factors = chain.factors(product | busiest)[0]
    escapes = factors.collect(chain.step_into(product))[:, 0] + product
    relative = factors.collect(chain.lifetime)[:, 0] - escapes * from_busiest
    gained = flux_per_weight(chain, relative[space.target] - relative[space.source])
    # Injected visits also decide how passages are shared among several reactant milestones.
    lead = relative - chain.start[:, 0] @ relative
    gained += flux_per_weight(chain, np.where(space.is_injected, lead, 0)[space.source])
    return gained[:, None] / chain.mfpt, flux_per_weight(chain)[:, None] / chain.mfpt


def equilibrium_slopes(
    chain: Chain, by_flux: np.ndarray, by_population: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `slopes`, for a function with these slopes in each milestone's flux and population.

    The function must not change when all fluxes and populations are scaled alike.
    """
    space, lifetime = chain.space, chain.lifetime[:, 0]
    by_time = by_population[space.milestone]
    gain = by_flux[space.milestone] + by_time * lifetime
    busiest = np.arange(space.size) == chain.stationary[:, 0].argmax()
    order = space.order(space.recurrent & ~busiest, busiest)
    ahead = Factors(order, chain.probability).collect(gain[:, None])[:, 0]
    onward = np.where(space.recurrent[space.target], ahead[space.target], ahead[space.source])
    expected = space.by_source @ (chain.probability[:, 0] * onward) + by_time * lifetime
    per_weight = np.nan_to_num(ratio(chain.stationary, chain.state_weight))[space.source, 0]
    by_entry = onward - expected[space.source], by_time[space.source]
    by_weight, by_time = (space.feeds.T @ (per_weight * slope) for slope in by_entry)
    return by_weight[:, None], by_time[:, None]
