"""A kernel with the arguments that stay the same from call to call.

For one live sample, gathering a kernel's arguments and recognising their types costs more than its
arithmetic. Here that is done once. So does letting go of the interpreter's lock, if another thread
takes it: a `bindable` kernel lets go only for a long block, between `unlock` and `relock`.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils

_LONG = 16  # rows
_TABLE = numba.types.Array(numba.float64, 2, "C")
_TYPES: dict[tuple[object, ...], Any] = {}


class Bound:
    """Holds a kernel's first arguments. Their arrays may change, but only in place."""

    def __init__(self, kernel: Any, *fixed: object) -> None:
        self._kernel, self._fixed = kernel, fixed

    @cached_property
    def run(self) -> Callable[..., Any]:
        """Takes the other arguments, and is compiled when it is first wanted.

        Each must be an int, if it is annotated so, or else a table of floats in C order.
        Nothing checks that, so give it a `Block`'s values and arrays that were made for it.
        """
        function = self._kernel.py_func
        names = function.__code__.co_varnames[len(self._fixed) : function.__code__.co_argcount]
        rest = (numba.int64 if function.__annotations__[name] is int else _TABLE for name in names)
        signature = (*map(_type_of, self._fixed), *rest)
        known = self._kernel.overloads.get(signature)
        return partial(
            known.entry_point if known else self._kernel.compile(signature), *self._fixed
        )


def _type_of(value: object) -> Any:
    """Remember arrays' types, which numba is slow to find: each gap in the samples binds anew."""
    if not isinstance(value, np.ndarray):
        return numba.typeof(value)
    flags = value.flags
    key = value.dtype, value.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    return _TYPES.get(key) or _TYPES.setdefault(key, numba.typeof(value))


def _unlock(_: Any, rows: Any) -> Any:
    """`thread = unlock(rows)` lets other threads run, if the rows are many."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        thread = cgutils.alloca_once_value(builder, cgutils.voidptr_t(None))
        with builder.if_then(builder.icmp_signed(">=", arguments[0], ir.IntType(64)(_LONG))):
            builder.store(context.get_python_api(builder).save_thread(), thread)
        return builder.load(thread)

    return numba.types.voidptr(numba.int64), emit


def _relock(_: Any, thread: Any) -> Any:
    """`relock(thread)` must follow `unlock` before the kernel returns."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        with builder.if_then(cgutils.is_not_null(builder, arguments[0])):
            context.get_python_api(builder).restore_thread(arguments[0])

    return numba.void(thread), emit


unlock, relock = map(extending.intrinsic, (_unlock, _relock))
