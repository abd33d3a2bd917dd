"""A study in plain data, so that files can be told apart without running their code."""

import hashlib
import json
import re
from dataclasses import replace
from numbers import Real

import numpy as np
import openpathsampling as paths
from openmm import unit

from ..dynamics.backend import Backend
from ..dynamics.molecular.backend import OpenMMBackend
from ..errors import MilestoningError
from ..geometry.units import plain
from ..hints import CV, Engine
from ..study.methods import Method
from ..study.records import Description, Header
from .network import MilestoningNetwork

_NOT_PHYSICS = re.compile(r' (openmmVersion|randomSeed|version)="[^"]*"')


def _canonical(thing: object) -> object:
    """The same for equal objects, in any process and after any round trip through storage."""
    if isinstance(thing, paths.engines.MDTrajTopology):
        return None
    if isinstance(thing, str):
        return _NOT_PHYSICS.sub("", thing)
    if isinstance(thing, Real):
        return float(thing)
    if unit.is_quantity(thing):
        return plain(thing).tolist()
    if isinstance(thing, (list, tuple, np.ndarray)):
        return [_canonical(item) for item in thing]
    if isinstance(thing, dict):
        skipped = {"properties", "name", *paths.engines.DynamicsEngine._default_options}
        return {str(key): _canonical(value) for key, value in thing.items() if key not in skipped}
    if hasattr(thing, "to_dict"):
        return [type(thing).__name__, _canonical(thing.to_dict())]
    return getattr(thing, "__name__", type(thing).__name__)


def digest(thing: object) -> str:
    return hashlib.sha256(json.dumps(_canonical(thing), sort_keys=True).encode()).hexdigest()[:16]


def _cv_identity(cv: CV) -> str:
    return getattr(cv, "definition", None) or f"{cv.name}:{digest(getattr(cv, 'kwargs', {}))[:6]}"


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
        cvs=tuple(map(_cv_identity, network.milestones.cvs)),
        reactant=network.reactant, product=network.product, dynamics=digest(physics), kt=backend.kt,
        frame_time=backend.frame_time, time_unit=backend.time_unit, method=method.first_pass.name,
    )  # fmt: skip
    header = Header(study=study, backend=backend.description, cautions=backend.cautions)
    if network.absorbing:
        return replace(header, absorbing=True, sides=tuple(network.sides.tolist()))
    return header
