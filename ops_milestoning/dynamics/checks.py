"""Checks that come before any expensive work."""

import numpy as np
from openmm import unit

from ..errors import MilestoningError
from ..geometry.molecular_cvs import MolecularCV
from ..geometry.regions import Regions
from ..hints import Snapshot
from .backend import Backend


def _check_units(backend: Backend, values: np.ndarray) -> None:
    partition = backend.milestones.partition
    # A periodic range is held as its start and its length.
    limit = 4 * np.pi if isinstance(partition, Regions) else 2 * np.pi
    for axis, (cv, value) in enumerate(zip(backend.milestones.equivalents, values, strict=True)):
        points = partition.marks(axis)
        own_unit, largest = getattr(cv, "unit", None), np.abs(points).max()
        if own_unit == unit.radian and largest > limit + 1e-6:
            raise MilestoningError(
                f"CV {cv.name!r} is in radians, but its milestones reach {largest:g}: "
                "multiply them by unit.degree"
            )
        if own_unit == unit.nanometer and points.min() > 5 * value and points.min() > value + 1:
            raise MilestoningError(
                f"CV {cv.name!r} is {value:.3g} nm in the initial snapshot, but its milestones "
                f"begin at {points.min():g} nm: if they are in angstrom, multiply by unit.angstrom"
            )


def checked_state(backend: Backend, snapshot: Snapshot) -> np.ndarray:
    """The CVs evaluate on a snapshot of the user's, and agree with the back end's own reading."""
    milestones = backend.milestones
    state = backend.state_of(snapshot)
    if not np.isfinite(state).all():
        raise MilestoningError("the initial snapshot holds NaN or infinite values")
    rebuilt = backend.snapshot_of(state)
    milestones.cell_index(rebuilt)
    expected, own = milestones.values(rebuilt), backend.values(state[None])[0]
    errors = np.abs(milestones.partition.offset(expected, own)) / (1 + np.abs(expected))
    for cv, error in zip(milestones.cvs, errors, strict=True):
        if not error < getattr(cv, "tolerance", 1e-3):
            raise MilestoningError(
                f"CV {cv.name!r} has another value in the dynamics than on the snapshot: make its "
                "molecules whole, and put those of one group into one image of the box"
            )
    return state


def check_start(backend: Backend, snapshot: Snapshot) -> np.ndarray:
    """Also, the milestones fit the CVs' units and the box, and the dynamics are the user's."""
    state, partition = checked_state(backend, snapshot), backend.milestones.partition
    _check_units(backend, backend.values(state[None])[0] * partition.scales)
    if (box := backend.periodic_box(state)) is not None:
        for axis, cv in enumerate(backend.milestones.equivalents):
            if isinstance(cv, MolecularCV):
                cv.check_box(box, partition.marks(axis), partition.periods[axis])
    backend.verify(state)
    return state
