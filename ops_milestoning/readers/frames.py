"""CV series computed from coordinates: anything MDTraj reads, and OPS trajectories."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import mdtraj
import numpy as np
import openpathsampling as paths

from ..errors import MilestoningError
from ..geometry.equivalents import evaluate
from ..geometry.molecular_cvs import AngleCV, DihedralCV, DistanceCV, MolecularCV
from ..geometry.structure import Structure
from ..geometry.units import plain
from ..hints import CV, FilePath
from .series import Chunk, Series

_KINDS = {"distance": DistanceCV, "angle": AngleCV, "dihedral": DihedralCV}
_FRAMES_AT_ONCE = 500
# These formats store each frame's time; for the others MDTraj just counts frames.
_TIMED = {".xtc", ".trr", ".h5", ".nc", ".ncdf", ".netcdf", ".gro", ".dtr"}


def load_topology(path: "FilePath | mdtraj.Topology") -> mdtraj.Topology:
    try:
        return mdtraj.load_topology(str(path) if isinstance(path, Path) else path)
    except (OSError, ValueError, IndexError, TypeError) as error:
        raise MilestoningError(
            f"MDTraj finds no topology in {path}; give one with --top"
        ) from error


def cv_from_text(text: str, topology: mdtraj.Topology) -> MolecularCV:
    """From ``dihedral:4,6,8,14`` or ``distance:resname LIG,resid 12 and name CA``."""
    kind, _, atoms = text.partition(":")
    if kind.lower() not in _KINDS:
        raise MilestoningError(
            f"a CV of a trajectory is distance:, angle: or dihedral:, not {text!r}"
        )
    groups = [int(part) if part.strip().isdigit() else part for part in atoms.split(",")]
    return _KINDS[kind.lower()](text, groups, topology)


class MDTrajSeries(Series):
    def __init__(self, path: Path, topology: mdtraj.Topology, cvs: Sequence[CV]) -> None:
        super().__init__(str(path))
        self._path, self._topology, self._cvs = path, topology, cvs
        self.time_unit = "ps" if path.suffix.lower() in _TIMED else "frames"
        for cv in cvs:
            if not isinstance(cv, MolecularCV):
                raise MilestoningError(f"CV {cv.name!r} needs OPS snapshots, which {path} lacks")
            cv.check_atoms(topology.n_atoms)
        self.periods = [cv.period for cv in cvs]

    def _blocks(self) -> Iterator[mdtraj.Trajectory]:
        try:
            yield from mdtraj.iterload(self.name, chunk=_FRAMES_AT_ONCE, top=self._topology)
        except (OSError, ValueError, RuntimeError) as error:
            raise MilestoningError(f"MDTraj cannot read {self.name}: {error}") from error

    def chunks(self) -> Iterator[Chunk]:
        count, latest, repeated = 0, -np.inf, 0
        structure = Structure.read(self._topology)
        for block in self._blocks():
            boxes = (
                [None] * len(block) if block.unitcell_vectors is None else block.unitcell_vectors
            )
            values = np.array(
                [
                    [cv.compute(positions.astype(float), box, structure) for cv in self._cvs]
                    for positions, box in zip(block.xyz, boxes, strict=True)
                ]
            )
            times = (
                block.time.astype(float)
                if self.time_unit == "ps"
                else count + np.arange(len(block))
            )
            before = np.maximum.accumulate(np.append(latest, times))
            if (times < before[:-1]).any():
                last = before[:-1][times < before[:-1]][0]
                raise MilestoningError(
                    f"time runs backwards in {self.name} after {last:g} ps: split it at its "
                    "restarts, or remove the overlap"
                )
            is_later = times > before[:-1]
            count, latest, repeated = count + len(block), before[-1], repeated + (~is_later).sum()
            if is_later.any():
                yield Chunk(times[is_later], values[is_later])
        self.notes = [
            f"{repeated} frame(s) of {self.name} repeat a time and were left out."
        ] * bool(repeated)


class SnapshotSeries(Series):
    """An OPS trajectory, whose engine tells the time between frames."""

    def __init__(self, name: str, trajectory: paths.Trajectory, cvs: Sequence[CV]) -> None:
        super().__init__(name)
        self._trajectory, self._cvs = trajectory, cvs
        timestep = getattr(trajectory[0].engine, "snapshot_timestep", None)
        self._timestep = 1.0 if timestep is None else float(plain(timestep))
        self.time_unit = (
            "frames" if timestep is None else "ps" if hasattr(timestep, "unit") else None
        )

    def chunks(self) -> Iterator[Chunk]:
        frames, count = iter(self._trajectory), 0
        while block := list(itertools.islice(frames, _FRAMES_AT_ONCE)):
            values = [[plain(evaluate(cv, frame)).item() for cv in self._cvs] for frame in block]
            yield Chunk((count + np.arange(len(block))) * self._timestep, np.array(values))
            count += len(block)
