"""CV series computed from coordinates: anything MDTraj reads, and OPS trajectories."""

import ctypes
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, suppress
from pathlib import Path

import mdtraj
import numpy as np
import openpathsampling as paths

from ..errors import MilestoningError
from ..geometry.equivalents import equivalent, evaluate
from ..geometry.molecular_cvs import AngleCV, DihedralCV, DistanceCV, MolecularCV
from ..geometry.structure import Structure
from ..geometry.units import plain
from ..hints import CV, FilePath
from .headers import TIME
from .series import Note, Series

_KINDS = {"distance": DistanceCV, "angle": AngleCV, "dihedral": DihedralCV}
_FRAMES_AT_ONCE = 500
# These formats store each frame's time; for the others MDTraj just counts frames.
_TIMED = {".xtc", ".trr", ".h5", ".nc", ".ncdf", ".netcdf", ".gro", ".dtr"}


@contextmanager
def _reading(name: object) -> Iterator[None]:
    """MDTraj's C readers print to standard output, where only results may go."""
    sys.stdout.flush()
    saved = os.dup(1)
    try:
        with open(os.devnull, "w") as nowhere, redirect_stderr(nowhere), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            os.dup2(nowhere.fileno(), 1)
            yield
    except ImportError as error:
        missing = re.search(r"pip install (\w+)|module '?(\w+)", str(error), re.IGNORECASE)
        package = "tables" if str(name).endswith("h5") or not missing else missing[1] or missing[2]
        raise MilestoningError(
            f"MDTraj needs a package to read {name}: pip install {package}"
        ) from None
    finally:
        with suppress(OSError, TypeError):
            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)


def load_topology(path: "FilePath | mdtraj.Topology") -> mdtraj.Topology:
    try:
        with _reading(path):
            return mdtraj.load_topology(str(path) if isinstance(path, Path) else path)
    except MilestoningError:
        raise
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


def _has_times(path: Path) -> bool:
    """Where a file has none, MDTraj numbers the frames in their place."""
    suffix = path.suffix.lower()
    if suffix not in _TIMED - {".xtc", ".trr", ".dtr"}:
        return suffix in _TIMED
    with mdtraj.open(str(path)) as file:
        return file.read(1)[1] is not None


def from_coordinates(
    path: Path, topology: mdtraj.Topology, given: Sequence[CV], has_timestep: bool
) -> Series:
    cvs, structure, values, times = list(map(equivalent, given)), Structure.read(topology), [], []
    for cv in cvs:
        if not isinstance(cv, MolecularCV):
            raise MilestoningError(f"CV {cv.name!r} needs OPS snapshots, which {path} lacks")
        cv.check_atoms(topology.n_atoms)
    try:
        with _reading(path):
            has_times = _has_times(path)
            for block in mdtraj.iterload(str(path), chunk=_FRAMES_AT_ONCE, top=topology):
                boxes = block.unitcell_vectors
                frames = zip(
                    block.xyz, [None] * len(block) if boxes is None else boxes, strict=True
                )
                rows = [
                    [cv.compute(x.astype(float), box, structure) for cv in cvs] for x, box in frames
                ]
                values.append(np.array(rows))
                times.append(np.array(block.time, float))
    except MilestoningError:
        raise
    except (OSError, ValueError, RuntimeError, KeyError, TypeError, IndexError) as error:
        raise MilestoningError(f"MDTraj cannot read {path}: {error}") from error
    if not values:
        raise MilestoningError(f"{path} holds no frames")
    names, periods = [cv.name for cv in cvs], [cv.period for cv in cvs]
    series, clock = (
        Series(str(path), np.concatenate(values), names, periods=periods),
        np.concatenate(times),
    )
    is_numbered = np.array_equal(clock, np.arange(len(clock)))
    # An Amber file may declare its times and never write them, which leaves a huge fill value.
    if has_times and (np.abs(clock) < 1e30).all() and not (is_numbered and has_timestep):
        series.times, series.clock, series.time_unit = clock, TIME, "ps"
        if is_numbered:
            text = f"The times of {path} are 0, 1, 2 ps and so on, as in a file saved without any."
            series.notes.append(Note(text, "Give the time of a frame as the timestep."))
    return series


def from_snapshots(name: str, trajectory: paths.Trajectory, cvs: Sequence[CV]) -> Series:
    """An OPS trajectory, whose engine tells the time between frames."""
    values = np.array([[plain(evaluate(cv, frame)).item() for cv in cvs] for frame in trajectory])
    periods = [getattr(cv, "period", None) for cv in cvs]
    series = Series(name, values, [cv.name for cv in cvs], periods=periods)
    if (timestep := getattr(trajectory[0].engine, "snapshot_timestep", None)) is not None:
        series.times, series.clock = np.arange(len(values)) * float(plain(timestep)), TIME
        series.time_unit = "ps" if hasattr(timestep, "unit") else None
    return series
