"""I.i.d. matrices, the paper's four hard families, two from compressed sensing, and the table."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import scipy.fft
import torch
from scipy.linalg import eigh_tridiagonal
from torch import Tensor

from unfolded_sbl.synthetic import coherent
from unfolded_sbl.synthetic.coherent import Normal
from unfolded_sbl.synthetic.signals import gaussian


def _iid(normal: Normal, M: int, N: int, _: float) -> Tensor:
    return normal((M, N)) / math.sqrt(N)


def _ill_conditioned(normal: Normal, M: int, N: int, kappa: float) -> Tensor:
    K = min(M, N)
    U, V = (torch.linalg.qr(normal((length, K))).Q for length in (M, N))
    singular_values = kappa ** -torch.linspace(0, 1, K, dtype=torch.float64)
    return (U * singular_values * math.sqrt(M) / singular_values.norm()) @ V.mH


@lru_cache(maxsize=2)
def _correlation_root(size: int, c: float) -> Tensor:
    """Of the matrix c^|i − j|, whose inverse is tridiagonal, and so far quicker to factorise."""
    diagonal = np.full(size, 1 + c * c)
    diagonal[[0, -1]] = 1
    # This driver starts no BLAS threads, which would go on spinning beside torch's.
    inverses, vectors = eigh_tridiagonal(diagonal, np.full(size - 1, -c), lapack_driver="stemr")
    others = (1 - c * c) / inverses[1:]
    values = np.append(size - others.sum(), others)  # by the trace, which also holds at c = 1
    half = torch.from_numpy(vectors * values**0.25)
    return half @ half.T


def _correlated(normal: Normal, M: int, N: int, c: float) -> Tensor:
    G = _iid(normal, M, N, 0)
    return _correlation_root(M, c).to(G.dtype) @ G @ _correlation_root(N, c).to(G.dtype)


def _nonzero_mean(normal: Normal, M: int, N: int, mu: float) -> Tensor:
    return mu + _iid(normal, M, N, 0)


def _low_rank(normal: Normal, M: int, N: int, ratio: float) -> Tensor:
    rank = max(1, round(ratio * N))
    return normal((M, rank)) @ normal((rank, N))


def _signs(normal: Normal, M: int, N: int, _: float) -> Tensor:
    G = normal((M, N))
    if G.is_complex():
        return torch.complex(G.real.sign(), G.imag.sign()) / math.sqrt(2 * N)
    return G.sign() / math.sqrt(N)


def _partial_dct(normal: Normal, M: int, N: int, _: float) -> Tensor:
    """Random rows of the DCT or, when tall, random columns. Complex rows get random phases."""
    size, draws = max(M, N), normal((max(M, N),))
    kept = draws.real.argsort()[: min(M, N)]
    dct = torch.from_numpy(scipy.fft.dct(np.eye(size), norm="ortho", axis=0))
    A = dct[kept] if M <= N else dct[:, kept]
    return A * normal((M, 1)).sgn()


class Family(NamedTuple):
    build: Callable[[Normal, int, int, float], Tensor]
    symbol: str = ""  # of its parameter, if it has one
    default: float = 0
    lowest: float = -math.inf
    highest: float = math.inf


FAMILIES = {
    "iid": Family(_iid),
    "ill_conditioned": Family(_ill_conditioned, "κ", 100, lowest=1),
    "correlated": Family(_correlated, "c", 0.5, lowest=0, highest=1),
    "nonzero_mean": Family(_nonzero_mean, "μ", 0.1),
    "low_rank": Family(_low_rank, "R/N", 0.4, lowest=0, highest=1),
    "signs": Family(_signs),
    "partial_dct": Family(_partial_dct),
    "blur": Family(coherent.blur, "width", 2, lowest=0.1),
    "blur_2d": Family(coherent.blur_2d, "width", 1, lowest=0.1),
    "wavelet": Family(coherent.wavelet, "width", 3, lowest=0.1),
    "array": Family(coherent.array),
    "thinned_array": Family(coherent.thinned_array, "oversampling", 4, lowest=0.1),
    "dipoles": Family(coherent.dipoles, "depth", 0.5, lowest=0, highest=0.95),
    "spectra": Family(coherent.spectra, "baseline", 0.3, lowest=0),
}


def make_matrix(
    rng: np.random.Generator,
    family: str,
    shape: tuple[int, int],
    parameter: float | None = None,
    is_complex: bool = False,
) -> Tensor:
    """A matrix in double precision. `parameter` is the family's own, such as κ or c.

    The paper's families are "iid", "ill_conditioned" (κ), "correlated" (c), "nonzero_mean" (μ) and
    "low_rank" (R/N). "signs" and "partial_dct" suit message passing too. Columns are nearly
    parallel in "blur", "blur_2d" and "wavelet" (width), "array", "thinned_array" (oversampling),
    "dipoles" (depth) and "spectra" (baseline).

    Examples:
        >>> from unfolded_sbl.synthetic import make_matrix, random_stream
        >>> A = make_matrix(random_stream(0, "test"), "ill_conditioned", (20, 40), parameter=100)
        >>> round(torch.linalg.cond(A).item())
        100
    """
    if family not in FAMILIES:
        raise ValueError(f"unknown matrix family {family!r}; choose from {', '.join(FAMILIES)}")
    if min(shape) < 1:
        raise ValueError(f"a matrix needs at least one row and one column, not shape {shape}")
    build, symbol, default, lowest, highest = FAMILIES[family]
    parameter = default if parameter is None else parameter
    if not (math.isfinite(parameter) and lowest <= parameter <= highest):
        raise ValueError(f"{family} needs {lowest} ≤ {symbol} ≤ {highest}, but got {parameter}")
    return build(partial(gaussian, rng, is_complex=is_complex), *shape, parameter)
