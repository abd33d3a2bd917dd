"""Reading any OPS CV quickly, and our own CV that is the same as a common MDTraj one."""

import mdtraj
import numpy as np
import openpathsampling as paths

from ..hints import CV, Numbers, Snapshot
from .molecular_cvs import AngleCV, DihedralCV, DistanceCV

_KINDS = {
    mdtraj.compute_distances: (DistanceCV, "atom_pairs"),
    mdtraj.compute_angles: (AngleCV, "angle_indices"),
    mdtraj.compute_dihedrals: (DihedralCV, "indices"),
}


def _is_mdtraj(cv: CV) -> bool:
    """Of either of OPS's two kinds; a subclass may compute something else."""
    kind = type(cv)
    return kind.__name__ == "MDTrajFunctionCV" and kind.__module__.startswith("openpathsampling.")


def function_of(cv: CV) -> object:
    return getattr(cv, "cv_callable", None) or getattr(cv, "func", None)


def evaluate(cv: CV, snapshot: Snapshot) -> Numbers:
    """Skip the caches where we can: they cost more than a step, and SimStore's never shrinks."""
    if hasattr(cv, "measure"):
        return cv.measure(snapshot)
    if type(cv) in (paths.FunctionCV, paths.CoordinateFunctionCV) and not cv.cv_requires_lists:
        return cv.cv_callable(snapshot, **cv.kwargs)
    if _is_mdtraj(cv):  # OPS itself fails on a function that gives one number a frame
        frame = paths.Trajectory([snapshot]).to_mdtraj(cv.topology.mdtraj)
        return np.asarray(function_of(cv)(frame, **cv.kwargs))[0]  # type: ignore[operator]
    return cv(snapshot)


def equivalent(cv: CV) -> CV:
    """One that OpenMM can evaluate and push on, if there is one; or else the CV itself."""
    if not _is_mdtraj(cv) or function_of(cv) not in _KINDS:
        return cv
    kind, argument = _KINDS[function_of(cv)]
    atoms = np.asarray(cv.kwargs.get(argument, ()))
    if cv.kwargs.keys() - {argument, "periodic", "opt"} or atoms.ndim != 2 or len(atoms) != 1:
        return cv
    return kind(cv.name, atoms[0].astype(int).tolist(), periodic=cv.kwargs.get("periodic", True))
