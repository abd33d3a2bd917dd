"""A ScMiles 2 folder: transition counts in ``k.txt`` and mean lifetimes in ``life_time.txt``."""

import re
from pathlib import Path

import numpy as np

from ..errors import MilestoningError
from ..kinetics.states import MAX_MILESTONES
from ..kinetics.visits import Visits
from .tables import Table
from .text import read_text

MAX_TRAJECTORIES = 20_000_000
_LABEL = r"\d+_\d+"
# Fields are 10 wide with two decimals, so large values touch: split after the decimals.
_FIXED_POINT = r"(?i)-?(?:nan|inf)|-?\d+\.\d\d(?=\d{7,}\.|-)|[^\s,;]+?(?=\s|$|[,;])"


def _find(folder: Path, name: str) -> Path:
    for place in (folder, folder / "current", folder / "my_project_output/current"):
        for path in sorted(place.glob("*")):
            if path.name.lower() == name:
                return path
    raise MilestoningError(f"{folder} has no {name}: a folder is read as ScMiles output")


def _labelled_rows(path: Path) -> tuple[list[str], list[tuple[int, str]]]:
    lines = [(n, line) for n, line in enumerate(read_text(path).split("\n"), 1) if line.strip()]
    for index, (number, line) in enumerate(lines):
        labels = line.split()
        if all(re.fullmatch(_LABEL, label) for label in labels):
            if len(set(labels)) < len(labels):
                raise MilestoningError(f"{path}, line {number}: a label is repeated")
            return labels, lines[index + 1 :]
    raise MilestoningError(f"{path} has no line of milestone labels such as 1_2")


def _values(path: Path, number: int, fields: list[str], count: int) -> np.ndarray:
    try:
        values = np.array(fields, float)
    except ValueError as error:
        raise MilestoningError(f"{path}, line {number}: {error}") from None
    if len(values) != count:
        raise MilestoningError(f"{path}, line {number}: {len(values)} values under {count} labels")
    return values


def _counts(path: Path) -> tuple[list[str], np.ndarray]:
    labels, rows = _labelled_rows(path)
    if len(rows) != len(labels):
        raise MilestoningError(f"{path} has {len(rows)} rows of counts for {len(labels)} labels")
    if len(labels) > MAX_MILESTONES:
        raise MilestoningError(
            f"{path} has {len(labels)} milestones; the limit is {MAX_MILESTONES}"
        )
    counts = np.array([_values(path, number, line.split(), len(labels)) for number, line in rows])
    for (number, _), row in zip(rows, counts, strict=True):
        if not ((row >= 0) & (row == np.floor(row))).all():
            raise MilestoningError(f"{path}, line {number}: counts must be whole and not negative")
    if counts.sum() > MAX_TRAJECTORIES:
        raise MilestoningError(f"{path} counts over the limit of {MAX_TRAJECTORIES} trajectories")
    return labels, counts.astype(int)


def _lifetimes(path: Path) -> dict[str, tuple[float, float]]:
    labels, rows = _labelled_rows(path)
    if len(rows) != 2:
        raise MilestoningError(f"{path} needs a row of means and a row of standard errors")
    means, errors = (
        _values(path, n, re.findall(_FIXED_POINT, line), len(labels)) for n, line in rows
    )
    return dict(zip(labels, zip(means, errors, strict=True), strict=True))


def _spread(mean: float, error: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """Stand-in lifetimes with exactly this mean and about this standard error."""
    if not (mean > 0 and error > 0 and count > 1):
        return np.full(count, mean)
    values = rng.gamma(mean**2 / (error**2 * count), size=count) + 1e-300
    return values * mean / values.mean()


def read_scmiles(folder: Path) -> Table:
    """One visit for each counted trajectory, with times converted from fs to ps."""
    labels, counts = _counts(_find(folder, "k.txt"))
    path = _find(folder, "life_time.txt")
    lifetimes, rng = _lifetimes(path), np.random.default_rng(0)
    ends, times = [], []
    for label, row in zip(labels, counts, strict=True):
        mean, error = lifetimes.get(label, (np.nan, np.nan))
        if row.any() and not 0 <= mean < np.inf:
            raise MilestoningError(f"{path}: the lifetime of {label} is missing, negative or NaN")
        # The order of the trajectories is lost; sorted ones would look correlated.
        ends.append(rng.permutation(np.repeat(np.arange(len(labels)), row)))
        times.append(_spread(mean / 1000, error / 1000, row.sum(), rng))
    starts = np.repeat(np.arange(len(labels)), counts.sum(axis=1))
    visits = Visits.build(
        labels, milestone=starts, next=np.concatenate(ends), lifetime=np.concatenate(times)
    )
    return Table(str(folder), visits, "ps", [], frozenset())
