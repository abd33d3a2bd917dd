"""Movers that run their segment on to the end states, so that passages can be counted."""

from dataclasses import replace

import numpy as np
import openpathsampling as paths

from ..dynamics.backend import Backend
from ..hints import Json, Snapshot
from ..kinetics.labels import label_of
from ..kinetics.legs import FRAMES
from ..kinetics.weights import face_from_code
from ..study.methods import Reversible
from ..study.passages import LAST, SEGMENT
from .ensembles import PassageEnsemble
from .movers import BackwardShotsMover, LPTMover, MilestoneMover, Shot
from .passages import run_on

_REPLICA = -1_000_000
# A half may last this many times its segment, and at least this many frames.
_LIMIT, _LEAST_LIMIT = 1000, 20_000


class RunningOnMover(MilestoneMover):
    """Its details also hold ``ends``, the last milestone of the backward and the forward half."""

    @property
    def passage_ensemble(self) -> PassageEnsemble:
        return PassageEnsemble(self.network.milestones, self.network.reactant, self.network.product)

    def _passage(
        self, backend: Backend, ends: np.ndarray, parts: list[list[Snapshot]]
    ) -> paths.Trajectory:
        """The two legs that stopped in these states, each with the part that went on from there."""
        halves = []
        for end in ends:
            leg = next(p for p in parts if np.allclose(backend.state_of(p[-1]), end))
            onward = (p for p in parts if p is not leg and np.allclose(backend.state_of(p[0]), end))
            halves.append(paths.Trajectory([*leg, *next(onward, [])[1:]]))
        return halves[0].reversed[:-1] + halves[1]

    def _change(
        self, sample: paths.Sample, backend: Backend, shot: Shot, legs: list[paths.Trajectory]
    ) -> tuple[list[paths.Sample], Json]:
        method, (_, shots, ends, step) = self._method, shot
        assert isinstance(method, Reversible)
        limit = max(_LIMIT * int(shots.legs[:, FRAMES].sum()), _LEAST_LIMIT)
        with self._recording(backend) as frames:
            arrays = run_on(
                backend, method, shots, ends, self._face, self.network.end_faces, 1,
                min(limit, self._options.max_frames),
            )  # fmt: skip
        step = replace(step, cost=backend.force_evaluations, runs_on=True)
        step = replace(step, paths=arrays["paths"].tolist(), routes=arrays["routes"].tolist())
        trials, details = super()._change(sample, backend, shot._replace(step=step), legs)
        details["ends"] = []
        for row in arrays["paths"]:
            details["ends"] = [
                label_of(face_from_code(code)) if code else None for code in row[LAST]
            ]
            if legs:
                rows, ensemble = (
                    method.segments(shots).legs[int(row[SEGMENT])],
                    self.passage_ensemble,
                )
                whole = self._passage(backend, ends[rows], [*legs, *frames])
                passages = [path for path in (whole, whole.reversed) if ensemble(path)]
                trials += [paths.Sample(_REPLICA, path, ensemble, mover=self) for path in passages]
        return trials, details


class LPTPassageMover(RunningOnMover, LPTMover):
    """`LPTMover`, whose two legs then run on until each reaches the reactant or the product.

    A path that joins the two is also a sample of a `PassageEnsemble`.

    Examples
    --------
    >>> ms.LPTPassageMover(network, "1_2", engine).name
    'LPTPassage 1_2'
    """


class BIPassageMover(RunningOnMover, BackwardShotsMover):
    """`BackwardShotsMover`, whose forward leg and one backward shot run on in the same way.

    Examples
    --------
    >>> ms.BIPassageMover(network, "1_2", engine).name
    'BIPassage 1_2'
    """
