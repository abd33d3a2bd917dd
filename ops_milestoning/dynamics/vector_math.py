"""An exponential and Gaussian noise made of plain arithmetic, so that loops over them vectorise."""

import math
from typing import Any

import numpy as np
from llvmlite.ir import IRBuilder
from numba import types
from numba.core.base import BaseContext as Context
from numba.extending import intrinsic

from ..compiling import compiled, inlined

F32, U32, U64 = np.float32, np.uint32, np.uint64


def _bit_cast(source: types.Type, target: types.Type) -> Any:
    def cast(typing_context: object, value: types.Type) -> object:
        def generate(context: Context, builder: IRBuilder, _: object, arguments: list) -> object:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(cast)


_double_bits, _double = _bit_cast(types.float64, types.int64), _bit_cast(types.int64, types.float64)
_float_bits, _float = _bit_cast(types.float32, types.int32), _bit_cast(types.int32, types.float32)


@intrinsic
def prefer_wide_vectors(typing_context: object) -> object:
    """Let the calling function use 512-bit registers, which LLVM leaves idle by default."""

    def generate(context: Context, builder: IRBuilder, _: object, arguments: list) -> object:
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), generate


_ROUNDER = 1.5 * 2.0**52 + 1023  # adding it leaves a biased exponent in the low bits
_EXP = tuple(1 / math.factorial(power) for power in range(11))


@inlined
def exp(x: float) -> float:
    """exp(x) to 3e-13; NaN stays NaN, and arguments beyond +-700 are clipped."""
    x = -700.0 if x < -700.0 else x
    x = 700.0 if x > 700.0 else x
    shifted = x * 1.4426950408889634 + _ROUNDER
    r = x - (shifted - _ROUNDER) * 0.6931471805599453
    square = r * r
    even = _EXP[0] + square * (
        _EXP[2] + square * (_EXP[4] + square * (_EXP[6] + square * (_EXP[8] + square * _EXP[10])))
    )
    odd = _EXP[1] + square * (_EXP[3] + square * (_EXP[5] + square * (_EXP[7] + square * _EXP[9])))
    return (even + r * odd) * _double(_double_bits(shifted) << 52)


STREAM_STEP = U64(0x9E3779B97F4A7C15)


@inlined
def scramble(counter: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = (counter ^ (counter >> U64(30))) * U64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> U64(27))) * U64(0x94D049BB133111EB)
    return bits ^ (bits >> U64(31))


_SIN = tuple(F32((-1) ** k / math.factorial(2 * k + 1)) for k in range(6))
_COS = tuple(F32((-1) ** k / math.factorial(2 * k)) for k in range(7))
_LOG = tuple(F32(2 / (2 * k + 1)) for k in range(5))


@inlined
def normal_pair(radial: np.uint32, angular: np.uint32) -> tuple[np.float32, np.float32]:
    """Box-Muller in single precision, from two 32-bit integers. The tails reach 6.7 sigma."""
    bits = _float_bits(F32(radial) + F32(0.5))
    exponent = np.int32(bits - np.int32(0x3F3504F3)) >> np.int32(23)
    mantissa = _float(np.int32(bits - (exponent << 23)))
    ratio = (mantissa - F32(1)) / (mantissa + F32(1))
    q = ratio * ratio
    series = ratio * (_LOG[0] + q * (_LOG[1] + q * (_LOG[2] + q * (_LOG[3] + q * _LOG[4]))))
    logarithm = F32(np.int32(exponent - 32)) * F32(math.log(2)) + series
    radius = np.sqrt(abs(F32(2) * logarithm))
    angle = F32(np.int32(angular)) * F32(math.pi / 2**32)
    a = angle * angle
    sine = _SIN[0] + a * (_SIN[1] + a * (_SIN[2] + a * (_SIN[3] + a * (_SIN[4] + a * _SIN[5]))))
    cosine = _COS[3] + a * (_COS[4] + a * (_COS[5] + a * _COS[6]))
    cosine = _COS[0] + a * (_COS[1] + a * (_COS[2] + a * cosine))
    return radius * angle * sine, radius * (cosine if angular & U32(1) else -cosine)


@compiled
def draw_noise(stream: np.ndarray, bits: np.ndarray, noise: np.ndarray, count: int) -> None:
    prefer_wide_vectors()
    for pair in range(len(noise) // 2):
        for lane in range(count):
            stream[lane] += STREAM_STEP
            word = scramble(stream[lane])
            bits[0, lane], bits[1, lane] = U32(word >> U64(32)), U32(word)
        first, second = noise[2 * pair], noise[2 * pair + 1]
        for lane in range(count):
            first[lane], second[lane] = normal_pair(bits[0, lane], bits[1, lane])
