"""Further runs of conjugate gradients, where some rows of A, or mixtures, are far the loudest.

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
from unfolded_sbl.gate.screening import ROUNDING
from unfolded_sbl.operators import Function, Operator
from unfolded_sbl.operators.dense import matrix_count
from unfolded_sbl.operators.matrix_free import probes
from unfolded_sbl.posteriors.products import OUTLIER
from unfolded_sbl.tensors import abs2, dtype_of, in_double, safe_norm

# Rows are brought down to LOUDEST times these quantiles of their energies, one after the other.
LOUDEST, QUANTILES = 4, (1 / 2, 1 / 8)
UNEVEN = 0.5  # a level must leave less of A's energy than this; chance alone leaves over 0.9
GLANCE, PROBES = 2, 16  # products that tell whether the rows are uneven, and how loud each is
DIRECTIONS, MOST_DIRECTIONS = 40, 400  # that are turned down: twice as many as seem loud
SKETCH_ENTRIES = 2**24  # which bounds them too
LOUD_DIRECTION = 30  # times the least of their singular values. Up to that, more steps suffice.
SURER = 0.5  # the share of the variance from which a later answer is taken
DISTRUST = (1, 20, torch.inf)  # the factor on an answer's variance, for each `Status`


def also_levelled(batch: Batch, solver: Solver) -> Fields:
    """`solver`'s answers, on A itself or with what is loud in it turned down."""
    fields, A, columns = solver(batch), batch.operator, None
    for levelled, left in _levelled(batch):
        if columns is None:
            signs = probes(PROBES, A.shape[0], A.dtype, A.device)
            columns = _energies(levelled.operator.adjoint(signs))
        noise = None if batch.noise_variance is None else left * batch.noise_variance
        again = solver(levelled._replace(noise_variance=noise))
        again["noise_variance"] = again["noise_variance"] / left
        better = _expected_error(again, columns) < SURER * _expected_error(fields, columns)
        fields = {name: again[name].where(better.to(A.device), old) for name, old in fields.items()}
    return fields


def is_uneven(batch: Batch) -> bool:
    return next(_levelled(batch), None) is not None


def _levelled(batch: Batch) -> Iterator[tuple[Batch, float]]:
    """The problem at each level, with the share of the noise that is left in it."""
    A, y = batch.operator, batch.y
    if matrix_count(A) is not None:
        return
    dtype = dtype_of(y.real.dtype, A.dtype.is_complex)
    glance = A(probes(GLANCE, A.shape[1], dtype, A.device))
    for gains in (levels := _levelling_gains(A, glance)):
        W = Whitener(torch.arange(len(gains), device="cpu"), gains)
        yield batch._replace(operator=W.times(A, y.real.dtype), y=W(y)), float(abs2(gains).mean())
    if not levels and (damper := _damper(A, glance)) is not None:
        yield batch._replace(operator=damper @ A, y=damper(y)), 1


def _expected_error(fields: Fields, columns: Tensor) -> Tensor:
    """Weighted by the `columns`' energies, so that the units of x do not decide."""
    error = (in_double(fields["variance"]).cpu() * columns).sum(-1, keepdim=True)
    return error * error.new_tensor(DISTRUST)[fields["status"].cpu()]


def _damper(A: Operator, glance: Tensor) -> Operator | None:
    """For a few loud directions, found by a randomised SVD. The layers see to a single one."""
    (M, N), dtype = A.shape, glance.dtype
    size, first = safe_norm(glance, (0, 1)) / GLANCE**0.5, glance[:1] / safe_norm(glance[:1], -1)
    # About how many directions hold A's energy: (Σλ)² / Σλ² of the eigenvalues of AAᴴ.
    loud = float(1 / abs2(A.adjoint(first) / size).sum())
    if min(M, N) <= DIRECTIONS or OUTLIER * loud > min(M, N):
        return None
    is_affordable = 2 * loud <= min(MOST_DIRECTIONS, SKETCH_ENTRIES / max(M, N))
    count = max(DIRECTIONS, round(2 * loud)) if is_affordable else DIRECTIONS
    span = torch.linalg.qr((A(probes(count, N, dtype, A.device)) / size).T).Q
    turn, values, _ = torch.linalg.svd(A.adjoint(span.T).conj() / size, full_matrices=False)
    rounding = ROUNDING * torch.finfo(dtype).eps * values[0]  # all that a low rank leaves
    if values[1] <= LOUD_DIRECTION * values[-1] or values[-1] <= rounding:
        return None
    U, cut = span @ turn, 1 - values[-1] / values

    def damped(y: Tensor) -> Tensor:
        return y - (y.to(dtype) @ U.conj() * cut) @ U.T

    return Function(damped, damped, (M, M), device=A.device)


def _levelling_gains(A: Operator, glance: Tensor) -> list[Tensor]:
    """Of the rows, for each level. There is none if the rows are even."""
    if not any(_levels(_energies(glance))):
        return []
    energies = _energies(A(probes(PROBES, A.shape[1], A.dtype, A.device)))
    return [(level / energies).clamp(max=1).sqrt() for level in _levels(energies)]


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
