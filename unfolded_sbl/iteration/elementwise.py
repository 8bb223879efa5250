"""Marks the formulas that the tuned path compiles, so that each is written only once."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

import torch
from torch import Tensor

Formula = Callable[..., tuple[Any, ...]]
Values = TypeVar("Values", bound=Any)  # a tensor, or the lanes of a kernel

# Runs a formula on its arguments. Training sets it to one that fuses the formula's operations.
EVALUATOR: ContextVar[Callable[..., tuple[Any, ...]] | None] = ContextVar("evaluator", default=None)


def elementwise(formula: Formula) -> Formula:
    """For a function of real tensors and numbers that treats each entry alike, and gives a tuple.

    It may use what `fast.lanes.Lanes` has, and a sum or a mean over entries only as its last step.
    """

    @wraps(formula)
    def evaluated(*arguments: Any) -> tuple[Any, ...]:
        evaluator = None if torch.compiler.is_compiling() else EVALUATOR.get()
        return formula(*arguments) if evaluator is None else evaluator(formula, *arguments)

    return evaluated


def bounded(theta: Values, limit: float | Tensor, slope: float | Tensor = 1) -> Values:
    """About `slope·theta` near zero, and never beyond ±`limit`."""
    return limit * (theta * (slope / limit)).tanh()
