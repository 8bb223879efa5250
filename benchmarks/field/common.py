"""What the fields share: a posed problem, a row of the table, timing and tuning."""

import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

import unfolded_sbl as usbl


class Problem(NamedTuple):
    A: Any  # a matrix or an operator
    y: np.ndarray
    score: Callable[[np.ndarray], Any]  # from an estimate of x to its accuracy


class Row(NamedTuple):
    problem: str
    method: str
    accuracy: str
    seconds: float | None  # for one sample; None for a bound, which solves nothing


Solver = Callable[[Any, np.ndarray], Any]  # from A and y to x


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.process_time()
    return function(*arguments), time.process_time() - start


@torch.no_grad()
def layers_alone(A: Any, y: np.ndarray, joint: bool = False) -> np.ndarray:
    return usbl.UnfoldedSBL.pretrained(A, 16, joint=joint)(y).numpy()


def compare(
    name: str,
    problem: Problem,
    solvers: dict[str, Solver],
    form: str = "{:.1f} dB",
    samples: int | None = None,
) -> Iterator[Row]:
    """A row for each solver. `form` writes the score, and `samples` defaults to `len(y)`."""
    for method, solve in solvers.items():
        x, seconds = timed(solve, problem.A, problem.y)
        yield Row(
            name, method, form.format(problem.score(x)), seconds / (samples or len(problem.y))
        )


def tuned(solvers: Iterable[Solver], tuning: Problem) -> Solver:
    """The solver with the lowest score on `tuning`, which must not be the problem reported."""
    return min(solvers, key=lambda solve: tuning.score(solve(tuning.A, tuning.y)))


def nmse_db(estimate: np.ndarray, truth: np.ndarray, average: Any = np.mean) -> float:
    """The average, over samples, of each one's NMSE along the last axis."""
    errors = np.sum(abs(estimate - truth) ** 2, -1) / np.sum(abs(truth) ** 2, -1)
    return float(10 * np.log10(average(errors)))


def complex_normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)
