"""States on different CVs can only be seen to overlap where a snapshot lies in both."""

import itertools

import numpy as np

from ..errors import MilestoningError
from ..geometry.partition import Partition
from ..geometry.regions import Regions
from ..geometry.shapes import holds
from ..study.records import Header


def check_states_apart(header: Header, partition: Partition, values: np.ndarray) -> None:
    """``values`` are scaled CVs, a row for each snapshot."""
    if not isinstance(partition, Regions):
        return
    points, owners = values * partition.scales, header.owners[partition.first_volume :]
    held = [
        (n, holds(shape, points))
        for n, shape in zip(owners, partition.shapes, strict=True)
        if n >= 0
    ]
    for (first, in_first), (second, in_second) in itertools.combinations(held, 2):
        names, labels = zip(header.states[first], header.states[second], strict=True)
        sides = {own[0] in header.study.reactant for own in labels}
        are_rivals = first != second and (header.is_all_pairs or len(sides) == 2)
        if are_rivals and (in_both := in_first & in_second).any():
            where = zip(header.cv_names, points[in_both.argmax()], strict=True)
            raise MilestoningError(
                f"the states {names[0]!r} and {names[1]!r} overlap: both hold a snapshot with "
                f"{', '.join(f'{name} = {value:.3g}' for name, value in where)}. Make them smaller"
            )
