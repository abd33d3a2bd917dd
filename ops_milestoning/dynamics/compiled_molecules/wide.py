"""Sixteen single-precision numbers, or vectors in space, as one Numba value.

They are LLVM vectors, which it fits to whatever registers the processor has. An array holds them
along its last axis: ``[item, lane]`` for numbers and ``[item, axis, lane]`` for vectors.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ...compiling import inlined

LANES = 16
# What the kernels call such a value; only Numba knows its type.
Wide: TypeAlias = Any
_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)


class _WideType(types.Type):
    def __init__(self, size: int) -> None:
        self.size = size
        super().__init__(name=f"OpsMilestoningWide{size}")


_NUMBER, _VECTOR = _WideType(1), _WideType(3)


@register_model(_WideType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: object, kind: _WideType) -> None:
        super().__init__(manager, kind, ir.ArrayType(_FLOATS, kind.size))


def block(*rows: int) -> np.ndarray:
    """Zeros, aligned so that no value straddles two cache lines."""
    count = math.prod(rows) * LANES
    spare = np.zeros(count + LANES, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + count].reshape(*rows, LANES)


def _parts(context: Any, builder: ir.IRBuilder, kind: Any, value: Any, size: int) -> list[Any]:
    """``size`` LLVM vectors; a number of either kind is repeated."""
    if isinstance(kind, _WideType):
        return [builder.extract_value(value, i % kind.size) for i in range(size)]
    one = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(ir.Constant(_FLOATS, None), one, ir.Constant(ir.IntType(32), 0))
    return [builder.shuffle_vector(first, first, ir.Constant(_INTEGERS, None))] * size


def _result_of(*kinds: Any) -> _WideType | None:
    if not all(isinstance(kind, (_WideType, types.Number)) for kind in kinds):
        return None
    return _VECTOR if _VECTOR in kinds else _NUMBER if _NUMBER in kinds else None


def _lowering(operation: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        size = signature.return_type.size
        columns = [
            _parts(context, builder, *pair, size)
            for pair in zip(signature.args, values, strict=True)
        ]
        return cgutils.pack_array(
            builder, [operation(builder, *row) for row in zip(*columns, strict=True)]
        )

    return lower


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])


for _operators, _instruction in (
    ((operator.add, operator.iadd), "fadd"),
    ((operator.sub, operator.isub), "fsub"),
    ((operator.mul, operator.imul), "fmul"),
    ((operator.truediv,), "fdiv"),
):
    for _operator in _operators:
        type_callable(_operator)(lambda _: lambda a, b: _result_of(a, b))
        for _pair in ((_WideType, _WideType), (_WideType, types.Number), (types.Number, _WideType)):
            lower_builtin(_operator, *_pair)(_lowering(_arithmetic(_instruction)))


def _call(builder: ir.IRBuilder, name: str, *values: Any, result: Any = _FLOATS) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _unary(operation: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a: (a(a), _lowering(operation)))


absolute = _unary(lambda builder, a: _call(builder, f"llvm.fabs.v{LANES}f32", a))
nearest = _unary(lambda builder, a: _call(builder, f"llvm.rint.v{LANES}f32", a))


@_unary
def _power_of_two(builder: ir.IRBuilder, whole: Any) -> Any:
    exponent = builder.add(builder.fptosi(whole, _INTEGERS), ir.Constant(_INTEGERS, [127] * LANES))
    return builder.bitcast(builder.shl(exponent, ir.Constant(_INTEGERS, [23] * LANES)), _FLOATS)


def _picked(builder: ir.IRBuilder, first: Any, second: Any, lanes: range) -> Any:
    places = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
    return builder.shuffle_vector(first, second, places)


@intrinsic
def _rough_inverse_root(_: object, a: Any) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        value = builder.extract_value(values[0], 0)
        features = context.codegen().magic_tuple()[2].split(",")
        if "+avx512f" in features:
            every = ir.Constant(ir.IntType(16), -1)
            root = _call(builder, "llvm.x86.avx512.rsqrt14.ps.512", value, value, every)
        elif "+avx" in features:
            halves = [_picked(builder, value, value, range(at, at + 8)) for at in (0, 8)]
            name = "llvm.x86.avx.rsqrt.ps.256"
            low, high = (_call(builder, name, half, result=half.type) for half in halves)
            root = _picked(builder, low, high, range(LANES))
        else:
            exact = _call(builder, f"llvm.sqrt.v{LANES}f32", value)
            root = builder.fdiv(ir.Constant(_FLOATS, [1.0] * LANES), exact)
        return cgutils.pack_array(builder, [root])

    return a(a), lower


@intrinsic
def if_less(_: object, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def choose(builder: ir.IRBuilder, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _NUMBER(a, b, then, otherwise), _lowering(choose)


@intrinsic
def any_above(_: object, a: Any, limit: Any) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        (a,), (limit,) = (
            _parts(context, builder, *p, 1) for p in zip(signature.args, values, strict=True)
        )
        bits = builder.bitcast(builder.fcmp_ordered(">", a, limit), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, ir.Constant(bits.type, 0))

    return types.boolean(a, limit), lower


def _product(result: _WideType, combine: Callable[..., list[Any]]) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        a, b = (_parts(context, builder, _VECTOR, value, 3) for value in values)
        times = lambda i, j: _arithmetic("fmul")(builder, a[i % 3], b[j % 3])  # noqa: E731
        return cgutils.pack_array(builder, combine(builder, times))

    return intrinsic(lambda _, a, b: (result(_VECTOR, _VECTOR), lower))


def _dot(builder: ir.IRBuilder, times: Callable[[int, int], Any]) -> list[Any]:
    return [reduce(lambda a, b: _arithmetic("fadd")(builder, a, b), map(times, range(3), range(3)))]


def _cross(builder: ir.IRBuilder, times: Callable[[int, int], Any]) -> list[Any]:
    return [
        _arithmetic("fsub")(builder, times(i + 1, i + 2), times(i + 2, i + 1)) for i in range(3)
    ]


dot, cross = _product(_NUMBER, _dot), _product(_VECTOR, _cross)


def _pointers(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> list[Any]:
    kind, size = signature.args[0], 1 if signature.args[0].ndim == 2 else 3
    data = builder.bitcast(
        context.make_array(kind)(context, builder, values[0]).data, _FLOATS.as_pointer()
    )
    first = builder.mul(
        index := context.cast(builder, values[1], signature.args[1], types.intp), index.type(size)
    )
    return [builder.gep(data, [builder.add(first, index.type(i))]) for i in range(size)]


@intrinsic
def get(_: object, array: Any, index: Any) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        pointers = _pointers(context, builder, signature, values)
        return cgutils.pack_array(builder, [builder.load(pointer, align=4) for pointer in pointers])

    return (_NUMBER if array.ndim == 2 else _VECTOR)(array, index), lower


@intrinsic
def put(_: object, array: Any, index: Any, value: Any) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        pointers = _pointers(context, builder, signature, values)
        parts = _parts(context, builder, signature.args[2], values[2], len(pointers))
        for pointer, part in zip(pointers, parts, strict=True):
            builder.store(part, pointer, align=4)
        return context.get_dummy_value()

    return types.none(array, index, value), lower


@inlined
def add(array: np.ndarray, index: int, value: Wide) -> None:
    put(array, index, get(array, index) + value)


@inlined
def inverse_root(a: Wide) -> Wide:
    rough = _rough_inverse_root(a)
    return rough * (1.5 - 0.5 * a * rough * rough)


def _series(
    function: Callable[[np.ndarray], np.ndarray], degree: int, low: float, high: float
) -> tuple:
    fit = np.polynomial.Chebyshev.interpolate(function, degree, [low, high])
    return tuple(fit.convert(kind=np.polynomial.Polynomial).coef[::-1].astype(np.float32))


_ARCTAN = _series(lambda t: np.arctan(np.sqrt(t)) / np.sqrt(t), 8, 0, 1)
_EXP2 = _series(np.exp2, 6, -0.5, 0.5)


@inlined
def _polynomial(coefficients: tuple, x: Wide) -> Wide:
    total = x * coefficients[0] + coefficients[1]
    for index in range(2, len(coefficients)):
        total = total * x + coefficients[index]
    return total


@inlined
def arctan2(y: Wide, x: Wide) -> Wide:
    up, across = absolute(y), absolute(x)
    ratio = if_less(up, across, up, across) / if_less(up, across, across, up + 1e-30)
    angle = ratio * _polynomial(_ARCTAN, ratio * ratio)
    angle = if_less(up, across, angle, math.pi / 2 - angle)
    angle = if_less(x, 0, math.pi - angle, angle)
    return if_less(y, 0, 0 - angle, angle)


@inlined
def exponential(x: Wide) -> Wide:
    """For arguments up to 0; those under -60 are taken as -60."""
    power = if_less(x, -60, -60, x) * (1 / math.log(2))
    whole = nearest(power)
    return _polynomial(_EXP2, power - whole) * _power_of_two(whole)
