"""Path ensembles of one milestone. They tell crossings exactly as a leg does."""

import itertools
from collections.abc import Sequence

import numpy as np
import openpathsampling as paths

from ..geometry.cells import locate, next_cell
from ..geometry.milestones import Milestones
from ..hints import Snapshot
from ..kinetics.labels import Labels, as_labels

Frames = Sequence[Snapshot]


def _faces(milestones: Milestones, first: Snapshot, second: Snapshot) -> list[set[int]]:
    """The faces crossed between two frames, in order."""
    cells = milestones.partition.cells
    before, after = milestones.values(first), milestones.values(second)
    route, last = [locate(cells, before)], locate(cells, after)
    while route[-1] != last:
        route.append(next_cell(cells, route[-1], last, before, after))
    return [set(step) for step in itertools.pairwise(route)]


class MilestoneEnsemble(paths.Ensemble):
    """Paths in and around the two cells of one milestone."""

    def __init__(self, milestones: Milestones, label: str) -> None:
        super().__init__()
        self.milestones, self.label = milestones, label
        self._face = milestones.partition.face(label)

    @property
    def default_name(self) -> str:
        return f"{type(self).__name__.removesuffix('Ensemble')} {self.label}"

    def _str(self) -> str:
        return f"{type(self).__name__}({self.label} of {self.milestones})"

    def __hash__(self) -> int:
        # OPS compares ensembles by their strings but hashes their identity.
        return hash(str(self))

    def _inside(self, snapshot: Snapshot) -> bool:
        return self.milestones.cell_index(snapshot) in self._face

    def _all_inside(self, frames: Frames) -> bool:
        return all(map(self._inside, frames))

    def _crosses(self, frames: Frames) -> bool:
        return any(
            set(self._face) in _faces(self.milestones, *pair) for pair in itertools.pairwise(frames)
        )


class FirstHitEnsemble(MilestoneEnsemble):
    """A forward leg: every frame lies in the milestone's two cells, except the last.

    Examples
    --------
    >>> ensemble = ms.FirstHitEnsemble(milestones, "0_1")
    >>> ensemble(engine.generate(snapshot, [ensemble.can_append]))
    True
    """

    def __call__(
        self, trajectory: Frames, trusted: bool | None = None, candidate: bool = False
    ) -> bool:
        return (
            len(trajectory) > 1
            and not self._inside(trajectory[-1])
            and self._all_inside(trajectory[:-1])
        )

    def can_append(self, trajectory: Frames, trusted: bool = False) -> bool:
        return self._all_inside(trajectory[-1:] if trusted else trajectory)

    def can_prepend(self, trajectory: Frames, trusted: bool = False) -> bool:
        return len(trajectory) < 2 or self._all_inside(trajectory[: 1 if trusted else -1])


class BackwardShotEnsemble(MilestoneEnsemble):
    """A path that stays in one of the two cells until its last frame.

    Run from a reversed snapshot, it ends on recrossing the milestone or on reaching another.

    Examples
    --------
    >>> ensemble = ms.BackwardShotEnsemble(milestones, "0_1")
    >>> ensemble(engine.generate(snapshot.reversed, [ensemble.can_append]))
    True
    """

    def _in_one_cell(self, frames: Frames) -> bool:
        cells = set(map(self.milestones.cell_index, frames))
        return len(cells) <= 1 and cells <= set(self._face)

    def __call__(
        self, trajectory: Frames, trusted: bool | None = None, candidate: bool = False
    ) -> bool:
        return (
            len(trajectory) > 1
            and not self._in_one_cell(trajectory[-2:])
            and self._in_one_cell(trajectory[:-1])
        )

    def can_append(self, trajectory: Frames, trusted: bool = False) -> bool:
        return self._in_one_cell(trajectory[-2:] if trusted else trajectory)

    def can_prepend(self, trajectory: Frames, trusted: bool = False) -> bool:
        end = min(2, len(trajectory) - 1) if trusted else -1
        return len(trajectory) < 2 or self._in_one_cell(trajectory[:end])

    def recrossed(self, trajectory: Frames) -> bool:
        """Whether a path of this ensemble ended on its own milestone.

        Returns
        -------
        bool
            False if it reached another milestone.
        """
        return _faces(self.milestones, trajectory[-2], trajectory[-1])[0] == set(self._face)


class LPTSegmentEnsemble(MilestoneEnsemble):
    """A whole segment: it enters the two cells, crosses the milestone, and leaves them.

    Examples
    --------
    >>> passage = ms.passages(simulation, 1)[0]
    >>> len(ms.LPTSegmentEnsemble(milestones, "2_3").split(passage)) > 0
    True
    """

    def __call__(
        self, trajectory: Frames, trusted: bool | None = None, candidate: bool = False
    ) -> bool:
        return (
            len(trajectory) > 2
            and not self._inside(trajectory[0])
            and not self._inside(trajectory[-1])
            and self._all_inside(trajectory[1:-1])
            and self._crosses(trajectory)
        )

    def can_append(self, trajectory: Frames, trusted: bool = False) -> bool:
        return len(trajectory) < 2 or self._all_inside(trajectory[-1 if trusted else 1 :])

    def can_prepend(self, trajectory: Frames, trusted: bool = False) -> bool:
        return len(trajectory) < 2 or self._all_inside(trajectory[: 1 if trusted else -1])

    def strict_can_append(self, trajectory: Frames, trusted: bool = False) -> bool:
        return not np.any(list(map(self._inside, trajectory[:1]))) and self.can_append(
            trajectory, trusted
        )

    def strict_can_prepend(self, trajectory: Frames, trusted: bool = False) -> bool:
        return not np.any(list(map(self._inside, trajectory[-1:]))) and self.can_prepend(
            trajectory, trusted
        )


class StartPointEnsemble(MilestoneEnsemble):
    """Any single frame: where a milestone's walker stands."""

    def __call__(
        self, trajectory: Frames, trusted: bool | None = None, candidate: bool = False
    ) -> bool:
        return len(trajectory) == 1

    def can_append(self, trajectory: Frames, trusted: bool = False) -> bool:
        return len(trajectory) == 0

    can_prepend = can_append


class PassageEnsemble(paths.Ensemble):
    """A path that leaves the reactant with its first step, and next meets an end on the product.

    Parameters
    ----------
    milestones
        `LevelMilestones` or `VoronoiMilestones`.
    reactant, product
        Labels, as a `MilestoningNetwork` has them.

    Examples
    --------
    >>> ensemble = ms.PassageEnsemble(milestones, network.reactant, network.product)
    >>> ensemble(ms.passages(simulation, 1)[0])
    True
    """

    def __init__(self, milestones: Milestones, reactant: Labels, product: Labels) -> None:
        super().__init__()
        self.milestones = milestones
        self.reactant = list(as_labels(reactant, "reactant"))
        self.product = list(as_labels(product, "product"))
        self._ends = [
            (set(milestones.partition.face(label)), letter)
            for letter, labels in (("A", self.reactant), ("B", self.product))
            for label in labels
        ]

    @property
    def default_name(self) -> str:
        return "Passage"

    def _str(self) -> str:
        return f"Passage({self.reactant} to {self.product} of {self.milestones})"

    def __hash__(self) -> int:
        return hash(str(self))

    def _met(self, frames: Frames) -> list[str]:
        """For each step, the ends that it crosses."""
        steps = (_faces(self.milestones, *pair) for pair in itertools.pairwise(frames))
        return [
            "".join(name for f in step for end, name in self._ends if f == end) for step in steps
        ]

    def __call__(
        self, trajectory: Frames, trusted: bool | None = None, candidate: bool = False
    ) -> bool:
        met = self._met(trajectory)
        if len(met) < 2:
            return "AB" in "".join(met)
        return met[0].endswith("A") and met[-1].startswith("B") and not any(met[1:-1])

    def can_append(self, trajectory: Frames, trusted: bool = False) -> bool:
        return not any(self._met(trajectory[max(len(trajectory) - 2, 1) if trusted else 1 :]))

    def can_prepend(self, trajectory: Frames, trusted: bool = False) -> bool:
        return not any(self._met(trajectory[: min(2, len(trajectory) - 1) if trusted else -1]))

    def strict_can_append(self, trajectory: Frames, trusted: bool = False) -> bool:
        leaves = all(step.endswith("A") for step in self._met(trajectory[:2]))
        return leaves and self.can_append(trajectory, trusted)

    def strict_can_prepend(self, trajectory: Frames, trusted: bool = False) -> bool:
        arrives = all(step.startswith("B") for step in self._met(trajectory[-2:]))
        return arrives and self.can_prepend(trajectory, trusted)
