"""One writer at a time, and the truth about a file system that cannot tell."""

import errno
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from ..errors import MilestoningError
from .faults import cannot_write

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


def _refuses(descriptor: int) -> bool:
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno in _NO_LOCKS
    return False


def lacks_locks(path: Path) -> bool:
    """Asks the folder, since closing the file itself would drop SQLite's locks on it."""
    with suppress(OSError):
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            return _refuses(descriptor)
        finally:
            os.close(descriptor)
    return False


@contextmanager
def exclusive(path: Path) -> Iterator[None]:
    lock = filelock.FileLock(path.with_name(path.name + ".lock"), timeout=0)
    try:
        # A network file system may lock a folder by itself, so a real file is tried.
        with tempfile.TemporaryFile(dir=path.parent) as probe:
            if _refuses(probe.fileno()):
                raise MilestoningError(
                    f"the file system of {path.parent} has no file locks, which keep a run safe "
                    "from a second writer. Write to another one, such as the node's own disk, or "
                    "have it mounted with locks (Lustre's flock option)"
                )
        lock.acquire()
    except filelock.Timeout:
        raise MilestoningError(f"another run is writing {path}: wait for it to end") from None
    except OSError as error:
        raise cannot_write(str(path), error) from error
    try:
        yield
    finally:
        with suppress(OSError):
            os.unlink(lock.lock_file)
        lock.release()
