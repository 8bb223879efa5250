"""Elementary functions for the kernels. A call to libm would stop a loop from vectorising."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, overload
from numpy import float32, int32

# Sums may be reordered, but NaN and infinity keep their meaning: they are how divergence shows.
OPTIONS: Any = {"fastmath": {"reassoc", "contract", "arcp", "nsz"}, "error_model": "numpy"}


def in_kernels(single: Callable[[Any], Any]) -> Callable[[Callable[[Any], Any]], Any]:
    """Make the decorated function callable from kernels, which use `single` for a float32."""

    def register(plain: Callable[[Any], Any]) -> Any:
        def choose(x):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
            return single if x == numba.float32 else plain

        overload(plain, jit_options=OPTIONS | {"forceinline": True}, strict=False)(choose)
        return plain

    return register


def _log32(x: float32) -> float32:
    """x = m·2^e with m near 1, and log m = 2 atanh((m − 1) / (m + 1)) as a series."""
    bits = float32(x).view(int32)
    e = int32(int32(bits - int32(0x3F3504F3)) >> int32(23))  # the bits of √½
    m = int32(bits - int32(e << int32(23))).view(float32)
    t = (m - float32(1)) / (m + float32(1))
    u = t * t
    series = float32(2) + u * (float32(2 / 3) + u * (float32(2 / 5) + u * float32(0.2987)))
    return t * series + float32(e) * float32(0.6931471805599453)


@in_kernels(_log32)
def log(x: Any) -> Any:
    return math.log(x)


def _sigmoid32(x: float32) -> float32:
    """exp(−x) = 2^k·exp(r) with r near 0. The limit on x keeps slow subnormals away."""
    x = min(max(-x, float32(-30)), float32(30))
    k = np.floor(x * float32(1.4426950408889634) + float32(0.5))
    r = x - k * float32(0.6931471805599453)
    series = float32(1 / 24) + r * (float32(1 / 120) + r * float32(1 / 720))
    series = float32(1) + r * (
        float32(1) + r * (float32(1 / 2) + r * (float32(1 / 6) + r * series))
    )
    scale = int32(int32(int32(k) + int32(127)) << int32(23)).view(float32)
    return float32(1) / (float32(1) + series * scale)


@in_kernels(_sigmoid32)
def sigmoid(x: Any) -> Any:
    return 1 / (1 + math.exp(-x))


def _tanh32(x: float32) -> float32:
    return float32(2) * sigmoid(float32(2) * x) - float32(1)


@in_kernels(_tanh32)
def tanh(x: Any) -> Any:
    return math.tanh(x)


def _affine(_: Any, inputs: Any, weights: Any, bias: Any, out: Any, width: Any) -> Any:
    """Set `out[:width]` to `bias + inputs @ weights`. `weights` is flat, and `width` a constant."""
    return numba.void(inputs, weights, bias, out, width), _generate_affine


affine: Any = intrinsic(prefer_literal=True)(_affine)


def _generate_affine(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    """LLVM's vector code, written out: as a loop, the sums would not stay in registers."""
    inputs, weights, bias, out = (
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(signature.args[:4], arguments)
    )
    width, zero = signature.args[4].literal_value, inputs.nitems.type(0)
    vector = ir.VectorType(context.get_value_type(signature.args[0].dtype), width)
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), width), None)

    def row(array: Any, index: Any) -> Any:
        start = builder.gep(array.data, [builder.mul(index, index.type(width))])
        return builder.bitcast(start, vector.as_pointer())

    total = cgutils.alloca_once_value(builder, builder.load(row(bias, zero), align=4))
    with cgutils.for_range(builder, inputs.nitems) as loop:
        value = builder.load(builder.gep(inputs.data, [loop.index]))
        spread = builder.insert_element(vector(None), value, zero)
        spread = builder.shuffle_vector(spread, spread, everywhere)
        term = builder.fmul(spread, builder.load(row(weights, loop.index), align=4))
        builder.store(builder.fadd(builder.load(total), term), total)
    builder.store(builder.load(total), row(out, zero), align=4)


def abs2(x: Any) -> Any:
    return x.real * x.real + x.imag * x.imag


@overload(abs2, jit_options=OPTIONS | {"forceinline": True}, strict=False)
def _abs2(x: Any) -> Any:
    return abs2 if isinstance(x, numba.types.Complex) else lambda x: x * x
