"""Collective variables that are data, so that storing them stores no code."""

import hashlib
import json

import numpy as np
import openpathsampling as paths
from openpathsampling.netcdfplus import chaindict

from ..hints import Json, Snapshot


class DataCV(paths.CollectiveVariable):
    """A CV that its constructor's plain arguments define in full."""

    period: float | None = None
    _post: chaindict.ChainDict

    def __init__(self, name: str, **arguments: object) -> None:
        super().__init__(name, cv_time_reversible=True)
        self._arguments = arguments
        self._post = self._post > chaindict.Function(self.measure, False, False)

    def measure(self, snapshot: Snapshot) -> float:
        """The value on one snapshot, without OPS's caches."""
        raise NotImplementedError

    @property
    def definition(self) -> str:
        """A short text that differs whenever the CV does."""
        digest = hashlib.sha256(json.dumps(self._arguments, sort_keys=True).encode())
        return f"{type(self).__name__}:{digest.hexdigest()[:12]}"

    def __eq__(self, other: object) -> bool:
        # OPS would compare only the names.
        return type(other) is type(self) and self.to_dict() == other.to_dict()

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = paths.CollectiveVariable.__hash__

    def to_dict(self) -> Json:
        return {"name": self.name, **self._arguments}

    @classmethod
    def from_dict(cls, dct: Json) -> "DataCV":
        return cls(**dct)


class PositionCV(DataCV):
    """One Cartesian coordinate of a toy engine's particle.

    Parameters
    ----------
    name
        The CV's name in storage.
    axis
        0 for x, 1 for y, and so on.

    Examples
    --------
    >>> float(ms.PositionCV("x", 0)(snapshot))
    -0.8
    """

    def __init__(self, name: str, axis: int) -> None:
        super().__init__(name, axis=int(axis))
        self.axis = int(axis)

    def measure(self, snapshot: Snapshot) -> float:
        return np.asarray(snapshot.xyz)[0, self.axis]
