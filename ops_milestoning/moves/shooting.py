"""What the movers of one scheme share: their options, and the back end that runs their legs."""

import functools
from dataclasses import asdict, dataclass, replace

import numpy as np
import openpathsampling as paths

from ..dynamics.checks import check_start
from ..dynamics.choice import choose_backend
from ..dynamics.generators import generators_kept
from ..errors import MilestoningError, check_count
from ..hints import Engine, Json, Snapshot
from ..kinetics.labels import Face
from ..starts.choice import Samplers
from ..starts.sampling import Walker
from ..starts.settings import StartSampling
from ..starts.travel import least_width
from ..study.methods import OnePass
from .description import header_of
from .network import MilestoningNetwork


@dataclass(frozen=True)
class Options:
    """Those of `MilestoningScheme`."""

    starts: StartSampling | None = None
    max_frames: int = 100_000_000
    keep_paths: bool = True
    stride: int | None = None
    platform: str | None = None

    def describe(self) -> Json:
        """Checked, and as data that both OPS stores keep whole."""
        starts = self.starts or StartSampling()
        if starts.umbrellas:
            raise MilestoningError("umbrella snapshots are for MilestoningSimulation, not a scheme")
        if starts.kind == "roaming" or starts.keep_isomers:
            raise MilestoningError(
                "roaming and keep_isomers are for MilestoningSimulation, not a scheme"
            )
        return asdict(replace(self, starts=None)) | {
            "starts": starts.describe(),
            "max_frames": check_count(self.max_frames, "max_frames"),
            "keep_paths": bool(self.keep_paths),
            "stride": None if self.stride is None else check_count(self.stride, "stride"),
        }

    @classmethod
    def read(cls, data: Json) -> "Options":
        return replace(cls(**data), starts=StartSampling(**data["starts"]))

    def checked(self) -> "Options":
        return self.read(self.describe())


class Shooter:
    """The back end is made from the first snapshot that it is shown."""

    def __init__(
        self, network: MilestoningNetwork, engine: Engine, method: OnePass, options: Options
    ) -> None:
        self.network, self.engine, self.method, self.options = network, engine, method, options
        self.starts = options.starts or StartSampling()
        self._samplers: Samplers | None = None
        # For each milestone, our last start snapshot's UUID and the walker behind it.
        self.walkers: dict[Face, tuple[int, Walker]] = {}

    def begin(self, snapshot: Snapshot, rng: np.random.Generator) -> Samplers:
        """Their back end has fresh noise, and its count of force evaluations at zero."""
        if self._samplers is None:
            stride, keeps = self.options.stride, self.options.keep_paths
            if keeps and type(self.engine) is paths.engines.openmm.Engine:
                stride = stride or self.engine.n_steps_per_frame
            backend = choose_backend(
                self.network.milestones, self.engine, snapshot, self.starts.temperature,
                stride, self.options.platform, fast=not keeps,
            )  # fmt: skip
            backend.description = backend.description.replace("fast=False", "keep_paths=True")
            self.header = header_of(self.network, self.engine, self.method, backend)
            state = check_start(backend, snapshot)
            backend.least_width = least_width(backend, self.method, self.starts, state)
            self._samplers = Samplers(backend)
        self._samplers.backend.reseed(np.random.SeedSequence(rng.integers(2**32, size=4).tolist()))
        return self._samplers

    def steer(self, snapshot: Snapshot, face: Face, rng: np.random.Generator) -> Snapshot:
        """A snapshot on this milestone, reached from another."""
        with generators_kept(self.engine):
            sampler = self.begin(snapshot, rng).get()
            backend, spacing = sampler.backend, sampler.spacing(self.starts.spacing)
            walker, home = Walker(backend.state_of(snapshot)), self.starts.restraint(backend, face)
            return backend.snapshot_of(sampler.settle(walker, home, 2, spacing).state)


# One for all movers of a scheme, also after they were loaded one by one from a file.
shared_shooter = functools.lru_cache(maxsize=4)(Shooter)
