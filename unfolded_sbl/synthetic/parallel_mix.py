"""The mix that the matrix-free layer with many twins learns from: nearly parallel columns."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded_sbl.gate.structure import Structure
from unfolded_sbl.operators import Convolution, Dense, Function, Operator, PartialFourier
from unfolded_sbl.synthetic.coherent_mix import FAMILY_RANGES, draw_coherent_mix
from unfolded_sbl.synthetic.imaging import SIGNAL_SHARES, Measured, Rng, Shape, radial_frequency
from unfolded_sbl.synthetic.mix import log_uniform
from unfolded_sbl.synthetic.scenes import dead_leaves, smooth_field
from unfolded_sbl.synthetic.signals import gaussian, make_signals
from unfolded_sbl.tensors import abs2, dtype_of

FAMILIES = FAMILY_RANGES | {"ill_conditioned": (0.18, (48, 128), (1.3, 4), (50, 20_000))}
CLEAN_SHARE = 0.45  # of the samples, at an SNR over 50 dB


def draw_parallel(rng: Rng) -> Measured:
    """A few samples on a small matrix, or one on an operator that stands for a large one."""
    return _on_a_matrix(rng) if rng.random() < 0.6 else _on_an_operator(rng)


def _on_a_matrix(rng: Rng) -> Measured:
    samples, structure, predicts = draw_coherent_mix(rng, 8, SIGNAL_SHARES, FAMILIES, CLEAN_SHARE)
    A, x, y, noise = samples.single()
    kept = rng.permutation(len(x))[: max(2400 // x[0].numel(), 1)]
    view = torch.clone if predicts is None else Dense(predicts.to(x.dtype))
    return Measured(Dense(A), x[kept], y[kept], noise[kept, :1, None], structure, view)


def _on_an_operator(rng: Rng) -> Measured:
    shape = (1024,) if rng.random() < 0.6 else (40, 40)
    operator, resolved = _band_limited(rng, shape)
    is_complex, structure = operator.dtype.is_complex, Structure()
    x = _signal(rng, shape, resolved, is_complex).to(dtype_of(torch.float32, is_complex))
    if not is_complex and rng.random() < 0.15:
        x, structure = x.abs(), Structure(positive=rng.random() < 0.7)
    if rng.random() < 0.3:
        operator = _disguised(rng, operator)
    clean = operator(x)
    snr = rng.uniform(50, 90) if rng.random() < CLEAN_SHARE else rng.uniform(10, 50)
    variance = float(abs2(clean).mean()) * 10 ** (-snr / 10)
    noise = variance**0.5 * gaussian(rng, clean.shape, is_complex).to(clean.dtype)
    return Measured(operator, x, clean + noise, variance, structure, torch.clone)


def _band_limited(rng: Rng, shape: Shape) -> tuple[Operator, float]:
    """An oversampled array, a blur or a pulse, and the share of the frequencies that it passes."""
    width = log_uniform(rng, 1.2, 10) if len(shape) == 1 else log_uniform(rng, 1.1, 3)
    f, way = 2 * np.pi * width * radial_frequency(shape), rng.random()
    if way < 0.25:
        mask = (f < 2.2) & (rng.random(shape) < rng.uniform(0.4, 1.6)) | (f == 0)
        return PartialFourier(shape, np.roll(mask, rng.integers(2) * len(f) // 4, 0)), mask.mean()
    response = [
        np.exp(-(f**2) / 2),
        (1 + f**2 / 4) ** -rng.uniform(1, 4),
        f**2 * np.exp(-(f**2) / 2),
        (1 - f / 3).clip(0) ** rng.uniform(0.01, 1.5),
    ][rng.choice(4, p=[0.4, 0.2, 0.2, 0.2])]
    kernel = np.fft.ifftn(response).real.astype(np.float32)
    return Convolution(kernel), np.mean(response > 0.03 * response.max())


def _signal(rng: Rng, shape: Shape, resolved: float, is_complex: bool) -> Tensor:
    """`(1, L, N)`: mostly lone entries; else clusters, or a scene that is not sparse at all."""
    way, N = rng.random(), math.prod(shape)
    if way < 0.28:
        return dead_leaves(rng, 1, shape).reshape(1, 1, N)
    if way < 0.38:
        field = smooth_field(rng, 1, shape).reshape(1, 1, N)
        peaks = (field - rng.uniform(0.4, 0.7) * field.max()).relu()
        sizes = (2 * field).exp() if rng.random() < 0.4 else peaks
        return sizes * gaussian(rng, (N,), is_complex) if rng.random() < 0.5 else sizes
    L = round(log_uniform(rng, 1.6, 6)) if rng.random() < 0.12 else 1
    kind = rng.choice(list(SIGNAL_SHARES), p=[0.55, 0.1, 0.1, 0.25])
    return make_signals(rng, (1, L, N), resolved * log_uniform(rng, 0.02, 0.25), kind, is_complex)


def _disguised(rng: Rng, A: Operator) -> Operator:
    """Known by its products alone; perhaps with columns in no order or of any size, or gaps."""
    M, N = A.shape
    order = torch.from_numpy(rng.permutation(N) if rng.random() < 0.4 else np.arange(N))
    gains = (max(rng.uniform(-1, 1), 0) * gaussian(rng, (N,))).exp().float()
    kept = torch.from_numpy(rng.random(M) < rng.uniform(0.5, 2))
    return Function(
        lambda x: A((gains * x)[:, order]) * kept,
        lambda y: gains * A.adjoint(y * kept)[:, order.argsort()],
        A.shape,
    )
