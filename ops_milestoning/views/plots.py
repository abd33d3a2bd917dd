"""Matplotlib figures. They use no pyplot state, and so need no display."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..hints import FilePath
from .export import SIGNATURE, check_image_name
from .plain import LOW_R, Overview
from .text import printable, with_interval


def _along(axes: Axes, labels: list[str], title: str) -> None:
    step = len(labels) // 24 + 1
    names = list(map(printable, labels[::step]))
    axes.set_xticks(range(0, len(labels), step), names, rotation=90, parse_math=False)
    axes.set(title=title, xlabel="milestone", xlim=(-0.6, len(labels) - 0.4))


def _band(axes: Axes, places: Sequence[float], rows: pd.DataFrame, name: str, **style: Any) -> None:
    ends = [rows[f"{name}_{end}" if f"{name}_{end}" in rows else end] for end in ("low", "high")]
    (line,) = axes.plot(
        places, rows[name].astype(float), **{"marker": "o", "markersize": 3, **style}
    )
    axes.fill_between(
        places, *np.array(ends, float), color=line.get_color(), alpha=0.25, linewidth=0
    )


def _estimators(axes: Axes, result: Overview) -> None:
    values = {result.estimator.split(" (")[0]: result.mfpt, **result.comparisons}
    for place, (value, interval) in enumerate(values.values()):
        if value:
            colour = "C0" if place == 0 else "gray"
            axes.plot(value, place, "o", color=colour)
            axes.plot(interval or (value, value), (place, place), color=colour)
    axes.set_yticks(range(len(values)), [name.split(" (")[0] for name in values])
    axes.set(title="Estimators on these data", xscale="log", xlabel="MFPT")
    axes.set_ylim(len(values) - 0.5, -0.5)


def _iterations(axes: Axes, result: Overview) -> None:
    steps = [(step["mfpt"], *step["interval"]) for step in result.iterations]
    _band(axes, range(len(steps)), pd.DataFrame(steps, columns=["mfpt", "low", "high"]), "mfpt")
    axes.set(title="Iterations", xlabel="iteration", ylabel="MFPT", yscale="log")


def draw(result: Overview, rows: pd.DataFrame, curves: Sequence[pd.DataFrame]) -> Figure:
    """``rows`` are the route's milestones; ``curves`` the profile and passage times, if any."""
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    profile, shares, energy, variance, passage, last = figure.subplots(2, 3).flat
    figure.suptitle(f"MFPT {with_interval(*result.mfpt, result.time_unit)}", parse_math=False)
    labels, places = list(rows.index), range(len(rows))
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
    if curves:
        times, curve = curves[0].set_index("milestone").reindex(labels), curves[1]
        _band(profile, places, times, "mfpt")
        profile.set(yscale="log")
        _band(passage, curve["time"], curve, "arrived", marker=None)
        (_iterations if result.iterations else _estimators)(last, result)
    _along(profile, labels, f"MFPT to each milestone{unit}")
    passage.set(title="Passages ended by then", xlabel=f"time{unit}")
    return figure


def save(figure: Figure, path: FilePath) -> None:
    check_image_name(path)
    figure.savefig(os.fspath(path), dpi=110, metadata={"Creator": SIGNATURE})
