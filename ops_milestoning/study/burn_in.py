"""What is set aside because roaming walkers still remembered the initial structure.

The part grows with the run, so that running on removes the memory and does not just dilute it.
"""

from itertools import groupby

from .archive import Archive
from .records import Origins, Passages, Plan, Roam


def settled_roams(archive: Archive) -> list[Roam]:
    """The batches under the frozen bias that lie mostly after the burn-in."""
    found = []
    for _, group in groupby(archive.of_kind(Roam), lambda batch: batch.walker):
        batches = list(group)
        ahead = archive.header.burn_in * sum(batch.frames for batch in batches)
        for batch in batches:
            if batch.is_frozen and ahead < batch.frames / 2:
                found.append(batch)
            ahead -= batch.frames
    return found


def set_aside(archive: Archive) -> set[str]:
    """Keys of the frozen batches in the burn-in, and of paths that had no later frames."""
    settled = {batch.key for batch in settled_roams(archive)}
    early = {batch.key for batch in archive.of_kind(Roam) if batch.is_frozen} - settled
    return early | {
        task.key
        for plan in archive.of_kind(Plan)
        if early and early.issuperset(plan.batches)
        for task in plan.tasks
        if isinstance(task, Origins) or (isinstance(task, Passages) and task.from_roaming)
    }
