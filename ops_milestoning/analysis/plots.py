"""Matplotlib figures. They use no pyplot state, and so need no display."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from .diagnostics import LOW_R
from .export import SIGNATURE, check_image_name
from .text import printable, with_interval

if TYPE_CHECKING:
    from .result import Result

_MOST_POINTS = 40


def _along(axes: Any, labels: list[str], title: str) -> None:
    step = len(labels) // 24 + 1
    axes.set_xticks(
        range(0, len(labels), step),
        list(map(printable, labels[::step])),
        rotation=90,
        parse_math=False,
    )
    axes.set(title=title, xlabel="milestone", xlim=(-0.6, len(labels) - 0.4))


def _band(axes: Any, places: Any, rows: Any, name: str, **style: Any) -> None:
    ends = [rows[f"{name}_{end}" if f"{name}_{end}" in rows else end] for end in ("low", "high")]
    (line,) = axes.plot(
        places, rows[name].astype(float), **{"marker": "o", "markersize": 3, **style}
    )
    axes.fill_between(
        places, *np.array(ends, float), color=line.get_color(), alpha=0.25, linewidth=0
    )


def _route(result: "Result") -> list[str]:
    routes = result.pathways(1) if result.mfpt else []
    labels = routes[0][0] if routes else list(result.milestones)
    return [labels[i] for i in np.unique(np.linspace(0, len(labels) - 1, _MOST_POINTS).astype(int))]


def _estimators(axes: Any, result: "Result") -> None:
    values = {
        result.estimator.split(" (")[0]: (result.mfpt, result.mfpt_interval),
        **result.comparisons,
    }
    for place, (value, interval) in enumerate(values.values()):
        if value:
            colour = "C0" if place == 0 else "gray"
            axes.plot(value, place, "o", color=colour)
            axes.plot(interval or (value, value), (place, place), color=colour)
    axes.set_yticks(range(len(values)), [name.split(" (")[0] for name in values])
    axes.set(
        title="Estimators on these data",
        xscale="log",
        xlabel="MFPT",
        ylim=(len(values) - 0.5, -0.5),
    )


def _iterations(axes: Any, result: "Result") -> None:
    steps = result.iterations
    rows = {"mfpt": np.array([step["mfpt"] for step in steps])}
    rows["low"], rows["high"] = np.array([step["interval"] for step in steps]).T
    _band(axes, range(len(steps)), rows, "mfpt")
    axes.set(title="Iterations", xlabel="iteration", ylabel="MFPT", yscale="log")


def overview(result: "Result") -> Figure:
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    profile, shares, energy, variance, passage, last = figure.subplots(2, 3).flat
    figure.suptitle(
        f"MFPT {with_interval(result.mfpt, result.mfpt_interval, result.time_unit)}",
        parse_math=False,
    )
    labels = _route(result)
    rows, places = result.to_dataframe().reindex(labels), np.arange(len(labels))
    unit = f" / {result.time_unit}" if result.time_unit else ""
    _band(shares, places, rows, "committor", label="committor")
    _band(shares, places, rows, "share_from_reactant", label="R")
    shares.axhline(LOW_R, color="gray", linestyle=":", linewidth=1)
    shares.legend(frameon=False)
    _along(shares, labels, "Committor, and share from the reactant")
    _band(energy, places, rows, "free_energy")
    _along(energy, labels, "Free energy / kT")
    variance.bar(places, rows["variance_share"].fillna(0))
    _along(variance, labels, "Share of the MFPT's variance")
    if result.mfpt:
        times = result.profile(labels).set_index("milestone").reindex(labels)
        _band(profile, places, times, "mfpt")
        profile.set(yscale="log")
        curve = result.passage_times(result.mfpt * np.linspace(0, 2, 17) ** 2)
        _band(passage, curve["time"], curve, "arrived", marker=None)
        (_iterations if result.iterations else _estimators)(last, result)
    _along(profile, labels, f"MFPT to each milestone{unit}")
    passage.set(title="Passages ended by then", xlabel=f"time{unit}")
    return figure


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    check_image_name(path)
    figure.savefig(os.fspath(path), dpi=110, metadata={"Creator": SIGNATURE})
