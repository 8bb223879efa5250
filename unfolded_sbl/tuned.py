"""The one switch by which compiled code stands in for a readable function."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

import torch

T = TypeVar("T")

# Runs a function on its arguments. `fast.fused_formulas` sets one that compiles what it can.
EVALUATOR: ContextVar[Callable[..., Any] | None] = ContextVar("evaluator", default=None)


def tuned(function: Callable[..., T]) -> Callable[..., T]:
    """For a function that `fast/` has an equal of. Its arguments go by position."""

    @wraps(function)
    def evaluated(*arguments: Any) -> T:
        evaluator = None if torch.compiler.is_compiling() else EVALUATOR.get()
        return function(*arguments) if evaluator is None else evaluator(function, *arguments)

    return evaluated
