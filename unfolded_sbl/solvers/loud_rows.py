"""Further runs of conjugate gradients, where some rows of A are far louder than most.

Columns that share a loud row are nearly parallel, and the layers can settle on the wrong ones.
Turning such rows down parts them again. It also wastes those rows' margin over the noise, so that
answer is kept only where it is the surer.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from unfolded_sbl.gate.batch import Batch, Fields, Solver
from unfolded_sbl.gate.noise import Whitener
from unfolded_sbl.operators import Operator
from unfolded_sbl.operators.dense import matrix_count
from unfolded_sbl.operators.matrix_free import probes
from unfolded_sbl.tensors import abs2, in_double, safe_norm

# Rows are brought down to LOUDEST times these quantiles of their energies, one after the other.
LOUDEST, QUANTILES = 4, (1 / 2, 1 / 8)
UNEVEN = 0.5  # a level must leave less of A's energy than this; chance alone leaves over 0.9
GLANCE, PROBES = 2, 16  # products that tell whether the rows are uneven, and how loud each is
SURER = 0.5  # the share of the variance from which a later answer is taken
DISTRUST = (1, 5, torch.inf)  # the factor on an answer's variance, for each `Status`


def with_level_rows(batch: Batch, solver: Solver) -> Fields:
    """`solver`'s answers, on A itself or with its loud rows turned down."""
    fields, A = solver(batch), batch.operator
    if matrix_count(A) is not None or not (levels := _levelling_gains(A)):
        return fields
    signs = probes(PROBES, A.shape[0], A.dtype, A.device)
    columns = _energies(A.adjoint(signs * levels[0].to(signs.real)))
    for gains in levels:
        again = _solved_with(gains, batch, solver)
        better = _expected_error(again, columns) < SURER * _expected_error(fields, columns)
        fields = {name: again[name].where(better.to(A.device), old) for name, old in fields.items()}
    return fields


def _expected_error(fields: Fields, columns: Tensor) -> Tensor:
    """Weighted by the `columns`' energies, so that the units of x do not decide."""
    error = (in_double(fields["variance"]).cpu() * columns).sum(-1, keepdim=True)
    return error * error.new_tensor(DISTRUST)[fields["status"].cpu()]


def _solved_with(gains: Tensor, batch: Batch, solver: Solver) -> Fields:
    W, left = Whitener(torch.arange(len(gains), device="cpu"), gains), float(abs2(gains).mean())
    noise = None if batch.noise_variance is None else left * batch.noise_variance
    operator = W.times(batch.operator, batch.y.real.dtype)
    fields = solver(batch._replace(operator=operator, y=W(batch.y), noise_variance=noise))
    return fields | {"noise_variance": fields["noise_variance"] / left}


def _levelling_gains(A: Operator) -> list[Tensor]:
    """Of the rows, for each level. There is none if the rows are even."""
    for count in (GLANCE, PROBES):
        energies = _energies(A(probes(count, A.shape[1], A.dtype, A.device)))
        if not (levels := list(_levels(energies))):
            break
    return [(level / energies).clamp(max=1).sqrt() for level in levels]


def _levels(energies: Tensor) -> Iterator[float]:
    """For as long as each is well below the one before."""
    left = energies[energies > 0].numpy()
    for level in LOUDEST * np.quantile(left, QUANTILES) if len(left) else ():
        if left.clip(max=level).sum() > UNEVEN * left.sum():
            return
        left = left.clip(max=level)
        yield float(level)


def _energies(products: Tensor) -> Tensor:
    """Of the rows or the columns, up to a factor, from `products` with random signs."""
    products = in_double(products).cpu()
    return abs2(products * (1 / safe_norm(products, (0, 1)))).sum(0)
