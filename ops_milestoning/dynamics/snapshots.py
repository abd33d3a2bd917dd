"""OPS snapshots as rows of doubles, and back."""

import numpy as np
import openpathsampling as paths
from openmm import unit

from ..errors import MilestoningError
from ..geometry.units import plain
from ..hints import Engine, Snapshot

_ORDER = ("coordinates", "velocities", "box_vectors")


class SnapshotCodec:
    """Packs a snapshot's arrays in a fixed order: coordinates, velocities, box, any others."""

    def __init__(self, template: Snapshot, engine: Engine) -> None:
        self.template, self.engine = template, engine
        self._is_openmm = isinstance(template, paths.engines.openmm.Snapshot)
        names = set(_ORDER if self._is_openmm else template.__features__.variables) - {"engine"}
        if "coordinates" not in names:
            raise MilestoningError(
                f"a {type(template).__name__} only points to a frame in a file, so we cannot "
                "restart from it: use an engine whose snapshots hold coordinates and velocities"
            )
        ordered = [name for name in _ORDER if name in names] + sorted(names - set(_ORDER))
        fields = {name: getattr(template, name) for name in ordered}
        self._shapes = {name: plain(v).shape for name, v in fields.items() if v is not None}
        self._units = {
            name: value.unit.in_unit_system(unit.md_unit_system)
            for name, value in fields.items()
            if unit.is_quantity(value)
        }
        self._ends = np.cumsum([int(np.prod(shape)) for shape in self._shapes.values()])

    def pack(self, snapshot: Snapshot) -> np.ndarray:
        return np.concatenate([plain(getattr(snapshot, name)).ravel() for name in self._shapes])

    def unpack(self, state: np.ndarray) -> Snapshot:
        fields, start = {}, 0
        for (name, shape), end in zip(self._shapes.items(), self._ends, strict=True):
            array, start = state[start:end].reshape(shape).copy(), end
            fields[name] = unit.Quantity(array, self._units[name]) if name in self._units else array
        if self._is_openmm:
            return type(self.template).construct(engine=self.engine, **fields)
        return type(self.template)(engine=self.engine, **fields)
