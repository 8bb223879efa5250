"""Marks the formulas that the tuned path compiles, so that each is written only once."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from unfolded_sbl.tuned import tuned

Formula = Callable[..., tuple[Any, ...]]
Values = TypeVar("Values", bound=Any)  # a tensor, or the lanes of a kernel


def elementwise(formula: Formula) -> Formula:
    """For a function of tensors `(B, k, n)` and numbers that treats each entry alike.

    It may use what `fast.lanes.Lanes` has. It gives a tuple, in which each result has the shape
    that all arguments broadcast to, or is a sum or a mean of that over the entries.
    """
    return tuned(formula)


def bounded(theta: Values, limit: float | Tensor, slope: float | Tensor = 1) -> Values:
    """About `slope·theta` near zero, and never beyond ±`limit`."""
    return limit * (theta * (slope / limit)).tanh()


def softplus(values: Values) -> Values:
    """log(1 + exp(values)), which is the identity beyond 20 but for rounding."""
    low = values.clamp(max=20)
    return low.exp().log1p() + (values - low)


def inner(first: Any, second: Any) -> Any:
    """The real part of conj(first)·second. Both are real, or both complex."""
    if not isinstance(first, Tensor):
        return first.inner(second)
    return (first.conj() * second).real if first.is_complex() else first * second


def summed(values: Values) -> Values:
    return values.sum(-1, keepdim=True)


def averaged(values: Values) -> Values:
    return values.mean(-1, keepdim=True)


def row_energy(values: Tensor) -> Tensor:
    """Σ|values|² along the last axis, which is kept."""
    return _row_energy(values)[0]


@elementwise
def _row_energy(values: Tensor) -> tuple[Tensor]:
    return (summed(inner(values, values)),)
