"""The back end that drives any OPS engine, with any CV, one snapshot at a time."""

import random

import numpy as np
import openpathsampling as paths
from openmm import unit

from ..errors import MilestoningError
from ..geometry.milestones import Milestones
from ..geometry.units import plain
from ..hints import Engine, Snapshot
from .generators import generators_kept, generators_of
from .snapshots import SnapshotCodec
from .stepping import SteppingBackend
from .toy.engines import INERTIAL_INTEGRATORS, masses_of, thermostat_kt


class EngineBackend(SteppingBackend):
    """Calls ``generate_next_frame`` itself, so the engine's ``n_frames_max`` cuts nothing short."""

    def __init__(
        self,
        milestones: Milestones,
        engine: Engine,
        template: Snapshot,
        kt: float | None,
        reason: str,
    ) -> None:
        super().__init__(milestones)
        self.engine, self.template = engine, template
        self.description = f"the OPS engine, frame by frame (slow), because {reason}"
        self.steps_per_frame = int(engine.options.get("n_steps_per_frame") or 1)
        timestep = getattr(engine, "snapshot_timestep", None)
        self.frame_time = 1.0 if timestep is None else float(plain(timestep))
        self.time_unit = "frames" if timestep is None else None
        if unit.is_quantity(timestep):
            self.time_unit = "ps"
        self.is_stock_toy = (
            type(engine) is paths.engines.toy.Engine and type(engine.integ) in INERTIAL_INTEGRATORS
        )
        self._given_kt = kt
        self._has_masses = hasattr(template, "masses") or hasattr(engine, "randomize_velocities")
        self.kt = thermostat_kt(engine) or kt
        self._current = template
        self.codec = SnapshotCodec(self.template, self.engine)
        with generators_kept(engine):
            self.deterministic = self._repeats_itself()
        if self.deterministic and not (kt and self._has_masses):
            advice = "give its snapshots masses" if kt else "give StartSampling(temperature=...)"
            raise MilestoningError(
                "this engine's dynamics is deterministic, so it cannot sample start points by "
                f"itself: {advice}"
            )

    def _repeats_itself(self) -> bool:
        ends = []
        for _ in range(2):
            self.load(self.state_of(self.template))
            self.step()
            ends.append(self.unload())
        return np.array_equal(ends[0], ends[1])

    def reseed(self, seed: np.random.SeedSequence) -> None:
        super().reseed(seed)
        np.random.seed(self.rng.integers(2**32, size=4))
        random.seed(int(self.rng.integers(2**63)))
        # Copies of an engine with a generator of its own would all replay the same noise.
        for generator in generators_of(self.engine):
            fresh = int(self.rng.integers(2**32))
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = type(generator.bit_generator)(fresh).state
            else:
                generator.seed(fresh)

    def _response(self, state: np.ndarray) -> np.ndarray:
        if self.is_stock_toy:
            self.load(state)
            return np.array(self.engine.pes.dVdx(self.engine), float).ravel()
        self.reseed(np.random.SeedSequence(0))
        self.load(state)
        self.step()
        return self.unload() - state

    def responses(self, states: np.ndarray) -> np.ndarray:
        """A toy's forces; or else one frame with fixed noise, if that can be repeated."""
        first, second = (np.array(list(map(self._response, states))) for _ in range(2))
        return first if np.array_equal(first, second) else super().responses(states)

    def state_of(self, snapshot: Snapshot) -> np.ndarray:
        return self.codec.pack(snapshot)

    def snapshot_of(self, state: np.ndarray) -> Snapshot:
        return self.codec.unpack(state)

    def _states_of(self, snapshots: list[Snapshot], like: np.ndarray) -> np.ndarray:
        states = like.copy()
        for index, snapshot in enumerate(snapshots):
            states[index] = self.state_of(snapshot)
        return states

    def values(self, states: np.ndarray) -> np.ndarray:
        rows = [self.milestones.values(self.snapshot_of(state)) for state in states]
        return np.reshape(rows, (len(states), len(self.milestones.cvs)))

    def reverse(self, states: np.ndarray) -> np.ndarray:
        return self._states_of([self.snapshot_of(state).reversed for state in states], states)

    def thermalise(self, state: np.ndarray) -> np.ndarray | None:
        if self.kt is None or not (self.is_stock_toy or (self._given_kt and self._has_masses)):
            return None
        snapshot = self.snapshot_of(state)
        if isinstance(self.engine, paths.engines.toy.Engine):
            noise = self.rng.standard_normal(snapshot.velocities.shape)
            velocities = noise * np.sqrt(self.kt / masses_of(self.engine))
            return self.state_of(snapshot.copy_with_replacement(velocities=velocities))
        kt = self.kt * unit.kilojoule_per_mole if self.time_unit == "ps" else self.kt
        modifier = paths.RandomVelocities(beta=1 / kt, engine=self.engine)
        modifier._rng = self.rng
        return self.state_of(modifier(snapshot))

    def load(self, state: np.ndarray) -> np.ndarray:
        self._current = self.snapshot_of(state)
        self.engine.current_snapshot = self._current
        self.engine.start()
        return self.milestones.values(self._current)

    def step(self, frames: int = 1) -> np.ndarray:
        with np.errstate(all="ignore"):  # the caller reports a NaN, once and with its place
            for _ in range(frames):
                self._current = self.engine.generate_next_frame()
            self.force_evaluations += frames * self.steps_per_frame
            if not self.engine.is_valid_snapshot(self._current):
                return np.full(len(self.milestones.cvs), np.nan)
            return self.milestones.values(self._current)

    def current_snapshot(self) -> Snapshot:
        return self._current

    def unload(self) -> np.ndarray:
        self.engine.stop(paths.Trajectory([self._current]))
        return self.state_of(self._current)
