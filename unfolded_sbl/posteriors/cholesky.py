"""The exact posterior step, by a Cholesky factor for each sample. It suits any matrix.

With prior variances g and C = σ²I + A·diag(g)·Aᴴ, the data determine entry n to the share
d = g·aᴴC⁻¹a, from 0 to 1. Its mean is g·aᴴC⁻¹y, and its variance g(1 − d). That is the posterior
of a pseudo-measurement q = mean/d with a variance of its own, τq = g(1 − d)/d.
"""

from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_sbl.iteration.elementwise import row_energy
from unfolded_sbl.iteration.problem import energy
from unfolded_sbl.posteriors.system import System
from unfolded_sbl.posteriors.triangles import divided, energies_off_diagonal, factor_of, inverse_of
from unfolded_sbl.tensors import abs2, in_double, inner_products, is_concrete

# The first layers of one sample take min(M, N)²·max(M, N) operations, and a few copies of A.
MAX_WORK = 1e10
MAX_ENTRIES = 5e7
# σ² is kept above this share of Σg, so that C stays positive definite in spite of rounding.
LOADING = 4e-15
CACHED_ENTRIES = 2**19  # of the columns that each thread gathers at once


class Posterior(NamedTuple):
    """Of the n entries that still live."""

    mean: Tensor  # (B, L, n)
    d: Tensor  # (B, 1, n)
    undetermined: Tensor  # 1 − d, to full precision where d is near 1
    misfit: Tensor  # ‖y − Ax‖², (B, 1, 1)
    log_det: Tensor  # of C/σ², (B, 1, 1)


def work(shape: tuple[int, int]) -> int:
    return shape[0] * shape[1] * min(shape)


def is_affordable(shape: tuple[int, int]) -> bool:
    return shape[0] * shape[1] <= MAX_ENTRIES and work(shape) <= MAX_WORK


def require_affordable(shape: tuple[int, int]) -> None:
    if not is_affordable(shape):
        raise ValueError(
            f"at {shape[0]}×{shape[1]}, A is too large for posterior='cholesky', which takes up to "
            f"{MAX_ENTRIES:.0e} entries and min(M, N)²·max(M, N) ≤ {MAX_WORK:.0e}; "
            "use posterior='cg', or 'utamp' if the columns are far from parallel"
        )


def posterior(system: System, entries: Tensor, g: Tensor, noise: Tensor) -> Posterior:
    """The posterior under the prior variances `g (B, 1, n)` of `entries`; all others are zero.

    A sample's dead entries have g = 0, and come after those that live.
    """
    g, noise = loaded(system, g, noise)
    deviation = (g + (g == 0)).sqrt() * (g != 0)
    solve = _solve_in_chunks if is_concrete(g) and len(g) else _solve
    mean, d, undetermined, misfit, log_det = solve(system, entries, deviation, noise)
    fields = deviation * mean, d, undetermined, misfit + system.outside, log_det
    return Posterior(*map(in_double, fields))


def flat_posterior(system: System, g: Tensor, noise: Tensor) -> Posterior:
    """The same for one variance `g (B, 1, 1)`. The rows of Φ are orthogonal, so C is diagonal."""
    if system.atoms.requires_grad:  # and they would not stay so
        entries = torch.arange(system.atoms.shape[1], device=g.device).expand(len(g), 1, -1)
        return posterior(system, entries, g.expand(entries.shape), noise)
    atoms = system.atoms.squeeze(0)
    squares = abs2(atoms)
    inverse = 1 / (g * squares.sum(-2, keepdim=True) + noise)
    d, s = g * inverse @ squares.mT, inverse * system.r
    log_det = -(noise * inverse).log().sum(-1, keepdim=True)
    return Posterior(g * s @ atoms.mH, d, 1 - d, energy(noise * s) + system.outside, log_det)


def outsiders(system: System, entries: Tensor, g: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """aᴴC⁻¹y `(B, L, N)` and aᴴC⁻¹a `(B, 1, N)` of every column, the dead ones too."""
    g, noise = loaded(system, g, noise)
    deviation = g.sqrt().mT
    X, cross = system.scaled_columns(entries[:, 0], deviation), system.gram(entries[:, 0])
    root = inverse_of(factor_of(X.mH, noise))
    residual = system.r - inner_products(inner_products(system.r, X), root) @ root @ X
    remainder = system.energies - column_energy((root * deviation.mT) @ cross)
    return in_double(system.correlate(residual) / noise), in_double(
        remainder.clamp_(min=LOADING) / noise
    )


def column_energy(values: Tensor) -> Tensor:
    """Of each column of `(B, n, N)`, which it overwrites."""
    if not values.is_complex():
        return values.square_().sum(1, keepdim=True)
    parts = torch.view_as_real(values).square_().sum(1, keepdim=True)
    return parts[..., 0] + parts[..., 1]


def loaded(system: System, g: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """In the system's precision, and with enough noise to keep C positive definite in it."""
    real = system.r.real.dtype
    least = LOADING * torch.finfo(real).eps / torch.finfo(torch.float64).eps * g.sum(-1, True)
    return g.to(real), noise.maximum(least).to(real)


def _solve_in_chunks(
    system: System, entries: Tensor, deviation: Tensor, noise: Tensor
) -> Posterior:
    parts, order, width = [], [], deviation.shape[-1]
    for samples, n in chunks((deviation != 0).sum((1, 2)).clamp(min=1), system.r.shape[-1]):
        live = entries[samples, :, :n], deviation[samples, :, :n]
        *fields, misfit, log_det = _solve(system.select(samples), *live, noise[samples])
        padded = (pad(f, (0, width - n), value=dead) for f, dead in zip(fields, (0, 0, 1)))
        parts.append((*padded, misfit, log_det))
        order.append(samples)
    back = torch.cat(order).argsort()
    return Posterior(*(torch.cat(field)[back] for field in zip(*parts)))


def _solve(system: System, entries: Tensor, deviation: Tensor, noise: Tensor) -> Posterior:
    """In units of the prior's `deviation`, and with only the misfit that Φ spans."""
    X, r = system.scaled_columns(entries[:, 0], deviation.mT), system.r
    n, K = X.shape[-2:]
    factor = factor_of(X if n > K else X.mH, noise)  # either system gives the same
    pivots = abs2(factor.diagonal(0, 1, 2))[:, None]
    if n > K:
        whitened, white = (divided(rows, factor.mH, upper=True) for rows in (X, r.clone()))
        mean, d = inner_products(white, whitened), row_energy(whitened).mT
        undetermined, residual = 1 - d, divided(noise * white, factor, upper=False)
    else:
        root = inverse_of(factor)
        mean = inner_products(inner_products(r, X), root) @ root
        explained, shared = (each.mT for each in energies_off_diagonal(factor, root.mT))
        undetermined, residual = noise * (1 / pivots + shared), r - mean @ X
        # A small d would be lost in 1 − undetermined. These terms are all as small as it is.
        small_d = (row_energy(X).mT - explained) / pivots - noise * shared
        d = small_d.where(undetermined > 0.5, 1 - undetermined)
    log_det = (pivots.detach() / noise).log().sum(-1, keepdim=True)
    return Posterior(mean, d, undetermined, energy(residual), log_det)


def chunks(counts: Tensor, length: int) -> Iterator[tuple[Tensor, int]]:
    """Samples with like numbers of live entries, and that number, as many as fit in the cache."""
    fewest_last, order = counts.sort(descending=True)
    negated, start = (-fewest_last).tolist(), 0  # ascending, for `bisect`
    while start < len(negated) and (n := -negated[start]):
        size = max(CACHED_ENTRIES // (n * length), 1) * torch.get_num_threads()
        # Padding a sample to twice its entries costs more than another call, unless all are small.
        stop = min(start + size, max(bisect_left(negated, -n / 2), start + size // 4))
        stop = min(stop, bisect_left(negated, 0))
        yield order[start:stop], n
        start = stop
