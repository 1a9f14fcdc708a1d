"""Eight numbers at a time, for the kernels' innermost loops.

The compiler's own vectorising suits long loops. Over the few dozen tags of a unit, its checks and
remainders cost several times the arithmetic. LLVM fits these lanes to any processor's registers.

In a kernel, lanes mix with floats under `+ - * /` and `abs`. `>` and `<` give 1 or 0 in each lane,
0 for NaN, and `where` chooses by such flags. `total` and `highest` give a float.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from monitor.core.arrays import Floats
from monitor.core.compiled import inlined

Lanes = Any

WIDTH = 8
BAND = 64  # rows of a large matrix that are swept together, so that they stay in the cache

_INDEX, _FLOAT = ir.IntType(64), ir.DoubleType()
_VECTOR, _MASK = (ir.VectorType(kind, WIDTH) for kind in (_FLOAT, ir.IntType(1)))
_PLACES = ir.VectorType(_INDEX, WIDTH)(list(range(WIDTH)))
_ALIGNMENT = ir.Constant(ir.IntType(32), 8)


class _Lanes(types.Type):  # type: ignore[misc]
    pass


_LANES = _Lanes("Lanes")
extending.register_model(_Lanes)(
    lambda manager, kind: extending.models.PrimitiveModel(manager, kind, _VECTOR)
)


def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, WIDTH)(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _place(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    """Return the address of an array's lanes at an index, and how much of the row is left."""
    kind, array = signature.args[0], arguments[0]
    index = cgutils.unpack_tuple(builder, arguments[1]) if kind.ndim > 1 else [arguments[1]]
    model = context.data_model_manager[kind]
    shape = cgutils.unpack_tuple(builder, model.get(builder, array, "shape"))
    offset = index[0]
    for length, place in zip(shape[1:], index[1:], strict=True):
        offset = builder.add(builder.mul(offset, length), place)
    address = builder.gep(model.get(builder, array, "data"), [offset])
    return builder.bitcast(address, _VECTOR.as_pointer()), builder.sub(shape[-1], index[-1])


def _access(
    context: Any, builder: Any, signature: Any, arguments: Any, plainly: Any, masked: Any
) -> None:
    """Emit `plainly(address)` for lanes that lie within their row, else `masked(address, mask)`."""
    address, left = _place(context, builder, signature, arguments)
    mask = builder.icmp_signed("<", _PLACES, _spread(builder, left))
    # With AVX-512 a mask costs less than a branch, except in a vector that is read again at once.
    wide = "+avx512f" in context.codegen().magic_tuple()[2]
    if wide and (signature.args[0].ndim > 1 or signature.return_type == _LANES):
        masked(address, mask)
        return
    with builder.if_else(builder.icmp_signed(">=", left, _INDEX(WIDTH))) as (whole, part):
        with whole:
            plainly(address)
        with part:
            masked(address, mask)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _are_rows(array: Any, *others: Any) -> bool:
    return bool(array.layout == "C" and array.dtype in (types.float64, *others))


def _load(_: Any, array: Any, index: Any) -> Any:
    """`load(array, index)` gives the lanes from an index on, with 0 past the end of its row."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = cgutils.alloca_once(builder, _VECTOR)

        def plainly(address: Any) -> None:
            builder.store(builder.load(address, align=8), lanes)

        def masked(address: Any, mask: Any) -> None:
            operands = address, _ALIGNMENT, mask, _VECTOR(None)
            builder.store(_call(builder, "llvm.masked.load.v8f64", _VECTOR, *operands), lanes)

        _access(context, builder, signature, arguments, plainly, masked)
        if array.dtype == types.int64:
            whole_numbers = builder.bitcast(builder.load(lanes), ir.VectorType(_INDEX, WIDTH))
            return builder.sitofp(whole_numbers, _VECTOR)
        return builder.load(lanes)

    return (_LANES(array, index), emit) if _are_rows(array, types.int64) else None


def _store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """`store(array, index, lanes)` writes those of the lanes that lie within the row."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def masked(address: Any, mask: Any) -> None:
            operands = arguments[2], address, _ALIGNMENT, mask
            _call(builder, "llvm.masked.store.v8f64", ir.VoidType(), *operands)

        plainly = partial(builder.store, arguments[2], align=8)
        _access(context, builder, signature, arguments, plainly, masked)

    return (types.void(array, index, lanes), emit) if _are_rows(array) else None


def _load_padded(_: Any, array: Any, index: Any) -> Any:
    """`load`, without its check, for lanes that lie within a row of `blank`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_place(context, builder, signature, arguments)[0], align=8)

    return (_LANES(array, index), emit) if _are_rows(array) else None


def _store_padded(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _place(context, builder, signature, arguments)[0], align=8)

    return (types.void(array, index, lanes), emit) if _are_rows(array) else None


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, arguments: emit(
        builder, *(a if a.type == _VECTOR else _spread(builder, a) for a in arguments)
    )


def _exceeds(builder: Any, first: Any, second: Any) -> Any:
    flags = builder.fcmp_ordered(">", first, second)
    return builder.select(flags, _VECTOR([1.0] * WIDTH), _VECTOR(None))


def _zeros(_: Any) -> Any:
    return _LANES(), _lowering(lambda builder: _VECTOR(None))


def _sqrt(_: Any, lanes: Any) -> Any:
    return _LANES(_LANES), _lowering(lambda b, x: _call(b, "llvm.sqrt.v8f64", _VECTOR, x))


def _total(_: Any, lanes: Any) -> Any:
    name = "llvm.vector.reduce.fadd.v8f64"
    return types.float64(_LANES), _lowering(lambda b, x: _call(b, name, _FLOAT, _FLOAT(-0.0), x))


def _highest(_: Any, lanes: Any) -> Any:
    name = "llvm.vector.reduce.fmax.v8f64"
    return types.float64(_LANES), _lowering(lambda b, x: _call(b, name, _FLOAT, x))


def _where(_: Any, condition: Any, yes: Any, no: Any) -> Any:
    def emit(builder: Any, flags: Any, *choices: Any) -> Any:
        return builder.select(builder.fcmp_ordered("!=", flags, _VECTOR(None)), *choices)

    kinds = (kind if kind == _LANES else types.float64 for kind in (yes, no))
    return _LANES(_LANES, *kinds), _lowering(emit)


load_padded, store_padded = map(extending.intrinsic, (_load_padded, _store_padded))
load, store, zeros, sqrt, total, highest, where = map(
    extending.intrinsic, (_load, _store, _zeros, _sqrt, _total, _highest, _where)
)

_PAIRS = (_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)
for _operator, _emit in {
    operator.add: ir.IRBuilder.fadd,
    operator.iadd: ir.IRBuilder.fadd,
    operator.sub: ir.IRBuilder.fsub,
    operator.mul: ir.IRBuilder.fmul,
    operator.truediv: ir.IRBuilder.fdiv,
    operator.gt: _exceeds,
    operator.lt: lambda builder, first, second: _exceeds(builder, second, first),
}.items():
    extending.type_callable(_operator)(lambda _: lambda x, y: _LANES if (x, y) in _PAIRS else None)
    for _pair in _PAIRS:
        extending.lower_builtin(_operator, *_pair)(_lowering(_emit))
extending.type_callable(abs)(lambda _: lambda x: _LANES if x == _LANES else None)
extending.lower_builtin(abs, _LANES)(
    _lowering(lambda b, x: _call(b, "llvm.fabs.v8f64", _VECTOR, x))
)


@inlined
def band(top: int, rows: int) -> range:
    """Return the rows of a band. They are unsigned, so numba adds no check for negative ones."""
    return range(np.uint64(top), np.uint64(min(top + BAND, rows)))


def blank(rows: int, columns: int) -> Floats:
    """Return room for a matrix, each of whose lanes lies in one cache line."""
    columns += -columns % WIDTH
    room = np.empty(rows * columns + WIDTH)
    start = -(room.ctypes.data // room.itemsize) % WIDTH
    return room[start : start + rows * columns].reshape(rows, columns)


def aligned(matrix: Floats) -> Floats:
    """Copy a matrix into `blank` rows, padded with 0."""
    out = blank(*matrix.shape)
    out[:, : matrix.shape[1]], out[:, matrix.shape[1] :] = matrix, 0.0
    return out
