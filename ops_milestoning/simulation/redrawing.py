"""New start points for a finished study, placed where it would shoot for passages."""

from collections import defaultdict

import numpy as np

from ..dynamics.backend import Backend
from ..kinetics.choosing import systematic
from ..kinetics.labels import Face
from ..kinetics.legs import Restraint
from ..starts.choice import Samplers
from ..starts.sampling import Walker
from ..study.header import STUDY
from ..study.passages import visits_per_time
from ..study.records import CARRIED, DrawnShots
from ..study.study import Study
from .assessment import Assessment
from .job import walker_from
from .planning import Planner

# The chance that a shot gives a passage is taken as at least this, since shots are planned by its
# inverse.
_LEAST_CHANCE = 1e-3


class StartPointSource:
    """Draws start points near milestones, and keeps track of how densely it has drawn them.

    Attributes
    ----------
    chance
        The expected share of start points that give a passage.
    densities
        For each restraint, the number of points drawn so far over its equilibrium population.
    """

    def __init__(self, planner: Planner, study: Study, backend: Backend) -> None:
        self._outlook = Assessment(planner).outlook
        self._planner = planner
        self._visits_per_time = visits_per_time(study)
        self._backend = backend
        self._sampler = Samplers(backend, planner.samplers.by_dynamics).get()
        self._walkers: dict[Face, list[Walker]] = {}
        self._initial_state = self._stored_walker(STUDY).state
        if planner.starts.keep_isomers:
            self._sampler.isomer = self._initial_state
        self.chance = max(self._outlook.chance, _LEAST_CHANCE)
        self.densities = defaultdict[Restraint, float](float)

    def _stored_walker(self, key: str) -> Walker:
        return walker_from(self._planner.archive.array(key, CARRIED)[0])

    def _population(self, index: int, restraint: Restraint) -> float:
        """Return the equilibrium population under the restraint of milestone number ``index``.

        It is known up to a factor that all milestones share.
        """
        roamed = self._outlook.roamed
        if roamed is not None:
            return roamed.window[:, index].sum()
        visits = self._outlook.model.chain.equilibrium_flux[index, 0]
        return visits / self._visits_per_time[restraint.face]

    def _last_walkers(self, face: Face) -> list[Walker]:
        """Return the milestone's restrained walkers, each where its last batch left it."""
        last_key_of_walker = {}
        for task in self._planner.archive.of_kind(DrawnShots):
            has_moved_walker = not task.is_empty and task.resumes is None and not task.from_roaming
            if task.face == face and has_moved_walker:
                last_key_of_walker[task.walker] = task.key
        return [self._stored_walker(key) for key in last_key_of_walker.values()]

    def _from_walkers(self, restraint: Restraint, count: int) -> list[np.ndarray]:
        """Draw points by moving restrained walkers on; none if the milestone has no walker."""
        if restraint.face not in self._walkers:
            self._walkers[restraint.face] = self._last_walkers(restraint.face)
        walkers = self._walkers[restraint.face]
        if not walkers:
            return []
        spacing = self._sampler.spacing(self._planner.starts.spacing)
        states: list[np.ndarray] = []
        for index in self._backend.rng.integers(len(walkers), size=count):
            points, walkers[index] = self._sampler.draw(walkers[index], restraint, 1, spacing)
            states.extend(points.states)
        return states

    def _from_frames(self, weights: np.ndarray, count: int) -> list[np.ndarray]:
        """Choose stored frames of roaming walkers by weight, and give them new velocities."""
        pool = self._planner.frames
        archive = self._planner.archive
        backend = self._backend
        chosen = pool.choose(weights, count, backend.rng)
        frames = [archive.array(pool.keys[batch], "frames")[row] for batch, row, _ in chosen]
        return list(backend.thermalise_all(backend.from_stored(np.array(frames))))

    def draw(self, count: int) -> np.ndarray:
        """Return about ``count`` states, shared among the milestones as the study would."""
        planner = self._planner
        chosen = systematic(count * self._outlook.shares, self._backend.rng)
        indices, counts = np.unique(chosen, return_counts=True)
        states: list[np.ndarray] = []
        for index, wanted in zip(indices, counts, strict=True):
            restraint = planner.starts.restraint(planner.backend, self._outlook.faces[index])
            frame_weights = planner.frames.near(restraint)
            population = self._population(index, restraint)
            if population > 0:
                if frame_weights.any():
                    drawn = self._from_frames(frame_weights, wanted)
                else:
                    drawn = self._from_walkers(restraint, wanted)
                self.densities[restraint] += len(drawn) / population
                states.extend(drawn)
        return np.reshape(states, (-1, len(self._initial_state)))
