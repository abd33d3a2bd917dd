"""The one way this package compiles a function."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])
_CALLED_ACROSS_FILES = (
    "compiling.py", "kinetics/legs.py", "geometry/cells.py", "dynamics/leg.py",
    "dynamics/vector_math.py", "starts/metropolis.py", "starts/bias.py",
)  # fmt: skip


def _kernel_digest() -> str:
    root = Path(__file__).parent
    sources = [root / name for name in _CALLED_ACROSS_FILES]
    sources += sorted([*root.glob("dynamics/toy/*.py"), *root.glob("dynamics/compiled_*/*.py")])
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


_DIGEST = _kernel_digest()


def compiled(function: F, **options: object) -> F:
    """Compile a function that allocates nothing, and cache it on disk."""
    # Numba's cache does not notice an edit to a function called from another file.
    function.__qualname__ += f"_{_DIGEST}"
    # Without the runtime there is no atomic reference count on every array view.
    options.update(fastmath={"contract"}, error_model="numpy", _nrt=False)
    options.update(nogil=True)  # a Dask worker can then talk while it computes
    try:
        return cast(F, numba.njit(function, cache=True, **options))
    except RuntimeError:  # neither the package nor the home folder is writable
        return cast(F, numba.njit(function, **options))


def inlined(function: F) -> F:
    """Compile a helper into its callers, so that their loops can be vectorised."""
    return compiled(function, forceinline=True)
