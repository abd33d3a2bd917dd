"""What a header must say of the bulk, for k_on or a permeability to follow from its file."""

from dataclasses import replace

import numpy as np

from ..dynamics.backend import Backend
from ..dynamics.molecular.pairs import describe_pair, partners_in
from ..geometry.binding_cvs import OffsetCV
from ..geometry.regions import Regions
from ..geometry.shapes import axes_of, ranges_on
from ..geometry.sides import PRODUCT, REACTANT
from ..kinetics.labels import parse_label
from ..moves.network import MilestoningNetwork
from ..study.header import Header, Membrane, Pair


def _edges(network: MilestoningNetwork, side: int) -> np.ndarray:
    """Return the values of the first CV that bound an end state; none if others bound it too."""
    partition = network.milestones.partition
    labels = network.reactant if side == REACTANT else network.product
    faces = list(map(parse_label, labels))
    first_volume = partition.n_cells
    if isinstance(partition, Regions):
        first_volume = partition.first_volume
        of_volumes = zip(partition.shapes, network.sides[first_volume:], strict=True)
        shapes = [shape for shape, own in of_volumes if own == side]
        if shapes and all(axes_of(shape) == {0} for shape in shapes):
            return np.array([bound for own in ranges_on(0, shapes) for bound in own.bounds])
    if not partition.are_levels or np.max(faces) >= first_volume:
        return np.zeros(0)
    return np.array([partition.middle(face)[0] for face in faces]) * partition.scales[0]


def _pair(network: MilestoningNetwork, backend: Backend, state: np.ndarray) -> Pair | None:
    """Describe the two molecules, if the product is all that lies beyond one distance of theirs."""
    partners = partners_in(backend)
    of_product = _edges(network, PRODUCT)
    if partners is None or not len(of_product):
        return None
    radius = float(of_product.min())
    if radius <= _edges(network, REACTANT).max(initial=0):
        return None
    box = backend.periodic_box(state)
    # A distance that ignores the box may reach so far that its sphere meets the receptor's images.
    if box is not None and not partners.cv.periodic and radius > np.diag(box).min() / 2:
        return None
    return describe_pair(partners, state, radius)


def _membrane(network: MilestoningNetwork, backend: Backend, state: np.ndarray) -> Membrane | None:
    """Find the end states' edges nearest to an offset of 0, if one lies on each side of it."""
    cv = network.milestones.cvs[0]
    if not isinstance(cv, OffsetCV):
        return None
    period = float(network.milestones.partition.periods[0])
    of_reactant, of_product = (_edges(network, side) for side in (REACTANT, PRODUCT))
    edges = np.concatenate([of_reactant, of_product])
    is_product = np.arange(len(edges)) >= len(of_reactant)
    upwards = edges % period if period else np.where(edges < 0, np.inf, edges)
    downwards = -edges % period if period else np.where(edges > 0, np.inf, -edges)
    if not len(edges) or not 0 < upwards.min() * downwards.min() < np.inf:
        return None
    is_product_above = is_product[upwards.argmin()]
    if is_product_above == is_product[downwards.argmin()]:
        return None
    above = float(upwards.min())
    below = -float(downwards.min())
    box = backend.periodic_box(state)
    return Membrane(
        reactant_edge=below if is_product_above else above,
        product_edge=above if is_product_above else below,
        box_length=None if box is None else float(box[cv.axis, cv.axis]),
    )


def with_bulk(
    header: Header, network: MilestoningNetwork, backend: Backend, state: np.ndarray
) -> Header:
    """Add the binding pair or the membrane that a study of two states is about, if there is one."""
    if network.is_all_pairs:
        return header
    pair = _pair(network, backend, state)
    return replace(header, pair=pair, membrane=_membrane(network, backend, state))
