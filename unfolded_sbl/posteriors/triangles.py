"""Cholesky factors of a batch, and what is done with them.

Copies cost as much as the arithmetic here, so work is done in place where nothing follows it.
"""

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from unfolded_sbl.iteration.elementwise import elementwise, inner, summed
from unfolded_sbl.tensors import is_plain

BLOCK = 48  # rows of a covariance that one product forms
REPAYS_AN_INVERSE = 16  # rows to divide, for each of a triangle's: a product is faster than a solve


def factor_of(X: Tensor, noise: Tensor) -> Tensor:
    """The lower Cholesky factor of XᴴX + σ²I. Transposes suit LAPACK's order, and save copies."""
    B, _, K = X.shape
    if not (is_plain(X) and is_plain(noise)):
        C = X.mH @ X + noise * torch.eye(K, dtype=X.dtype, device=X.device)
        return cholesky_ex(C.mT, upper=True).L.mT
    if K > BLOCK:  # only the lower half is read, though gradients need both
        C = X.new_empty(B, K, K)
        for start in range(0, K, BLOCK):
            stop = start + BLOCK
            C[:, start:stop, :stop] = X[..., start:stop].mH @ X[..., :stop]
    else:
        C = X.mH @ X
    C.diagonal(0, 1, 2).add_(noise[:, 0])
    return cholesky_ex(C.mT, upper=True, out=(C.mT, C.new_empty(B, dtype=torch.int32))).L.mT


def inverse_of(factor: Tensor, upper: bool = False, left: bool = True) -> Tensor:
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return solve_triangular(factor, identity, upper=upper, left=left)


def divided(rows: Tensor, triangle: Tensor, upper: bool) -> Tensor:
    """`rows @ triangle⁻¹`. It may overwrite `rows`."""
    if rows.shape[-2] >= REPAYS_AN_INVERSE * rows.shape[-1]:
        return rows @ inverse_of(triangle, upper, left=False)
    out = rows if is_plain(rows) and is_plain(triangle) else None
    return solve_triangular(triangle, rows, upper=upper, left=False, out=out)


def energies_off_diagonal(first: Tensor, second: Tensor) -> tuple[Tensor, ...]:
    """Of each row of two square matrices, as `(B, n, 1)`."""
    diagonal = torch.eye(first.shape[-1], dtype=first.real.dtype, device=first.device)
    return _weighted_energies(first, second, 1 - diagonal)


@elementwise
def _weighted_energies(first: Tensor, second: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    return summed(inner(first, first) * weights), summed(inner(second, second) * weights)
