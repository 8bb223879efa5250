"""The mix of coherent problems that the pretrained `"cholesky"` layers learn from."""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_sbl.gate.structure import Structure
from unfolded_sbl.synthetic.coherent import steering
from unfolded_sbl.synthetic.matrices import make_matrix
from unfolded_sbl.synthetic.mix import log_uniform
from unfolded_sbl.synthetic.signals import Samples, gaussian, make_signals, measure

Span = tuple[float, float]
# A family's share, and the ranges of M, of N/M and of its parameter. Small sizes train fast.
Ranges = tuple[float, Span, Span, Span | None]
FAMILY_RANGES: dict[str, Ranges] = {
    "blur": (0.09, (32, 128), (0.8, 1.6), (1, 3.5)),
    "blur_2d": (0.05, (49, 121), (0.9, 1.8), (0.6, 1.5)),
    "wavelet": (0.11, (32, 128), (0.8, 1.6), (1.5, 5)),
    "array": (0.1, (8, 56), (1.5, 7), None),
    "thinned_array": (0.25, (10, 64), (2.5, 7), (2.5, 10)),
    "dipoles": (0.24, (32, 110), (5, 24), (0.2, 0.7)),
    "spectra": (0.06, (30, 100), (1, 3), (0.02, 1)),
    "correlated": (0.04, (10, 90), (0.2, 2.5), (0.5, 0.99)),
    "nonzero_mean": (0.02, (20, 90), (0.5, 2.5), (0.3, 20)),
    "iid": (0.04, (8, 70), (0.15, 4), None),
}
SIGNAL_SHARES = {
    "gaussian": 0.64,
    "constant_modulus": 0.1,
    "heavy_tailed": 0.14,
    "roughly_sparse": 0.12,
}
# How often a family's sources lie between the entries.
OFF_GRID_SHARES = {"thinned_array": 0.75, "array": 0.2, "blur": 0.1, "wavelet": 0.1}


class CoherentSamples(NamedTuple):
    samples: Samples
    structure: Structure
    predicts: Tensor | None  # off the grid: the matrix from x to the signal that is scored


def draw_coherent_mix(
    rng: np.random.Generator,
    size: int,
    shares: dict[str, float] = SIGNAL_SHARES,
    families: Mapping[str, Ranges] = FAMILY_RANGES,
    clean_share: float = 0.06,
) -> CoherentSamples:
    """One matrix and `size` signals `(B, L, N)`; fewer on a large matrix."""
    weights = np.array([share for share, *_ in families.values()])
    family = rng.choice(list(families), p=weights / weights.sum())
    _, rows, ratio, parameters = families[family]
    is_complex = rng.random() < (0.9 if "array" in family else 0.08)
    M = round(log_uniform(rng, *rows))
    N = 3 * math.ceil(M * log_uniform(rng, *ratio) / 3)
    parameter = parameters and log_uniform(rng, *parameters)
    A = make_matrix(rng, family, (M, N), parameter, is_complex)
    B = max(4, min(size, round(size * 6e5 / (M * N * min(M, N) * (1 + 2 * is_complex)))))
    L = round(log_uniform(rng, 1.6, 40)) if rng.random() < 0.16 else 1

    # Up to about half of the dimensions that stand 30 dB above the noise; more if they share.
    spectrum = torch.linalg.svdvals(A / A.norm(dim=0)).square()
    rank = float((spectrum / (spectrum + 1e-3 * spectrum.mean())).sum())
    most = rank * (0.15 if family in ("dipoles", "spectra") else 0.3) * min(L, 4) ** 0.4
    most = max(most, 2)
    density = np.minimum(rng.uniform(0.1, 1, B) * most / N, 1)
    snr = np.where(rng.random(B) < 0.15, rng.uniform(-10, 10, B), rng.uniform(10, 50, B))
    snr = np.where(rng.random(B) < clean_share, rng.uniform(50, 110, B), snr)

    if rng.random() < OFF_GRID_SHARES.get(family, 0):
        kind, predicts = rng.choice(["off_grid", "multipath"], p=[0.3, 0.7]), A
        if family == "thinned_array":  # the whole aperture, and not just the sensors on it
            length = N / (parameter or 1)
            aperture = torch.linspace(0, length, 2 * round(length)).double()
            predicts = steering(partial(gaussian, rng, is_complex=is_complex), aperture, N)
        density = np.minimum(density * (1 if kind == "off_grid" else 2.5), 1)
        x = make_signals(rng, (B, L, N), density, kind, is_complex)
        return CoherentSamples(measure(rng, A, x, snr.clip(max=40)), Structure(), predicts)

    group = 3 if rng.random() < 0.1 else 1
    positive = not is_complex and rng.random() < (0.5 if family == "spectra" else 0.08)
    if M > N and rng.random() < 0.4:
        density = rng.uniform(0.3, 1, B)
    parts = np.split(density, rng.multinomial(B, list(shares.values())).cumsum()[:-1])
    x = torch.cat(
        [
            make_signals(rng, (len(part), L * group, N // group), part, kind, is_complex)
            for kind, part in zip(shares, parts)
        ]
    )
    x = x.unflatten(1, (L, group)).mT.flatten(2)
    structure = Structure.of(N, groups=group if group > 1 else None, positive=positive)
    return CoherentSamples(measure(rng, A, x.abs() if positive else x, snr), structure, None)
