"""What tells objects apart in a file, without running their code."""

import hashlib
import json
import re
from numbers import Real

import numpy as np
import openpathsampling as paths
from openmm import unit

from ..hints import CV
from .units import plain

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
    if hasattr(thing, "to_dict") and not isinstance(thing, type):
        return [type(thing).__name__, _canonical(thing.to_dict())]
    return getattr(thing, "__name__", type(thing).__name__)


def digest(thing: object) -> str:
    return hashlib.sha256(json.dumps(_canonical(thing), sort_keys=True).encode()).hexdigest()[:16]


def cv_identity(cv: CV) -> str:
    return getattr(cv, "definition", None) or f"{cv.name}:{digest(getattr(cv, 'kwargs', {}))[:6]}"
