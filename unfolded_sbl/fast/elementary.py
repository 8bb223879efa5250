"""Elementary functions for the kernels. A call to libm would stop a loop from vectorising."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import overload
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


def abs2(x: Any) -> Any:
    return x.real * x.real + x.imag * x.imag


@overload(abs2, jit_options=OPTIONS | {"forceinline": True}, strict=False)
def _abs2(x: Any) -> Any:
    return abs2 if isinstance(x, numba.types.Complex) else lambda x: x * x
