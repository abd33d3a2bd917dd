"""The messages for a file that cannot be read or written."""

from ..errors import MilestoningError


def damaged(name: str, error: BaseException) -> MilestoningError:
    cause = getattr(error, "strerror", None) or error
    return MilestoningError(f"{name} is truncated, damaged or not an OPS storage file ({cause})")


def cannot_write(name: str, error: BaseException) -> MilestoningError:
    return MilestoningError(
        f"cannot write {name} ({getattr(error, 'strerror', None) or error}). Finished batches "
        "are kept: make room on the disk, or allow writing, and run the same command again"
    )
