"""The kinds of work, one in each file, and the one table that says which method does which."""

from dataclasses import replace

from ...dynamics.backend import AllowanceSpentError
from ...study.archive import Arrays, Entry
from ...study.header import Header
from ...study.methods import LocalIteration, LongTrajectories, Method, OnePass
from ...study.records import Task
from ..job import Job
from ..retries import fault_of, is_fault
from .base import Work
from .brute_force import BruteForce
from .committor import CommittorShots
from .iteration import Iteration
from .passages import CountedPassages
from .roaming import Roaming
from .seeding import Seeding
from .segments import Segments
from .survey import Survey

# Each list is in the order in which its kinds of work are asked whether anything is due.
_WORKS: dict[type[Method], tuple[type[Work], ...]] = {
    OnePass: (Roaming, Seeding, Segments, CountedPassages, CommittorShots),
    LocalIteration: (Roaming, Seeding, Segments, Iteration),
    LongTrajectories: (Seeding, BruteForce),
}
_ALL_WORKS: set[type[Work]] = {Survey, *(work for works in _WORKS.values() for work in works)}
_WORK_OF_TASK = {task: work for work in _ALL_WORKS for task in work.records}


def works_of(method: Method, header: Header) -> tuple[type[Work], ...]:
    """The kinds of work that a method does. All must wait until the milestones are placed."""
    if header.is_surveying:
        return (Survey,)
    return next(works for family, works in _WORKS.items() if isinstance(method, family))


def run_task(job: Job, task: Task, inputs: Arrays) -> Entry:
    """Do one task, and return its batch, or the `Fault` that ended it.

    If its allowance ends before it has any start point, it is stored as empty.
    """
    job.begin(task)
    try:
        return _WORK_OF_TASK[type(task)].run(job, task, inputs)
    except AllowanceSpentError:
        empty = replace(task, is_empty=True, start_cost=job.backend.force_evaluations)
        return job.finished(empty, {})
    except Exception as error:
        if not is_fault(error):
            raise
        return Entry(fault_of(task, error, job.backend.force_evaluations), {})
