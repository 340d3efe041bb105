"""The one way that kernels are compiled: cached on disk, with the GIL released."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiler(**options: Any) -> Callable[[Function], Function]:
    """A decorator like `kernel`, with further numba options."""
    options = {"nogil": True, "error_model": "numpy", **options}

    def decorate(function: Function) -> Function:
        try:
            # From a read-only install, numba turns to the user's cache folder by itself.
            return cast(Function, numba.njit(cache=True, **options)(function))
        except RuntimeError:
            warnings.warn(
                "epidrift has no folder in which to cache its kernels, so every process compiles "
                "them again. Set NUMBA_CACHE_DIR to a folder that you can write to.",
                stacklevel=1,
            )
            return cast(Function, numba.njit(**options)(function))

    return decorate


def kernel(function: Function) -> Function:
    """Compile a function."""
    return compiler()(function)


def inlined(function: Function) -> Function:
    """Compile a small function into the kernels that call it."""
    return compiler(inline="always")(function)
