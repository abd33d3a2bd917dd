"""The test of the one assumption of core-set milestoning: that a core forgets its way in.

Some passages into a core are run on for a while. The core remembers if those that came from two
states can then still be told apart, as when two wells lie at one value of the CVs. It also does if
many leave again at once, as they do from a shallow well at a low friction.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

from ..kinetics.labels import label_of, parse_label
from ..kinetics.model import Model
from ..kinetics.slow_motion import as_columns
from ..kinetics.weights import face_code
from .features import in_words, periods_of
from .records import Passages
from .study import Study

# Columns of the array ``arrivals``, which has a row for each passage that was run on.
_CORE = 0  # the face code of the core that it reached
_ORIGIN = 1  # that of the milestone on which it began
_FRAMES = 2  # the frames for which it was to be run on
_HAS_LEFT = 3  # 1 if it reached another state within those
_FIRST_FEATURE = 4  # the features of its last frame
# Neither test speaks unless chance would give its result this seldom.
_LEVEL = 1e-3
# Two groups of arrivals differ if a feature's means lie this many standard deviations apart.
_SEPARATION = 1.0
_FEWEST_IN_A_GROUP = 4
# A core is passed through if this share of its arrivals leave at once, beyond those that are due.
_EARLY_SHARE = 0.1
# Even a good core is crossed now and then far from its bottom, so this share is no evidence.
_GRAZING_SHARE = 0.01


class Memory(NamedTuple):
    """The core on the milestone ``label`` remembers; ``sign`` says how that shows."""

    label: str
    sign: str


def _tested(study: Study) -> list[tuple[Passages, np.ndarray]]:
    """List the batches that ran passages on, whichever cores they had, with their arrivals."""
    return [
        (task, archive.array(task.key, "arrivals"))
        for archive in study.archives
        for task in archive.with_data(Passages)
        if task.tests_cores
    ]


def count_arrivals(study: Study) -> int:
    """Count the passages that were run on in the study's present cores."""
    return sum(len(rows) for task, rows in _tested(study) if task.cores == study.cores)


def _origins(study: Study, rows: np.ndarray) -> np.ndarray:
    """Return where each arrival came from. An end state's many milestones are all one origin."""
    ends = {
        int(face_code(*parse_label(label))): number
        for number, labels in enumerate((study.question.reactant, study.question.product))
        for label in labels
    }
    return np.array([ends.get(int(code), code) for code in rows[:, _ORIGIN]])


def are_entered_two_ways(study: Study) -> bool:
    """Tell whether every present core has arrivals from two states, which the test compares."""
    tables = [
        rows[:, :_FIRST_FEATURE] for task, rows in _tested(study) if task.cores == study.cores
    ]
    arrivals = np.concatenate([np.empty((0, _FIRST_FEATURE)), *tables])
    for core in study.cores:
        origins = _origins(study, arrivals[arrivals[:, _CORE] == face_code(*core)])
        _, counts = np.unique(origins, return_counts=True)
        if np.count_nonzero(counts >= _FEWEST_IN_A_GROUP) < 2:
            return False
    return True


def _told_apart(study: Study, rows: np.ndarray) -> str | None:
    """Name the features in which arrivals from two states still differ, if there are any."""
    features = study.header.features
    rows = rows[rows[:, _HAS_LEFT] == 0]
    if not features or rows.shape[1] != _FIRST_FEATURE + len(features):
        return None
    columns, owners = as_columns(rows[:, _FIRST_FEATURE:], periods_of(features))
    origins = _origins(study, rows)
    groups = [columns[origins == origin] for origin in np.unique(origins)]
    groups = [group for group in groups if len(group) >= _FEWEST_IN_A_GROUP]
    for first, second in itertools.combinations(groups, 2):
        spread = np.sqrt((first.var(axis=0) + second.var(axis=0)) / 2)
        varies = spread > 0
        separation = np.abs(first.mean(axis=0) - second.mean(axis=0))[varies] / spread[varies]
        test = stats.ttest_ind(first[:, varies], second[:, varies], equal_var=False)
        differs = (separation > _SEPARATION) & (test.pvalue < _LEVEL / max(varies.sum(), 1))
        if differs.any():
            scores = np.zeros(len(features))
            np.maximum.at(scores, owners[varies], np.where(differs, separation, 0))
            return f"arrivals from its two sides still differ in {in_words(features, scores)}"
    return None


def _passed_through(rows: np.ndarray, lifetime: float) -> str | None:
    """Compare the arrivals that left at once with what a ``lifetime``, in frames, would give."""
    due = float(np.mean(-np.expm1(-rows[:, _FRAMES] / lifetime)))
    left = int(rows[:, _HAS_LEFT].sum())
    chance = stats.binom.sf(left - 1, len(rows), min(due + _GRAZING_SHARE, 1))
    if left > (due + _EARLY_SHARE) * len(rows) and chance < _LEVEL:
        return f"{left / len(rows):.0%} of the arrivals leave at once, where {due:.0%} should"
    return None


def memories(study: Study, model: Model) -> Iterator[Memory]:
    """Yield each core that fails the test, whether or not paths still stop at it."""
    tested = _tested(study)
    chain = model.chain
    is_end = model.space.reactant | model.space.product
    for cores in dict.fromkeys(task.cores for task, _ in tested):
        tables = [rows for task, rows in tested if task.cores == cores]
        arrivals = np.concatenate([rows for rows in tables if rows.shape[1] == tables[0].shape[1]])
        is_state = is_end | np.isin(model.labels, list(map(label_of, cores)))
        for core in cores:
            rows = arrivals[arrivals[:, _CORE] == face_code(*core)]
            is_own = np.isin(model.labels, label_of(core))
            if not len(rows) or not is_own.any():
                continue
            start = np.zeros_like(chain.lifetime)
            start[is_own.argmax()] = 1
            lifetime = chain.passage_time(start, is_state & ~is_own)[0] / study.frame_time
            sign = _told_apart(study, rows) or _passed_through(rows, lifetime)
            if sign:
                yield Memory(label_of(core), sign)
