"""Sets of milestones over OPS collective variables, and their cells as OPS volumes."""

import itertools
import json
from collections.abc import Sequence

import networkx
import numpy as np
import openpathsampling as paths

from ..errors import MilestoningError
from ..hints import CV, Json, Number, Numbers, Snapshot
from ..kinetics.labels import Face, face_of
from .cells import locate
from .partition import Partition
from .units import check_unit, plain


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

    def values(self, snapshot: Snapshot) -> np.ndarray:
        """The CVs of a snapshot, each divided by its scale."""
        values = np.empty(len(self.cvs))
        for axis, cv in enumerate(self.cvs):
            value = evaluate(cv, snapshot)
            if not isinstance(value, float):
                value = plain(value)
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


def evaluate(cv: CV, snapshot: Snapshot) -> Numbers:
    """Skip the caches where we can: they cost more than a step, and SimStore's never shrinks."""
    if hasattr(cv, "measure"):
        return cv.measure(snapshot)
    if type(cv) in (paths.FunctionCV, paths.CoordinateFunctionCV) and not cv.cv_requires_lists:
        return cv.cv_callable(snapshot, **cv.kwargs)
    return cv(snapshot)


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
    """

    def __init__(self, cv: CV, levels: Numbers, period: "Number | None" = None) -> None:
        _check_cv(cv)
        check_unit(levels, getattr(cv, "unit", None), f"a level of {cv.name!r}")
        levels = list(levels) if isinstance(levels, range) else levels
        super().__init__([cv], Partition.from_levels(plain(levels), _period_of(cv, period)))

    @classmethod
    def from_interfaces(
        cls, interfaces: paths.InterfaceSet, extra_levels: Numbers = ()
    ) -> "LevelMilestones":
        """Milestones at the interfaces of an OPS interface set.

        ``extra_levels`` adds, for instance, the edge of the product state.
        """
        if interfaces.cv is None or interfaces.lambdas is None:
            raise MilestoningError("this interface set has no CV with one value for each interface")
        period = None
        if getattr(interfaces, "period_min", None) is not None:
            period = interfaces.period_max - interfaces.period_min
        levels = np.unique(np.append(plain(list(interfaces.lambdas)), plain(extra_levels)))
        return cls(interfaces.cv, levels, period)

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
