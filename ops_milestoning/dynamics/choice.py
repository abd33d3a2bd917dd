"""Which back end runs a study."""

import openpathsampling as paths

from ..errors import MilestoningError
from ..geometry.milestones import Milestones
from ..geometry.units import thermal_energy
from ..hints import Engine, Number, Snapshot
from .backend import Backend, NotCompilableError
from .compiled_molecules.backend import CompiledMoleculeBackend
from .compiled_molecules.model import check_supported
from .engine_backend import EngineBackend
from .molecular.backend import OpenMMBackend
from .molecular.platforms import plain_names
from .toy.backend import CompiledBackend


def choose_backend(
    milestones: Milestones,
    engine: Engine,
    template: Snapshot,
    temperature: "Number | None" = None,
    stride: int | None = None,
    platform: str | None = None,
    fast: bool = True,
    elsewhere: bool = False,
) -> Backend:
    """The fastest back end that gives this engine's own dynamics."""
    kt = None if temperature is None else thermal_energy(temperature)
    backend: Backend
    if type(engine) is paths.engines.openmm.Engine:
        try:
            if chosen := platform or engine.platform or ("" if fast else "fast=False"):
                raise NotCompilableError(f"{chosen} was asked for")
            precision = plain_names(engine.openmm_properties, "").get("Precision", "single")
            if precision.lower() != "single":
                raise NotCompilableError(f"{precision} precision was asked for")
            check_supported(engine.system, engine.integrator)
            backend = CompiledMoleculeBackend(milestones, engine, template, kt, stride)
        except NotCompilableError as reason:
            backend = OpenMMBackend(
                milestones, engine, template, kt, stride, platform, fast, elsewhere
            )
            backend.description += f"; not compiled, as {reason}" * fast
    elif stride is not None or platform is not None:
        raise MilestoningError(
            "stride and platform apply to the OpenMM engine; other engines are checked once "
            "a frame, so set their n_steps_per_frame"
        )
    else:
        try:
            if not fast:
                raise NotCompilableError("fast=False was given")
            backend = CompiledBackend(milestones, engine, template)
        except NotCompilableError as reason:
            backend = EngineBackend(milestones, engine, template, kt, str(reason))
    if kt is not None and backend.kt is not None and abs(kt / backend.kt - 1) > 1e-3:
        raise MilestoningError(
            f"the given temperature (kT = {kt:g}) is not the thermostat's (kT = {backend.kt:g})"
        )
    return backend
