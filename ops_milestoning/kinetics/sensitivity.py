"""How much each visit moves the MFPT, to first order."""

import numpy as np

from .chain import Chain, ratio
from .visits import Visits


def row_flux(chain: Chain, visits: Visits) -> np.ndarray:
    """Each visit's part of the cyclic flux: ``q_a w_j / sum(w on a)``."""
    return visits.weight * _kind_sums(chain, 1.0)[chain.space.kind_of_row]


def _kind_sums(chain: Chain, entry_values: np.ndarray | float) -> np.ndarray:
    per_weight = np.nan_to_num(ratio(chain.cyclic_flux, chain.state_weight))[:, 0]
    return chain.space.feeds.T @ (per_weight[chain.space.source] * entry_values)


def influence(chain: Chain, visits: Visits) -> np.ndarray:
    """``d ln(MFPT) / d ln(weight)`` for each visit.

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
    gained = _kind_sums(chain, relative[space.target] - relative[space.source])
    change = row_flux(chain, visits) * visits.lifetime + visits.weight * gained[space.kind_of_row]
    # Injected visits also decide how passages are shared among several reactant milestones.
    lead = relative - chain.start[:, 0] @ relative
    injected = _kind_sums(chain, np.where(space.is_injected, lead, 0)[space.source])
    return (change + visits.weight * injected[space.kind_of_row]) / chain.mfpt[0]
