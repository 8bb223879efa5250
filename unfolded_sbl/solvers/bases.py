"""A second opinion on the coefficients of a basis, from the matrix-free layer.

The other posteriors give all columns one norm, so that x may have any units. In a basis the units
are shared, and a faint column is one that A hardly sees: scaled up, it turns noise into a huge x.
"""

from functools import partial

import torch
from torch import Tensor

from unfolded_sbl.gate.batch import Batch, Fields
from unfolded_sbl.gate.screening import screened
from unfolded_sbl.pretrained import is_large_for_a_basis
from unfolded_sbl.result import Stage, Status
from unfolded_sbl.solvers import matrix_free
from unfolded_sbl.solvers.checks import FAR_SURER
from unfolded_sbl.tensors import safe_norm

FEW = 1 / 8  # non-zeros, for each row


def skips_exact_layers(batch: Batch) -> bool:
    """Where they would take seconds, for an answer that is seldom kept."""
    return batch.in_basis and is_large_for_a_basis(batch.operator)


def reconsidered(batch: Batch, fields: Fields, progress: bool) -> Fields:
    """`fields`, with conjugate gradients' answer wherever that is to be preferred.

    They suit a compressible x better than the exact layers and ridge regression do, and a sparse
    one less than the other stages. The favourite gives way only to a far surer answer.
    """
    is_dense = fields["x"].any(1).sum(-1) > FEW * min(batch.operator.shape)
    is_dense &= (fields["stage"] >= Stage.EXACT_SBL).flatten()
    size = safe_norm(fields["x"], (1, 2)) / batch.y.shape[1] ** 0.5
    error = _relative_error(fields, size)
    wanted = is_dense | (error > FAR_SURER)
    if skips_exact_layers(batch):  # the others are conjugate gradients' own
        wanted &= (fields["stage"] == Stage.MESSAGE_PASSING).flatten()
    if len(rows := wanted.nonzero()[:, 0]) == 0:
        return fields
    again = screened(batch.select(rows), partial(by_conjugate_gradients, progress=progress))
    allowed = error * torch.where(is_dense, 1 / FAR_SURER, FAR_SURER)
    better = _relative_error(again, size[rows]) < allowed[rows]
    better &= (again.pop("status") != Status.DIVERGED).flatten()
    return fields | {
        name: fields[name].index_put((rows[better],), new[better]) for name, new in again.items()
    }


def _relative_error(fields: Fields, size: Tensor) -> Tensor:
    return (fields["variance"] / size / size).sum((1, 2))


def by_conjugate_gradients(batch: Batch, progress: bool) -> Fields:
    return batch.by_tiles(lambda tile: matrix_free.solve(tile, progress).everything(), progress)
