"""Sets of milestones over OPS collective variables, and their cells as OPS volumes."""

import itertools
import json
from collections.abc import Iterable, Sequence
from functools import cached_property

import networkx
import numpy as np
import openpathsampling as paths
from openmm import unit

from ..errors import MilestoningError
from ..hints import CV, Json, Number, Numbers, Snapshot
from ..kinetics.labels import Face, face_of
from .binding_cvs import OffsetCV
from .cells import locate
from .equivalents import equivalent, evaluate
from .molecular_cvs import ForceCV
from .partition import Partition
from .regions import Regions
from .shapes import Shape, is_same
from .units import check_unit, plain
from .volumes import Indicator, ShapeReader, check_sense, claiming_order, flattened, without_unused


class Milestones(paths.Volume):
    """Cells that fill CV space; a milestone is the face between two of them.

    As a volume it holds every snapshot. `cell` gives the volume of one cell.
    """

    def __init__(self, cvs: Sequence[CV], partition: Partition) -> None:
        super().__init__()
        self.cvs = list(cvs)
        self.partition = partition

    @property
    def labels(self) -> list[str]:
        """The milestones between direct neighbours. A run may discover more."""
        return self.partition.labels

    @cached_property
    def equivalents(self) -> list[CV]:
        """The CVs, as ones that OpenMM can evaluate where that is possible."""
        return list(map(equivalent, self.cvs))

    def _plain(self, axis: int, value: Numbers) -> np.ndarray:
        return plain(value)

    def values(self, snapshot: Snapshot) -> np.ndarray:
        """The CVs of a snapshot, each divided by its scale."""
        values = np.empty(len(self.cvs))
        for axis, cv in enumerate(self.cvs):
            value = evaluate(cv, snapshot)
            if not isinstance(value, float):
                value = self._plain(axis, value)
                if value.size != 1:
                    raise MilestoningError(
                        f"CV {cv.name!r} gives {value.size} numbers; milestones need one per CV"
                    )
                value = value.item()
            values[axis] = value
        return values / self.partition.scales

    def cell_index(self, snapshot: Snapshot) -> int:
        """The number of the cell that holds a snapshot."""
        values = self.values(snapshot)
        if not np.isfinite(values).all():
            raise MilestoningError(f"a CV is NaN or infinite on this snapshot: {values}")
        return int(locate(self.partition.cells, values))

    def cell(self, index: int) -> "MilestoneCell":
        """One cell, as an OPS volume."""
        return MilestoneCell(self, index)

    def backbone(self, cells: Sequence[int], ends: Sequence[Face]) -> list[Face]:
        """The milestones to sample first: all in a row, or routes from ``cells[0]`` to the rest."""
        faces = self.partition.direct_faces
        in_a_row = list(itertools.pairwise(range(self.partition.n_cells)))
        if self.partition.are_levels:
            return list(faces)
        if set(in_a_row) <= set(faces):
            return sorted({*in_a_row, *ends})
        graph = networkx.Graph()
        graph.add_weighted_edges_from((*f, self.partition.distances[f] ** 2) for f in faces)
        routes = networkx.single_source_dijkstra_path(graph, cells[0])
        goals = [*cells, *(face[0] for face in ends)]
        steps = {face_of(*step) for goal in goals for step in itertools.pairwise(routes[goal])}
        return sorted({*steps, *ends})

    def __call__(self, snapshot: Snapshot) -> bool:
        return True

    def __str__(self) -> str:
        # OPS compares volumes by this string, so it holds every digit.
        cvs = [getattr(cv, "definition", cv.name) for cv in self.cvs]
        return f"{type(self).__name__}({cvs}, {json.dumps(self.partition.describe())})"


def _check_cv(cv: CV) -> None:
    if not (callable(cv) and hasattr(cv, "name")):
        raise MilestoningError(
            f"{cv!r} is not an OPS collective variable; wrap a function in paths.FunctionCV"
        )


def _period_of(cv: CV, period: "Number | None") -> float | None:
    if period is None:
        own = getattr(cv, "period", None)
        if own is None and getattr(cv, "is_periodic", False):
            return float(cv.period_max - cv.period_min)
        return own
    check_unit(period, getattr(cv, "unit", None), f"the period of {cv.name!r}")
    return float(plain(period)) or None


class LevelMilestones(Milestones):
    """Milestones at fixed values of one CV.

    Level ``i``, counted from 0, has the label ``i_(i+1)``. On a periodic CV the levels
    form a ring, and the last of ``n`` is ``0_(n-1)``.

    Parameters
    ----------
    cv
        Any scalar OPS collective variable.
    levels
        Increasing values, plain or with OpenMM units.
    period
        The CV's period. Our dihedral CV knows its own.

    Examples
    --------
    >>> ms.LevelMilestones(x, [-0.8, 0, 0.8]).labels
    ['0_1', '1_2', '2_3']
    """

    def __init__(self, cv: CV, levels: Numbers, period: "Number | None" = None) -> None:
        _check_cv(cv)
        check_unit(levels, getattr(cv, "unit", None), f"a level of {cv.name!r}")
        levels = list(levels) if isinstance(levels, range) else levels
        super().__init__([cv], Partition.from_levels(plain(levels), _period_of(cv, period)))

    @classmethod
    def from_interfaces(
        cls,
        interfaces: "paths.InterfaceSet | Sequence[paths.InterfaceSet]",
        extra_levels: Numbers = (),
    ) -> Milestones:
        """Milestones at the interfaces of one OPS interface set, or of several.

        ``extra_levels`` adds, for instance, the edge of the product state.

        Returns
        -------
        LevelMilestones or VolumeMilestones
            Levels, if the interfaces are values of one CV.
        """
        sets = [interfaces] if isinstance(interfaces, paths.InterfaceSet) else list(interfaces)
        cv = sets[0].cv
        if any(one.cv is None or one.cv is not cv or one.lambdas is None for one in sets):
            if len(extra_levels):
                raise MilestoningError(
                    "extra levels need interfaces that have one value each of one CV"
                )
            return VolumeMilestones(sets)
        period = None
        if getattr(sets[0], "period_min", None) is not None:
            period = sets[0].period_max - sets[0].period_min
        levels = [plain(list(one.lambdas)) for one in sets]
        return cls(cv, np.unique(np.hstack([*levels, plain(extra_levels)])), period)

    def to_dict(self) -> Json:
        levels, period = self.partition.points[:, 0].tolist(), float(self.partition.periods[0])
        return {"cv": self.cvs[0], "levels": levels, "period": period}


class VoronoiMilestones(Milestones):
    """Milestones on the faces of Voronoi cells; cell ``i`` belongs to row ``i`` of the anchors.

    Parameters
    ----------
    cvs
        Scalar OPS collective variables.
    anchors
        A row for each cell and a column for each CV, plain or with OpenMM units.
    periods
        A period or None for each CV. Our dihedral CV knows its own.
    scales
        Each CV is divided by its scale before distances are taken.

    Examples
    --------
    >>> ms.VoronoiMilestones([x], [[-1], [0], [1]]).labels
    ['0_1', '1_2']
    """

    def __init__(
        self,
        cvs: Sequence[CV],
        anchors: Numbers,
        periods: "Sequence[Number | None] | None" = None,
        scales: "Numbers | None" = None,
    ) -> None:
        cvs = list(cvs) if isinstance(cvs, (list, tuple)) else [cvs]
        for cv in cvs:
            _check_cv(cv)
        for what, given in (("periods", periods), ("scales", scales)):
            if given is not None and (not hasattr(given, "__len__") or len(given) != len(cvs)):
                raise MilestoningError(f"{what} must be a list with an entry for each CV")
        for row in [*anchors, *([] if scales is None else [scales])]:
            entries = list(row) if np.ndim(plain(row)) else [row]
            if len(entries) != len(cvs):
                raise MilestoningError(
                    f"an anchor has {len(entries)} value(s), but there are {len(cvs)} CV(s)"
                )
            for cv, entry in zip(cvs, entries, strict=True):
                check_unit(entry, getattr(cv, "unit", None), f"a value of {cv.name!r}")
        periods = list(map(_period_of, cvs, [None] * len(cvs) if periods is None else periods))
        scales = None if scales is None else plain(scales)
        super().__init__(cvs, Partition.from_anchors(plain(anchors), periods, scales))

    def to_dict(self) -> Json:
        return {"cvs": self.cvs, **self.partition.describe()}


class VolumeMilestones(Milestones):
    """Milestones on the surfaces of any OPS volumes. `MilestoningNetwork` makes these of a list.

    A snapshot's cell is the state that holds it, or else the innermost volume that does. Cell 0 is
    what none holds, and the volumes count from 1 in their order, with further states after them.
    If the list has levels or Voronoi cells, those keep their numbers and the volumes follow.

    Parameters
    ----------
    volumes
        Volumes, interface sets or lists of them; and at most one other set of milestones.
    states
        Volumes that take precedence over all others.

    Examples
    --------
    >>> inner, outer = (paths.CVDefinedVolume(x, -np.inf, edge) for edge in (-0.8, 0))
    >>> ms.VolumeMilestones([inner, outer]).labels
    ['0_2', '1_2']
    """

    partition: Regions

    def __init__(self, volumes: Iterable[object], states: Sequence[paths.Volume] = ()) -> None:
        self._given, self.states = list(flattened(volumes)), list(states)
        grounds = [volume for volume in self._given if isinstance(volume, Milestones)]
        if len(grounds) > 1 or any(isinstance(one, VolumeMilestones) for one in grounds):
            raise MilestoningError("volumes can join only one set of levels or Voronoi cells")
        ground = grounds[0] if grounds else None
        reader, shapes = ShapeReader(ground.cvs if ground else ()), list[Shape]()
        self._n_ground_cvs, self.volumes, places = len(reader.cvs), list[paths.Volume](), []
        for volume in [*(v for v in self._given if v is not ground), *self.states]:
            shape = reader.read(volume)
            same = [index for index, known in enumerate(shapes) if is_same(known, shape)]
            places.append(same[0] if same else len(shapes))
            if not same:
                shapes.append(shape)
                self.volumes.append(volume)
        if not shapes:
            raise MilestoningError("the list of milestones holds no volume")
        self._places = places[len(places) - len(self.states) :]
        for state, place in zip(self.states, self._places, strict=True):
            if self._places.count(place) > 1:
                raise MilestoningError(f"the state {state.name!r} is given twice")
            self.volumes[place] = state
        check_sense(self.volumes, shapes, self._places)
        cvs, shapes = without_unused(reader.cvs, shapes, self._n_ground_cvs)
        opaque, signed = (
            [axis for axis, cv in enumerate(cvs) if isinstance(cv, kinds)]
            for kinds in (Indicator, (OffsetCV, ForceCV))
        )
        order = claiming_order(shapes, self._places)
        super().__init__(
            cvs, Regions.over(ground and ground.partition, shapes, order, opaque, signed)
        )

    def with_states(self, states: Sequence[paths.Volume]) -> "VolumeMilestones":
        """The same volumes, with these states in place of its own.

        Returns
        -------
        VolumeMilestones
            A new set; its former states are ordinary volumes.
        """
        return VolumeMilestones([*self._given, *self.states], states)

    @property
    def state_cells(self) -> list[int]:
        return [self.partition.first_volume + place for place in self._places]

    def _plain(self, axis: int, value: Numbers) -> np.ndarray:
        """An OPS volume takes a quantity in whatever unit it comes."""
        raw = np.array(value._value if unit.is_quantity(value) else plain(value), float)  # type: ignore[union-attr]
        if axis < self._n_ground_cvs and not np.allclose(raw, plain(value)):
            raise MilestoningError(
                f"CV {self.cvs[axis].name!r} serves both milestones and volumes, which read its "
                "unit differently: let it return a plain number"
            )
        return raw

    def backbone(self, cells: Sequence[int], ends: Sequence[Face]) -> list[Face]:
        return sorted({*self.partition.direct_faces, ends[0]})

    def to_dict(self) -> Json:
        return {"volumes": self._given, "states": self.states}


class MilestoneCell(paths.Volume):
    """One cell of a set of milestones."""

    def __init__(self, milestones: Milestones, index: int) -> None:
        super().__init__()
        if not 0 <= index < milestones.partition.n_cells:
            raise MilestoningError(
                f"there is no cell {index}: they are 0 to {milestones.partition.n_cells - 1}"
            )
        self.milestones = milestones
        self.index = int(index)

    def __call__(self, snapshot: Snapshot) -> bool:
        return self.milestones.cell_index(snapshot) == self.index

    def __str__(self) -> str:
        return f"cell {self.index} of {self.milestones}"
