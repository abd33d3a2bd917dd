"""A check that no snapshot lies in two states.

The shapes of states on different CVs do not tell whether they overlap. Only a snapshot can.
"""

import itertools

import numpy as np

from ..errors import MilestoningError
from ..geometry.partition import Partition
from ..geometry.regions import Regions
from ..geometry.shapes import holds
from ..study.header import Header


def _must_be_apart(header: Header, first: int, second: int) -> bool:
    """Tell whether the study counts passages between the states with these two numbers."""
    if first == second:
        return False
    if header.is_all_pairs:
        return True
    _, first_labels = header.states[first]
    _, second_labels = header.states[second]
    reactant = header.study.reactant
    return (first_labels[0] in reactant) != (second_labels[0] in reactant)


def _overlap_error(header: Header, first: int, second: int, point: np.ndarray) -> MilestoningError:
    first_name, _ = header.states[first]
    second_name, _ = header.states[second]
    place = ", ".join(
        f"{name} = {value:.3g}" for name, value in zip(header.cv_names, point, strict=True)
    )
    return MilestoningError(
        f"the states {first_name!r} and {second_name!r} overlap: both hold a snapshot with "
        f"{place}, so the time between them is not defined. Make them smaller"
    )


def check_states_apart(header: Header, partition: Partition, values: np.ndarray) -> None:
    """Refuse a study if a snapshot lies in two states between which passages are counted.

    ``values`` are the snapshots' scaled CVs, of shape (snapshots, CVs).
    """
    if not isinstance(partition, Regions):
        return
    points = values * partition.scales
    state_of_volume = header.owners[partition.first_volume :]
    memberships = [
        (state, holds(shape, points))
        for state, shape in zip(state_of_volume, partition.shapes, strict=True)
        if state >= 0  # The other volumes belong to no state.
    ]
    for (first, in_first), (second, in_second) in itertools.combinations(memberships, 2):
        in_both = in_first & in_second
        if in_both.any() and _must_be_apart(header, first, second):
            raise _overlap_error(header, first, second, points[in_both.argmax()])
