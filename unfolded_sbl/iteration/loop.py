"""The one loop: iterate a batch, and let each sample leave it when it has finished."""

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from unfolded_sbl.operators.dense import DenseTransform
from unfolded_sbl.result import Status

# The paper's δx: a sample has converged once ‖x − previous x‖² / ‖x‖² is no larger.
TOLERANCE = 1e-10


class Iterate(Protocol):
    """A named tuple of tensors whose first axis is the batch."""

    @property
    def change(self) -> Tensor:
        """What the stop rule compares with `tol`, `(B, 1, 1)`. Not finite once diverged."""


S = TypeVar("S", bound=Iterate)
P = TypeVar("P")


def iterate(
    step: Callable[[S, P], S], state: S, problem: P, max_iter: int, tol: float
) -> tuple[S, Tensor, Tensor]:
    """Each sample's last state, its number of iterations, and its status.

    `problem` is a named tuple too. Its tensors have the batch first; the rest is passed along.
    """
    require_count(max_iter, "max_iter")
    if not 0 <= tol < math.inf:
        raise ValueError(f"tol must be a finite number of at least 0, not {tol!r}")

    def is_done(count: int, previous: S, state: S) -> Tensor:
        return ~((state.change > tol) & (state.change < math.inf))

    final, iterations = iterate_until(is_done, step, state, problem, max_iter)
    return final, iterations, status_of(final.change, tol)


def iterate_until(
    is_done: Callable[[int, S, S], Tensor],
    step: Callable[[S, P], S],
    state: S,
    problem: P,
    max_iter: int,
) -> tuple[S, Tensor]:
    """The same under any rule, which sees the count, the previous state and the new one."""
    final = _map(state, lambda field: field.new_empty(field.shape))
    iterations = torch.zeros_like(state.change, dtype=torch.int64)
    running = torch.arange(len(iterations), device=iterations.device)
    for count in range(1, max_iter + 1):
        if len(running) == 0:
            break
        previous, state = state, step(state, problem)
        going = ~is_done(count, previous, state).flatten() & (count < max_iter)
        if not going.all():
            done = running[~going]
            iterations[done] = count
            for target, field in zip(final, state):  # type: ignore[call-overload]
                target[done] = field[~going]
            state, problem, running = keep(state, going), keep(problem, going), running[going]
    return final, iterations


def require_count(count: int, name: str) -> None:
    if not hasattr(count, "__index__") or count < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, not {count!r}")


def status_of(change: Tensor, tol: float = TOLERANCE) -> Tensor:
    status = torch.where(change <= tol, Status.CONVERGED, Status.MAX_ITER)
    return status.masked_fill(~change.isfinite(), Status.DIVERGED)


def keep(fields: P, rows: Tensor) -> P:
    kept = _map(fields, lambda field: field[rows])
    own = (f.select(rows) if isinstance(f, DenseTransform) else f for f in kept)  # type: ignore[attr-defined]
    return type(fields)(*own)


def _map(fields: P, function: Callable[[Tensor], Tensor]) -> P:
    values = (function(f) if isinstance(f, Tensor) else f for f in fields)  # type: ignore[attr-defined]
    return type(fields)(*values)
