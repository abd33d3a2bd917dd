"""Panels in CV space: cells, free energy, the flux network and passages."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from .plain import Scene
from .text import printable

Places = Mapping[str, np.ndarray]
END_COLOURS = "#1b7837", "#b2182b"
_MOST_POINTS, _MOST_LABELS, _MOST_LINKS, _LEAST_FLUX = 6000, 14, 150, 0.01


def _edges(scene: Scene) -> np.ndarray:
    """On one CV: where the cell changes."""
    assert scene.grid is not None
    pixels = np.linspace(*scene.extent[0], len(scene.grid))
    return ((pixels[1:] + pixels[:-1]) / 2)[np.diff(scene.grid) != 0]


def _background(axes: Axes, scene: Scene, title: str, colour: str = "0.7") -> None:
    axes.set_title(title)
    axes.set_xlim(*scene.extent[0])
    axes.set_xlabel(printable(scene.names[0]), parse_math=False)
    if len(scene.names) == 1:
        for edge in _edges(scene):
            axes.axvline(edge, color=colour, linewidth=0.6, zorder=0)
        return
    axes.set_ylim(*scene.extent[1])
    axes.set_ylabel(printable(scene.names[1]), parse_math=False)
    if (grid := scene.grid) is not None:
        pixels = [np.linspace(*ends, len(grid)) for ends in scene.extent]
        for cell in np.unique(grid)[1:][:200]:
            axes.contour(*pixels, grid == cell, [0.5], colors=colour, linewidths=0.5, zorder=1)


def _mark_ends(axes: Axes, places: Places, ends: Sequence[Sequence[str]]) -> None:
    for name, labels, colour in zip(("reactant", "product"), ends, END_COLOURS, strict=True):
        if known := [places[label] for label in labels if label in places]:
            axes.scatter(*np.transpose(known), 70, colour, edgecolors="w", label=name, zorder=6)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small", framealpha=0.8)


def cells(axes: Axes, scene: Scene, ends: Sequence[Sequence[str]]) -> None:
    _background(
        axes, scene, "Cells, milestones" + " and sampled frames" * bool(len(scene.points)), "0.3"
    )
    shades = np.array(["#9ecae1", "#fdd0a2", "#c7e9c0", "#dadaeb", "#fcbba1"])
    if len(scene.names) == 2:
        shown = slice(None, None, len(scene.points) // _MOST_POINTS + 1)
        axes.scatter(
            *scene.points[shown].T, 3, shades[scene.cells[shown] % 5], zorder=0, linewidths=0
        )
        _mark_ends(axes, scene.places, ends)
        return
    bins = np.linspace(*scene.extent[0], 120)
    groups = [scene.points[scene.cells % 2 == parity, 0] for parity in (0, 1)]
    axes.hist(groups, bins, color=shades[:2], stacked=True, histtype="stepfilled")
    axes.set_ylabel("frames")
    _mark_ends(axes, {label: np.append(place, 0) for label, place in scene.places.items()}, ends)


def free_energy(axes: Axes, scene: Scene) -> None:
    bins = int(np.clip(len(scene.points) ** (1 / (len(scene.names) + 1)) * 1.6, 12, 70))
    density, edges = np.histogramdd(scene.points, bins, scene.extent, weights=scene.weights)
    energy = -np.log(np.where(density > 0, density, np.nan) / density.max())
    _background(axes, scene, "Free energy / kT", "0.7" if len(edges) == 1 else "w")
    if len(edges) == 1:
        axes.plot((edges[0][1:] + edges[0][:-1]) / 2, energy)
    else:
        top = np.nanquantile(energy, 0.97)
        mesh = axes.pcolormesh(*edges, energy.T, vmax=top, zorder=0, rasterized=True)
        axes.figure.colorbar(mesh, ax=axes, pad=0.01)


def _steps(starts: np.ndarray, ends: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The short way round."""
    steps = ends - starts
    return steps - periods * np.rint(steps / np.where(periods > 0, periods, np.inf))


def network(
    axes: Axes,
    scene: Scene | None,
    rows: pd.DataFrame,
    flux: pd.DataFrame,
    ends: Sequence[Sequence[str]],
) -> None:
    """On the cells if there are two CVs; else by the one CV, or the committor, and free energy."""
    title, periods, places = (
        "Net flux of passages",
        np.zeros(2),
        dict(scene.places if scene else {}),
    )
    if scene is not None:
        _background(axes, scene, title)
        periods[: len(scene.periods)] = scene.periods
    else:
        axes.set(title=title, xlabel="committor")
        places = {label: np.array([value]) for label, value in rows["committor"].dropna().items()}
    if scene is None or len(scene.names) == 1:
        energy = rows["free_energy"].fillna(rows["free_energy"].min()).fillna(0)
        places = {label: np.append(place, energy[label]) for label, place in places.items()}
        axes.set_ylabel("free energy of the milestone / kT")
    links = flux[
        flux["start"].isin(places) & flux["end"].isin(places) & (flux["flux"] > _LEAST_FLUX)
    ]
    links = links.nlargest(_MOST_LINKS, "flux")
    for start, end, share in links[["start", "end", "flux"]].itertuples(index=False):
        step, weight = _steps(places[start], places[end], periods), min(share, 1)
        style: dict[str, Any] = {"arrowstyle": "-|>", "lw": 0.4 + 2.2 * weight, "color": "C0"}
        style |= {"alpha": 0.35 + 0.65 * weight, "shrinkA": 1, "shrinkB": 1, "mutation_scale": 7}
        wraps = not np.allclose(places[start] + step, places[end])
        for tail in [places[start], *[places[end] - step] * wraps]:
            arrow = axes.annotate("", tail + step, tail, arrowprops=style, annotation_clip=False)
            arrow.arrow_patch.set_clip_box(axes.bbox)  # type: ignore[union-attr]
            arrow.set_in_layout(False)
    used = [label for label in places if label in {*links["start"], *links["end"]}]
    if used:
        axes.scatter(*np.transpose([places[label] for label in used]), 9, "0.2", zorder=5)
    for label in (
        used[:: len(used) // _MOST_LABELS + 1] if scene is None or len(used) <= _MOST_LABELS else ()
    ):
        axes.annotate(
            printable(label),
            places[label],
            (4, 4),
            textcoords="offset points",
            fontsize=7,
            parse_math=False,
        )
    _mark_ends(axes, places, ends)


def passages(axes: Axes, scene: Scene, ends: Sequence[Sequence[str]]) -> None:
    """Each as the milestones that it visited in turn."""
    title, rng = "Counted passages, by their milestones", np.random.default_rng(0)
    is_map = len(scene.names) == 2
    if is_map:
        _background(axes, scene, title)
    for number, track in enumerate(scene.tracks):
        points = np.array([scene.places[label] for label in track if label in scene.places])
        if len(points) < 2:
            continue
        colour = f"C{(0, 1, 4)[number]}"
        if not is_map:
            axes.plot(points[:, 0], color=colour, linewidth=1)
            continue
        # A little apart, since they share their milestones.
        points = points + rng.normal(0, 0.006, points.shape) * np.diff(scene.extent).ravel()
        steps = _steps(points[:-1], points[1:], scene.periods)
        lines = [
            *zip(points[:-1], points[:-1] + steps, strict=True),
            *zip(points[1:] - steps, points[1:], strict=True),
        ]
        axes.add_collection(
            LineCollection(lines, colors=colour, linewidths=1.1, alpha=0.7), autolim=False
        )
    if is_map:
        _mark_ends(axes, scene.places, ends)
    else:
        axes.set(title=title, xlabel="milestones visited")
        axes.set_ylabel(printable(scene.names[0]), parse_math=False)
