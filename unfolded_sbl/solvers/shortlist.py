"""The exact answer on a few columns of an operator that is too large to write out.

Conjugate gradients show where the sources are, but can leave each smeared over its neighbours, with
a variance that does not say so. If those columns are few, the search tells them apart.
"""

import math

import torch
from torch import Tensor

from unfolded_sbl.gate.batch import Batch, overwritten
from unfolded_sbl.gate.screening import ROUNDING
from unfolded_sbl.iteration.problem import power
from unfolded_sbl.operators import Dense, Operator
from unfolded_sbl.operators.dense import matrix_count
from unfolded_sbl.operators.matrix_free import BLOCK_ENTRIES, is_small
from unfolded_sbl.result import PER_ENTRY, Result
from unfolded_sbl.solvers import exact
from unfolded_sbl.solvers.checks import HIGHEST_SIDE_LOBE
from unfolded_sbl.supports.search import is_searchable
from unfolded_sbl.tensors import safe_norm

LEFT_OUT = 1e-3  # of the energy of x, beyond the entries that count
MARGIN = 2  # times their number are listed
MOST_LISTED = 200  # the search then takes about as long as conjugate gradients did


def sharpened(tile: Batch, result: Result, wanted: Tensor) -> Result:
    """`result`, with each `wanted` answer of few entries on coupled columns solved again."""
    if (
        not is_searchable(tile.structure, tile.y.shape[1])
        or matrix_count(tile.operator) is not None
    ):
        return result
    M, N = tile.operator.shape
    for row in (wanted & result.x.flatten(1).any(1)).nonzero():
        x = result.x[row]
        sizes = power(x * (1 / safe_norm(x, (1, 2))))[0, 0]
        largest, order = sizes.topk(min(MOST_LISTED, N))
        held = largest.cumsum(0) / sizes.sum()
        count = MARGIN * int((held < 1 - LEFT_OUT).sum() + 8)
        affordable = count <= min(MOST_LISTED, M // 2, N // 2) and is_small((M, count))
        if not affordable or not is_coupled(tile, order[:1]):
            continue
        listed, part = order[:count], tile.select(row)
        again = exact.shortlisted(
            part._replace(operator=_columns(part, listed), directions=None), N
        )
        if _leaves_no_column(part, torch.zeros_like(x).index_copy(-1, listed, again.x)):
            # Any doubt remains, since the list may lack a column.
            fields = again.everything() | {"status": result.status[row]}
            for name in PER_ENTRY:  # the others keep their variance, which covers a faint tail
                others = getattr(result, name)[row] * (name not in ("x", "probability"))
                fields[name] = others.index_copy(-1, listed, fields[name])
            result = overwritten(result, row, Result.of(**fields))
    return result


def is_coupled(tile: Batch, column: Tensor) -> bool:
    """Whether another column overlaps with that one by over half."""
    image = tile.operator(_spikes(tile, column))[0]
    overlap = tile.operator.adjoint(image * (1 / safe_norm(image, 0))).abs()
    return bool(overlap.index_fill(0, column, 0).max() > HIGHEST_SIDE_LOBE * overlap[column])


def _leaves_no_column(tile: Batch, x: Tensor) -> bool:
    """Whether no column matches the residual better than noise would, of N that are tried."""
    residual = tile.y - tile.operator(x)
    size = safe_norm(residual, (1, 2))
    if size <= ROUNDING * torch.finfo(x.dtype).eps * safe_norm(tile.y, (1, 2)):
        return True
    match = power(tile.operator.adjoint(residual * (1 / size)))
    return bool(match.max() <= 2 * (math.log(x.shape[-1]) + 4) * match.mean())


def _columns(tile: Batch, listed: Tensor) -> Operator:
    blocks = listed.split(max(BLOCK_ENTRIES // max(tile.operator.shape), 1))
    return Dense(torch.cat([tile.operator(_spikes(tile, block)) for block in blocks]).T)


def _spikes(tile: Batch, columns: Tensor) -> Tensor:
    zeros = tile.y.real.new_zeros(len(columns), tile.operator.shape[1])
    return zeros.scatter_(1, columns[:, None], 1)
