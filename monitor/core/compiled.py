"""Compile loops with numba. Import this only from modules that are loaded when needed.

A kernel works row by row, so its results are the same to the last bit however the stream is cut
into blocks. BLAS gives no such promise.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# These two flags let sums be vectorised. Full fastmath would break the tests for NaN.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def kernel(function: Function, **options: bool) -> Function:
    """Compile on first use, cached beside the source or else in the user's cache folder."""
    try:
        return cast("Function", numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:  # nowhere to write a cache
        return cast("Function", numba.njit(**_OPTIONS, **options)(function))


def inlined(function: Function) -> Function:
    """Compile into the kernels that call it for each row, which spares counting references."""
    return kernel(function, forceinline=True)
