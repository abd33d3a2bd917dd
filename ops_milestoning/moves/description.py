"""A study in plain data, so that files can be told apart without running their code."""

from dataclasses import replace

from ..dynamics.backend import Backend
from ..dynamics.molecular.backend import OpenMMBackend
from ..errors import MilestoningError
from ..geometry.identity import cv_identity, digest
from ..hints import Engine
from ..study.methods import Method
from ..study.records import Description, Header
from .network import MilestoningNetwork


def header_of(
    network: MilestoningNetwork, engine: Engine, method: Method, backend: Backend
) -> Header:
    """What a scheme and a simulation both record. Refuses dynamics that the method cannot use."""
    if backend.irreversible and method.first_pass.is_reversible:
        raise MilestoningError(
            f"this method runs trajectories backwards, but {backend.irreversible}. Use "
            "LangevinMiddleIntegrator or a symmetric splitting, or a forward method such as ExM"
        )
    physics: object = engine
    if isinstance(backend, OpenMMBackend):
        # Files begun while such a group was left out hold other dynamics, and must not go on.
        is_marked = backend.wiring.has_reciprocal_group
        physics = [backend.engine, "reciprocal group"] if is_marked else backend.engine
    study = Description(
        milestones=network.milestones.partition.describe(),
        cvs=tuple(map(cv_identity, network.milestones.cvs)),
        reactant=network.reactant, product=network.product, dynamics=digest(physics), kt=backend.kt,
        frame_time=backend.frame_time, time_unit=backend.time_unit, method=method.first_pass.name,
    )  # fmt: skip
    header = Header(
        study=study, backend=backend.description, cautions=backend.cautions,
        cv_names=tuple(cv.name for cv in network.milestones.cvs),
        states=tuple(network.states.items()), owners=tuple(network.owners.tolist()),
        is_all_pairs=network.is_all_pairs,
    )  # fmt: skip
    if network.absorbing:
        return replace(header, absorbing=True, sides=tuple(network.sides.tolist()))
    return header
