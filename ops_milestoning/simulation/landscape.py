"""What a survey's walkers have found out about the free energy of its present CVs."""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.sparse import csgraph

from ..geometry.grids import Grid
from ..geometry.placing import ROUTE_MARGIN
from ..geometry.sides import PRODUCT, REACTANT
from ..kinetics.elimination import graph
from ..starts.flattening import Epoch, log_populations
from ..starts.lattice import Lattice
from ..study.archive import Archive
from ..study.records import Exploration, Roam
from .explorations import END, FIRST_VALUE

# The free energy is given on a grid with this many nodes for each step of the lattice.
DIVISION = 2
# The histogram is smoothed over this many nodes, and a node is known if it then has these frames.
_SMOOTHING = 0.8
_FEWEST_FRAMES = 0.3
# A centre with fewer frames than this does not decide how high the bias must reach.
_FRAMES_OF_A_CENTRE = 5
# A centre lies in a basin of its own if the pass that leads there is this many kT higher.
_BASIN_DEPTH = 1.0
# A node belongs to a state if its share of frames in that state is at least half the largest.
_MEMBER_SHARE = 0.5


def epochs_of(archive: Archive, batches: Sequence[Exploration | Roam]) -> list[Epoch]:
    """Return the moves of each round among these batches, in order."""
    epochs = []
    for _, same_round in itertools.groupby(sorted(batches, key=_round_of), _round_of):
        own = list(same_round)
        moves = np.concatenate([archive.array(batch.key, "moves") for batch in own])
        epochs.append(Epoch(np.array(own[0].heights), moves))
    return epochs


def _round_of(batch: Exploration | Roam) -> int:
    return batch.index


class Landscape:
    """An analysis of the ``batches`` that ran on one lattice. Free energies are in kT."""

    def __init__(self, archive: Archive, batches: Sequence[Exploration], lattice: Lattice) -> None:
        self._archive = archive
        self._batches = batches
        self.lattice = lattice
        self._epochs = epochs_of(archive, batches)

    def _places(self, batch: Exploration) -> np.ndarray:
        return self._archive.array(batch.key, "places")

    @cached_property
    def _all_places(self) -> np.ndarray:
        return np.concatenate([self._places(batch) for batch in self._batches])

    @cached_property
    def _tracks(self) -> list[np.ndarray]:
        """For each batch, the nearest centre of each walker's frames: (walkers, frames)."""
        return [
            self.lattice.nearest(self._places(batch)[:, FIRST_VALUE:]).reshape(batch.size, -1)
            for batch in self._batches
        ]

    @cached_property
    def _centres(self) -> np.ndarray:
        return np.concatenate([track.ravel() for track in self._tracks])

    def _frames_by_centre(self, is_counted: np.ndarray | None = None) -> np.ndarray:
        centres = self._centres if is_counted is None else self._centres[is_counted]
        return np.bincount(centres, minlength=len(self.lattice.is_free))

    @cached_property
    def is_joined(self) -> np.ndarray:
        """The mask of centres that walkers have gone between both ways, and that has most frames.

        Heat may set a walker down elsewhere. The free energy of such a basin is not known.
        """
        source = np.concatenate([track[:, :-1].ravel() for track in self._tracks])
        target = np.concatenate([track[:, 1:].ravel() for track in self._tracks])
        moves = graph(source, target, len(self.lattice.is_free))
        _, component = csgraph.connected_components(moves, connection="strong")
        return component == np.bincount(component, self._frames_by_centre()).argmax()

    def _holds(self, state: int) -> np.ndarray:
        return self._frames_by_centre(self._all_places[:, END] == state) > 0

    def has_seen(self, state: int) -> bool:
        """Tell whether any frame at the true temperature lay in an end state."""
        return bool(self._holds(state).any())

    @property
    def joins_the_states(self) -> bool:
        """Whether walkers have moved both ways along all of some route."""
        return all((self._holds(state) & self.is_joined).any() for state in (REACTANT, PRODUCT))

    @property
    def lost_walkers(self) -> int:
        """The walkers that spent their last batch in a basin that is not joined to the others."""
        last_round = max(map(_round_of, self._batches))
        tracks = zip(self._batches, self._tracks, strict=True)
        latest = [track for batch, track in tracks if batch.index == last_round]
        return sum(int((~self.is_joined[track].any(axis=1)).sum()) for track in latest)

    @cached_property
    def log_populations(self) -> np.ndarray:
        """For each centre; minus infinity for a wall."""
        is_free = self.lattice.is_free
        log_z = np.full(len(is_free), -np.inf)
        log_z[is_free] = log_populations(self._epochs, is_free)
        return log_z

    @property
    def highest_pass(self) -> float:
        """The free energy up to which a bias must flatten, for walkers to reach all that matters.

        That is every centre that lies not far above the lowest route between the states.
        """
        log_z = self.log_populations
        energy = np.where(self.is_joined, log_z.max() - log_z, np.inf)
        grid = self.lattice.grid
        route = grid.passes(energy, self._holds(REACTANT))[self._holds(PRODUCT)].min()
        passes = grid.passes(energy, energy == energy.min())
        is_reached = np.isfinite(passes)
        matters = is_reached & (energy < route + ROUTE_MARGIN)
        matters &= self._frames_by_centre() >= _FRAMES_OF_A_CENTRE
        is_deep = energy < passes - _BASIN_DEPTH
        if not np.isfinite(route):
            route = passes[is_reached].max()
        return float(passes[matters & is_deep].max(initial=route))

    @cached_property
    def grid(self) -> Grid:
        """The nodes on which `free_energy` is given."""
        return self.lattice.finer_grid(DIVISION)

    def _histogram(self, is_counted: np.ndarray | bool) -> np.ndarray:
        values = self._all_places[:, FIRST_VALUE:]
        values = values[self.lattice.covers(values, DIVISION) & is_counted]
        nodes = self.lattice.nearest(values, self.grid, DIVISION)
        return np.bincount(nodes, minlength=len(self.grid.indices)).astype(float)

    def _smoothed(self, counts: np.ndarray) -> np.ndarray:
        modes = ["wrap" if is_periodic else "nearest" for is_periodic in self.grid.is_periodic]
        shaped = counts.reshape(self.grid.shape)
        return ndimage.gaussian_filter(shaped, _SMOOTHING, mode=modes).ravel()

    @property
    def free_energy(self) -> np.ndarray:
        """On each node of `grid`; infinite where no frames came near.

        The centres are umbrella windows with ``N_m`` frames and the populations ``Z_m``. WHAM then
        gives the density ``n(x) / sum of N_m g_m(x) / Z_m``, for the normalised Gaussians ``g``.
        """
        lattice = self.lattice
        seen = np.sum([self._archive.array(b.key, "seen")[0] for b in self._batches], axis=0)
        log_z = np.where(lattice.is_free, self.log_populations, 0)
        heights = np.log(seen + np.finfo(float).tiny) - log_z
        knots = [
            first + lattice.step * np.arange(count) / DIVISION
            for first, count in zip(lattice.firsts, self.grid.shape, strict=True)
        ]
        log_denominator = -lattice.energies(heights - heights.max(), knots).ravel()
        counts = self._smoothed(self._histogram(True))
        is_known = counts > _FEWEST_FRAMES
        energy = np.where(is_known, log_denominator - np.log(np.where(is_known, counts, 1)), np.inf)
        return energy - energy.min()

    def nodes_in(self, state: int) -> np.ndarray:
        """Return the mask of the nodes of `grid` that lie in an end state, or at its edge.

        A node that no frames came near is taken to lie where the nearest known one does.
        """
        inside = self._smoothed(self._histogram(self._all_places[:, END] == state))
        counts = self._smoothed(self._histogram(True))
        shares = inside / (counts + _FEWEST_FRAMES)
        is_member = (shares >= _MEMBER_SHARE * shares.max()) & (inside > 0)
        is_unknown = (counts <= _FEWEST_FRAMES) & ~is_member
        nearest = ndimage.distance_transform_edt(
            is_unknown.reshape(self.grid.shape), return_distances=False, return_indices=True
        )
        return np.asarray(is_member.reshape(self.grid.shape)[tuple(nearest)].ravel())
