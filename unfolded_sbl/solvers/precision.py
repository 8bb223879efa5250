"""Single precision for double-precision input, in the samples whose noise hides the difference."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from unfolded_sbl.gate.batch import Batch, Fields, Solver
from unfolded_sbl.iteration.coherence import MANY_BLOCKS
from unfolded_sbl.iteration.problem import Problem
from unfolded_sbl.operators import Dense, Operator, Transform
from unfolded_sbl.operators.dense import in_single_precision
from unfolded_sbl.result import Result
from unfolded_sbl.solvers.checks import SMALL
from unfolded_sbl.tensors import dtype_of, safe_norm

# A noise variance, where x has unit power: −80 dB, and so 50 dB above float32's rounding.
QUIET = 1e-8

_COPIES: WeakKeyDictionary[Operator, tuple[Transform, Tensor] | None] = WeakKeyDictionary()


def single_first(
    tile: Batch, quick: Callable[[Problem], tuple[Result, Tensor]], careful: Solver
) -> Fields:
    """`quick` answers a float32 problem in its units, with a mask of the answers that stand.

    `careful` gets the other samples as they were given.
    """
    copy = single_copy(tile)
    assert copy is not None
    (transform, norms), size, noise = copy, safe_norm(tile.y, (1, 2)), tile.noise_variance
    y = (tile.y * (1 / size)).to(dtype_of(torch.float32, tile.y.is_complex()))
    noise = None if noise is None else (noise / size / size).float()
    problem = Problem.on(transform, tile._replace(y=y, noise_variance=noise), True)
    result, stands = quick(problem)
    stands &= (result.noise_variance > QUIET).flatten()
    if not stands.any():
        return careful(tile)

    fields = problem._replace(scale=problem.scale * size / norms).in_units(result).everything()
    fields["noise_variance"] = result.noise_variance * (problem.scale * size).square()
    fields |= {name: fields[name].double() for name in ("epsilon", "probability")}
    if len(rows := (~stands).nonzero()[:, 0]):
        for name, field in careful(tile.select(rows)).items():
            fields[name][rows] = field
    return fields


def single_copy(batch: Batch) -> tuple[Transform, Tensor] | None:
    """`in_single_precision`, if the batch is in double and would gain by it."""
    operator = batch.operator
    if batch.y.real.dtype != torch.float64 or type(operator) is not Dense or operator.followed:
        return None
    if min(operator.shape) <= SMALL or len(batch.y) == 0:
        return None
    copy = _COPIES.get(operator)
    if operator not in _COPIES or (copy is not None and copy[1].device != operator.device):
        # A sparse matrix may fall apart into blocks, which only the careful way looks for.
        is_sparse = operator.values[0].count_nonzero() <= operator.shape[1] // MANY_BLOCKS
        copy = _COPIES[operator] = None if is_sparse else in_single_precision(operator)
    return copy
