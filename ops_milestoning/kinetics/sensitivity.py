"""How much each kind of visit moves the MFPT, to first order."""

import numpy as np

from .chain import Chain, ratio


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
