"""The wide mix of problems that the pretrained networks learn from."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded_sbl.synthetic.matrices import make_matrix
from unfolded_sbl.synthetic.signals import Samples, make_signals, measure

FAMILY_SHARES = {
    "iid": 0.17,
    "ill_conditioned": 0.24,
    "correlated": 0.22,
    "nonzero_mean": 0.11,
    "low_rank": 0.1,
    "signs": 0.04,
    "partial_dct": 0.12,
}
SIGNAL_SHARES = {
    "gaussian": 0.5,
    "constant_modulus": 0.14,
    "heavy_tailed": 0.14,
    "roughly_sparse": 0.22,
}


def draw_mix(rng: np.random.Generator, entries: int = 12_000) -> Samples:
    """One matrix, and signals `(B, L, N)` of about `entries` entries in all, to solve jointly.

    Kind of signal, sparsity and SNR differ from signal to signal.

    Examples:
        >>> from unfolded_sbl.synthetic import draw_mix, random_stream
        >>> A, x, y, _ = draw_mix(random_stream(0, "test"))
        >>> A.shape == (y.shape[-1], x.shape[-1])
        True
    """
    is_complex = rng.random() < 0.3
    A, rank, buried = _draw_matrix(rng, is_complex)
    N = A.shape[1]
    L = round(log_uniform(rng, 1.6, 24)) if rng.random() < 0.14 else 1
    B = max(4, entries // (L * N))

    edge = recovery_edge(min(rank / N, 1), L)
    very_sparse = np.exp(rng.uniform(math.log(0.02), math.log(0.3), B))
    density = edge * np.where(rng.random(B) < 0.25, very_sparse, rng.uniform(0.1, 0.85, B))
    counts = rng.multinomial(B, list(SIGNAL_SHARES.values()))
    x = torch.cat(
        [
            make_signals(rng, (len(part), L, N), part, kind, is_complex)
            for kind, part in zip(SIGNAL_SHARES, np.split(density, counts.cumsum()[:-1]))
        ]
    )
    snr = np.where(rng.random(B) < 0.07, math.inf, rng.uniform(5, 65, B))
    samples = measure(rng, A, x, snr + buried * (rng.random(B) < 0.8))
    return _repeat_rows(rng, samples) if rng.random() < 0.06 else samples


def _repeat_rows(rng: np.random.Generator, samples: Samples) -> Samples:
    """Copy some channels, noise and all. Re-referenced or interpolated recordings are like this."""
    M = len(samples.A)
    rows = np.concatenate([np.arange(M), rng.choice(M, round(log_uniform(rng, 0.6, M / 8)))])
    return samples._replace(A=samples.A[rows], y=samples.y[..., rows])


def _draw_matrix(rng: np.random.Generator, is_complex: bool) -> tuple[Tensor, int, float]:
    """A matrix, its rank, and by how many dB its mean buries the part that tells entries apart."""
    family = rng.choice(list(FAMILY_SHARES), p=list(FAMILY_SHARES.values()))
    N = round(log_uniform(rng, 128, 720))
    M = round(N * (rng.uniform(0.2, 0.9) if rng.random() < 0.85 else rng.uniform(0.9, 1.5)))
    rank, parameter, buried = min(M, N), None, 0.0
    if family == "ill_conditioned":
        parameter = log_uniform(rng, 2, 3e5)
    elif family == "correlated":
        parameter = 0.95 * math.sqrt(rng.random())
    elif family == "nonzero_mean":
        parameter = log_uniform(rng, 0.02, 25)
        buried = 10 * math.log10(1 + N * parameter**2)
    elif family == "low_rank":
        rank = max(round(rank * rng.uniform(0.3, 0.98)), N // 6)
        parameter = rank / N
    return make_matrix(rng, family, (M, N), parameter, is_complex), rank, buried


def recovery_edge(share: float, L: int) -> float:
    """Roughly the density up to which message passing recovers L joint, noiseless signals from
    `share`·N measurements."""
    return min(share, 1) * min(1 - (0.72 - 0.45 * share) / math.sqrt(L), 0.8)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))
