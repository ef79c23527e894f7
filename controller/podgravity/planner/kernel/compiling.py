"""How the kernel is compiled, and where the machine code is kept."""

import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching

from podgravity.planner.kernel import linking

Function = TypeVar("Function", bound=Callable[..., Any])

_KERNEL = Path(__file__).parent
# Without reference counts the loops run several times faster. In return they must not allocate.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def inline(function: Function) -> Function:
    """For a function so small, or so hot, that a call would cost more than its work."""
    return cast(Function, linking.linked(function, forceinline=True, **_OPTIONS))


def inner(function: Function) -> Function:
    """For a function that only compiled code calls."""
    return cast(Function, linking.linked(function, **_OPTIONS))


def entry(function: Function) -> Function:
    """For a function that Python calls. Its code, with all that it calls, is cached."""
    others = numba.config.CACHE_LOCATOR_CLASSES
    numba.config.CACHE_LOCATOR_CLASSES = f"{__name__}.{Locator.__name__}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = others


@functools.cache
def directory() -> Path:
    """Named by a digest of the whole kernel: numba alone would miss a change in a function's callees."""
    sources = b"".join(path.read_bytes() for path in sorted(_KERNEL.glob("*.py")))
    digest = hashlib.sha256(sources + f"{numba.__version__} {sys.version}".encode()).hexdigest()[:16]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111  # never raises
    chosen = Path(os.environ.get("PODGRAVITY_CACHE_DIR") or Path(home, "podgravity")) / f"kernel-{digest}"
    try:
        chosen.mkdir(parents=True, exist_ok=True)
    except OSError:
        return Path(tempfile.mkdtemp(prefix="podgravity-"))
    return chosen


def is_cached(function: Callable[..., Any]) -> bool:
    return any(directory().glob(f"*.{function.__name__}-*.nbc"))


class Locator(caching.UserProvidedCacheLocator):  # type: ignore[misc]
    """Unlike numba's own, it does not depend on the install path, and reads from a read-only image."""

    def get_cache_path(self) -> str:
        return str(directory())

    def get_source_stamp(self) -> str:
        return directory().name

    @classmethod
    def from_function(cls, py_func: Callable[..., Any], py_file: str) -> "Locator":
        return cls(py_func, py_file)
