"""Compile loops with numba. Import this only from modules that are loaded when needed.

A kernel works row by row, so its results are the same to the last bit however the stream is cut
into blocks. BLAS gives no such promise.

`in_place` kernels are given all their arrays, and compile several times as fast as those that make
their own. Each compilation is logged as it begins, so that a wait can be explained.

numba's own cache looks only at the kernel's file, and trusts what it finds on disk. The one here is
keyed on every source that the kernel can reach, and takes a damaged entry for an absent one.
"""

import hashlib
import inspect
import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import extending
from numba.core import caching, serialize
from numba.core.runtime import rtsys

from monitor.core import compilers

Function = TypeVar("Function", bound=Callable[..., Any])

# These two flags let sums be vectorised. Full fastmath would break the tests for NaN.
_OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}
_LIBRARIES = {"numba", "numpy", "llvmlite", *sys.stdlib_module_names}


def kernel(function: Function) -> Function:
    """Compile on first use, cached beside the source or else in the user's cache folder."""
    return _cached(function)


def in_place(function: Function) -> Function:
    """A kernel that makes no array, and so compiles in a fraction of the time.

    Its loops stay as they are written, so the hot ones should use lanes.
    """
    return _cached(function, pipeline_class=compilers.InPlaceCompiler, _nrt=False)


def bindable(function: Function) -> Function:
    """An `in_place` kernel for `Bound`. It holds the interpreter's lock, so no kernel calls it."""
    return _cached(function, pipeline_class=compilers.InPlaceCompiler, _nrt=False, nogil=False)


def _cached(function: Function, **options: object) -> Function:
    compiled = numba.njit(**(_OPTIONS | {"nogil": True} | options))(function)
    with suppress(RuntimeError, OSError):  # nowhere to write a cache, or no source to key it on
        # Read now: by the first call, an upgrade may have replaced the files.
        _source(__name__), _source(compilers.__name__), _source(function.__module__)
        compiled._cache = (_Cache if options.get("_nrt", True) else _InPlaceCache)(function)
    return cast("Function", compiled)


def subroutine(function: Function, **options: bool) -> Function:
    """Compile only as a part of the kernels that call it. To Python it stays a plain function."""
    with suppress(OSError):
        _source(function.__module__)
    register = extending.register_jitable(
        **_OPTIONS, **options, pipeline_class=compilers.PartCompiler
    )
    return cast("Function", register(function))


def inlined(function: Function) -> Function:
    """A subroutine that is called for each row. Inlining it spares counting references."""
    return subroutine(function, forceinline=True)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


@cache
def _source(module: str) -> str:
    spec = sys.modules[module].__spec__
    loader: Any = spec and spec.loader
    read = getattr(loader, "get_source", None)
    text = read(module) if read else inspect.getsource(sys.modules[module])
    if text is None:
        raise OSError(f"{module} has no source")
    return _digest(text.encode())


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _reached(value: Any, seen: set[int], names: tuple[str, ...] = ()) -> Iterator[str]:
    """Describe all that compiling takes from a value: sources, and constants from any file."""
    if isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}{_digest(value.tobytes())}"
    elif isinstance(value, int | float | complex | str | bytes | np.generic | None):
        yield repr(value)
    elif isinstance(value, tuple):
        for part in (*getattr(value, "_fields", ()), *value):
            yield from _reached(part, seen)
    elif isinstance(value, ModuleType):
        if value.__name__.partition(".")[0] not in _LIBRARIES:
            for name in (name for name in names if name in vars(value)):
                rest = tuple(other for other in names if other != name)
                yield from _reached(vars(value)[name], seen, rest)
    elif id(value) not in seen:
        seen.add(id(value))
        yield from _definition(inspect.unwrap(value), seen)


def _definition(value: Any, seen: set[int]) -> Iterator[str]:
    module = getattr(value, "__module__", None) or "builtins"
    if module.partition(".")[0] in _LIBRARIES:
        return
    yield _source(module)
    if isinstance(value, FunctionType):
        names = tuple(_names(value.__code__))
        used = [value.__globals__[name] for name in names if name in value.__globals__]
        used += [cell.cell_contents for cell in value.__closure__ or ()]
        for one in (*used, value.__defaults__):
            yield from _reached(one, seen, names)


def _fields(kind: Any) -> list[object]:
    """Return the fields of the named tuples in a type, which numba knows only by their class."""
    inner = kind if isinstance(kind, tuple | numba.types.BaseTuple) else ()
    return [getattr(kind, "fields", None), *map(_fields, inner)]


class _Index(caching.IndexDataCacheFile):  # type: ignore[misc]
    def _load_index(self) -> Any:
        try:
            return dict(super()._load_index())
        except Exception:  # noqa: BLE001 - a damaged pickle can raise anything
            return {}


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """Each entry carries a checksum and its own key, as numba writes the index before the entry."""

    def _entry(self, signature: Any, codegen: Any) -> tuple[_Index, Any, str]:
        # Not before the first call, when the names that the kernel uses are all defined.
        own = _source(__name__), _source(compilers.__name__)
        stamp = _digest(" ".join([*own, *_reached(self._py_func, set())]).encode())
        key = self._index_key(signature, codegen)
        label = f"{stamp} {numba.__version__} {signature} {_fields(signature)} {key[1]}"
        return _Index(self._cache_path, self._impl.filename_base, stamp), key, label

    def _load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # whatever is wrong with it, compiling anew mends it
            index, key, label = self._entry(signature, context.codegen())
            checksum, data = index.load(key)
            if checksum == _digest(label.encode() + data):
                return self._impl.rebuild(context, serialize.loads(data))
        logging.getLogger(__name__).info("Compiling %s", self._py_func.__module__)
        return None

    def _save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):  # a full disk costs the next start some time, and no more
            if self._impl.check_cachable(result):
                self._impl.locator.ensure_cache_path()
                index, key, label = self._entry(signature, result.codegen)
                data = serialize.dumps(self._impl.reduce(result))
                index.save(key, (_digest(label.encode() + data), data))


class _InPlaceCache(_Cache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Do without importing all that numba can compile, which is a quarter of a warm start."""
        rtsys.initialize(context)
        return self._load_overload(signature, context)
