"""A very long table in fewer rows, which give the same estimate and much the same interval."""

import numpy as np

Columns = dict[str, np.ndarray]
_MOST_ROWS = 150_000
_BLOCKS = 16, 512


def _summed(keys: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    kinds, group = np.unique(keys, return_inverse=True)
    return kinds, np.column_stack([np.bincount(group, column) for column in sums.T])


def merged(parts: list[Columns], count: int) -> Columns:
    """``parts``, which are used up, are rows in order on ``count`` milestones.

    Each milestone's rows are cut into runs. Those of one run that have the same three milestones,
    and weights within a factor of four, become one.
    """
    if sum(len(part["next"]) for part in parts) <= _MOST_ROWS:
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    totals = sum(np.bincount(part["milestone"], minlength=count) for part in parts)
    kinds = 16 if "previous" in parts[0] or "weight" in parts[0] else 4
    blocks = int(np.clip(_MOST_ROWS / (kinds * count), *_BLOCKS))
    shape, seen = (count, blocks, count, count, 1100), np.zeros(count, np.int64)
    keys, sums = np.empty(0, np.int64), np.empty((0, 4))
    while parts:
        part = parts.pop(0)
        here, time = part["milestone"], part["lifetime"]
        order, rank = np.argsort(here, kind="stable"), np.empty(len(here), np.int64)
        rank[order] = np.arange(len(here)) - np.searchsorted(here[order], here[order])
        run = (seen[here] + rank) * blocks // totals[here]  # type: ignore[index]
        seen += np.bincount(here, minlength=count)
        weight = part.get("weight", np.ones(len(here)))
        size = np.where(weight > 0, np.frexp(weight)[1] // 2 + 550, 0)
        own = np.ravel_multi_index(
            (here, run, part.get("previous", here), part["next"], size), shape
        )
        terms = np.column_stack([np.ones(len(here)), weight, weight * time, weight * time**2])
        keys, sums = _summed(np.append(keys, own), np.vstack([sums, terms]))
    here, run, previous, following, _ = np.unravel_index(keys, shape)
    mean, square = sums[:, 2:].T / np.maximum(sums[:, 1], 1e-300)
    return {
        "previous": previous, "milestone": here, "next": following, "sample": run, "lifetime": mean,
        "weight": sums[:, 1], "count": sums[:, 0].astype(np.int64),
        "spread": np.maximum(square - mean**2, 0),
    }  # fmt: skip
