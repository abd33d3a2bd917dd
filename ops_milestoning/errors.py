"""The errors that carry a message meant for the user."""

from collections.abc import Sequence


class MilestoningError(ValueError):
    """Bad input, or a run that cannot go on. The message names the cause."""


class DisconnectedError(MilestoningError):
    """The sampled transitions do not lead from the reactant to the product.

    Attributes
    ----------
    to_sample
        Labels of the milestones where more samples could close the gap.
    """

    def __init__(self, message: str, to_sample: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.to_sample = tuple(to_sample)
