"""A study in plain data, so that files can be told apart without running their code."""

import hashlib
import json
import re
from numbers import Real
from typing import Any

import numpy as np
import openpathsampling as paths
from openmm import unit

from ..dynamics.backend import Backend
from ..dynamics.methods import Method
from ..geometry.units import plain
from .network import MilestoningNetwork

_NOT_PHYSICS = re.compile(r' (openmmVersion|randomSeed|version)="[^"]*"')


def _canonical(thing: Any) -> Any:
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


def digest(thing: Any) -> str:
    return hashlib.sha256(json.dumps(_canonical(thing), sort_keys=True).encode()).hexdigest()[:16]


def _cv_identity(cv: Any) -> str:
    return getattr(cv, "definition", None) or f"{cv.name}:{digest(getattr(cv, 'kwargs', {}))[:6]}"


def describe_study(
    network: MilestoningNetwork, engine: Any, method: Method, backend: Backend
) -> dict[str, Any]:
    """What two files must share for their samples to be pooled."""
    return {
        "milestones": network.milestones.partition.describe(),
        "cvs": list(map(_cv_identity, network.milestones.cvs)),
        "reactant": list(network.reactant),
        "product": list(network.product),
        "dynamics": digest(engine),
        "kT": backend.kt,
        "frame time": backend.frame_time,
        "time unit": backend.time_unit,
        "method": method.first_pass.name,
    }
