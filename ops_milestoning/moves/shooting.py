"""What the movers of one scheme share: their settings, and the back end that runs their legs."""

import functools
import json
from typing import Any

import numpy as np
import openpathsampling as paths

from ..dynamics.backend import Backend
from ..dynamics.checks import check_method, check_start
from ..dynamics.choice import choose_backend
from ..dynamics.methods import method_from
from ..dynamics.sampling import Walker
from ..dynamics.settings import StartSampling, check_count
from ..errors import MilestoningError
from ..kinetics.labels import Face
from .network import MilestoningNetwork
from .study import describe_study


def plain_settings(
    starts: StartSampling | None = None,
    max_frames: int = 100_000_000,
    keep_paths: bool = True,
    stride: int | None = None,
    platform: str | None = None,
) -> dict[str, Any]:
    """The options of `MilestoningScheme`, checked, as data that both OPS stores keep whole."""
    starts = starts or StartSampling()
    if starts.umbrellas:
        raise MilestoningError("umbrella snapshots are for MilestoningSimulation, not for a scheme")
    return {
        "starts": starts.describe(),
        "max_frames": check_count(max_frames, "max_frames"),
        "keep_paths": bool(keep_paths),
        "stride": None if stride is None else check_count(stride, "stride"),
        "platform": platform,
    }


class Shooter:
    """The back end is made from the first snapshot that it is shown."""

    def __init__(self, network: MilestoningNetwork, engine: Any, recipe: str) -> None:
        self.network, self.engine, self._settings = network, engine, json.loads(recipe)
        self.method = method_from(self._settings["method"])
        self.starts = StartSampling(**self._settings["starts"])
        self.max_frames, self.keep_paths = (self._settings[k] for k in ("max_frames", "keep_paths"))
        self._backend: Backend | None = None

    def begin(self, snapshot: Any, rng: np.random.Generator) -> Backend:
        """The back end, with fresh noise and its count of force evaluations at zero."""
        if self._backend is None:
            stride, platform = self._settings["stride"], self._settings["platform"]
            if self.keep_paths and type(self.engine) is paths.engines.openmm.Engine:
                stride = stride or self.engine.n_steps_per_frame
            backend = choose_backend(
                self.network.milestones, self.engine, snapshot, self.starts.temperature,
                stride, platform, fast=not self.keep_paths,
            )  # fmt: skip
            self.header: dict[str, Any] = {
                "cautions": check_method(backend, self.method),
                "study": describe_study(self.network, self.engine, self.method, backend),
                "backend": backend.description.replace("fast=False", "keep_paths=True"),
            }
            check_start(backend, snapshot)
            self._backend = backend
        self._backend.reseed(np.random.SeedSequence(rng.integers(2**32, size=4).tolist()))
        return self._backend

    def steer(self, snapshot: Any, face: Face, rng: np.random.Generator) -> Any:
        """A snapshot on this milestone, reached from another."""
        backend = self.begin(snapshot, rng)
        sampler = backend.sampler(rigid=False)
        home = self.starts.restraint(backend, face)
        walker, spacing = Walker(backend.state_of(snapshot)), sampler.spacing(self.starts.spacing)
        return backend.snapshot_of(sampler.settle(walker, home, 2, spacing).state)


@functools.lru_cache(maxsize=4)
def shared_shooter(network: MilestoningNetwork, engine: Any, recipe: str) -> Shooter:
    """One for all movers of a scheme, also after they were loaded one by one from a file."""
    return Shooter(network, engine, recipe)
