"""A study in plain data, so that files can be told apart without running their code."""

from dataclasses import replace

from ..dynamics.backend import Backend
from ..errors import MilestoningError
from ..geometry.identity import cv_identity, digest
from ..hints import Engine
from ..study.header import Description, Header
from ..study.methods import Method
from .network import MilestoningNetwork


def header_of(
    network: MilestoningNetwork, engine: Engine, method: Method, backend: Backend
) -> Header:
    """Describe a study for the header of its file, for a scheme and a simulation alike.

    A method that needs backward legs is refused if the dynamics cannot be reversed.
    """
    if backend.irreversible and method.first_pass.is_reversible:
        raise MilestoningError(
            f"this method runs trajectories backwards, but {backend.irreversible}. Use "
            "LangevinMiddleIntegrator or a symmetric splitting, or a forward method such as ExM"
        )
    study = Description(
        milestones=network.milestones.partition.describe(),
        cvs=tuple(map(cv_identity, network.milestones.cvs)),
        reactant=network.reactant,
        product=network.product,
        dynamics=digest(backend.dynamics_identity(engine)),
        kt=backend.kt,
        frame_time=backend.frame_time,
        time_unit=backend.time_unit,
        method=method.first_pass.name,
    )
    header = Header(
        study=study,
        backend=backend.description,
        cautions=backend.cautions,
        cv_names=tuple(cv.name for cv in network.milestones.cvs),
        states=tuple(network.states.items()),
        owners=tuple(network.owners.tolist()),
        is_all_pairs=network.is_all_pairs,
    )
    if network.absorbing:
        return replace(header, absorbing=True, sides=tuple(network.sides.tolist()))
    return header
