"""Drawing items by weight, with less noise than independent draws have."""

import numpy as np


def chances(weights: np.ndarray, count: float) -> np.ndarray:
    """Probabilities that sum to ``count``, as nearly in proportion to the weights as 1 allows."""
    if count >= np.count_nonzero(weights):
        return (weights > 0) * 1.0
    falling = np.sort(weights)[::-1]
    rest = np.cumsum(falling[::-1])[::-1]
    scales = (count - np.arange(len(weights))) / np.maximum(rest, 1e-300)
    return np.minimum(weights * scales[np.argmax(scales * falling <= 1)], 1)


def systematic(expected: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Indices in order, each as often as ``expected`` on average."""
    edges = np.cumsum(expected)
    return np.searchsorted(edges, np.arange(rng.random(), edges[-1] if len(edges) else 0))
