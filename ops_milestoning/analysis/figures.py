"""From a result to the plain data that its figure is drawn from."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..views.plain import History
from .estimates import Estimate
from .history import by_amount
from .scenes import scene_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PLOTTED = 40


def _history(estimate: Estimate, last: list[float]) -> History:
    if estimate.iterations:
        steps = [[s.force_evaluations, s.mfpt, *s.interval] for s in estimate.iterations]
        return History("force evaluations; a point for each iteration", steps)
    if estimate.history is None:
        cost, (*earlier, final) = by_amount(estimate)
        return History(cost, [*earlier, [final[0], *last]])
    cost, rows = estimate.history()
    return History(cost, [*rows, [estimate.force_evaluations or 0, *last]])


def figure_of(result: Any, estimate: Estimate, is_full: bool) -> "Figure":
    """``result`` is the `Result` of this estimate."""
    from ..views import plots

    table = result.to_dataframe()
    routes = result.pathways(1) if result.mfpt else []
    route = routes[0][0] if routes else list(table.index)
    places = np.unique(np.linspace(0, len(route) - 1, _MOST_PLOTTED).astype(int))
    labels = [route[place] for place in places]
    scene = estimate.sketch and scene_of(estimate.sketch, list(table.index), estimate.question)
    data = plots.Data(result._overview, table, labels, scene, (result.reactant, result.product))
    if result.mfpt:
        last = [result.mfpt, *(result.mfpt_interval or (np.nan, np.nan))]
        data = data._replace(
            flux=result.net_flux(), history=_history(estimate, last),
            profile=result.profile(labels),
            passage_times=result.passage_times(result.mfpt * np.linspace(0, 2, 17) ** 2),
        )  # fmt: skip
    return plots.draw(data, is_full)
