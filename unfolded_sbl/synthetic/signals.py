"""Sparse signals, and their noisy measurements."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_sbl.tensors import abs2, dtype_of

Split = Literal["train", "validation", "test"]


def random_stream(seed: int, split: Split, *position: int) -> np.random.Generator:
    """A generator of its own for each seed, split and position, such as a step and a rank.

    The splits "train", "validation" and "test" never overlap.

    Examples:
        >>> from unfolded_sbl.synthetic import random_stream
        >>> random_stream(0, "train").random() == random_stream(0, "test").random()
        False
    """
    key = (("train", "validation", "test").index(split), *position)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def gaussian(rng: np.random.Generator, shape: tuple[int, ...], is_complex: bool = False) -> Tensor:
    """Normal draws of unit power."""
    if is_complex:
        return torch.complex(gaussian(rng, shape), gaussian(rng, shape)) / math.sqrt(2)
    return torch.from_numpy(rng.standard_normal(shape))


def _heavy_tailed(rng: np.random.Generator, normal: Tensor, support: Tensor) -> Tensor:
    """Student's t with 1.5 to 5 degrees of freedom."""
    freedom = rng.uniform(1.5, 5, (len(normal), 1, 1))
    return (
        normal * support * torch.from_numpy(freedom / rng.chisquare(freedom, support.shape)).sqrt()
    )


def _roughly_sparse(rng: np.random.Generator, normal: Tensor, support: Tensor) -> Tensor:
    """Outside the support, either a floor 15 to 45 dB down or sizes that decay by a power law."""
    B, _, N = support.shape
    order = (torch.from_numpy(rng.random(support.shape)) - support.double()).argsort().argsort()
    knee = support.sum(-1, keepdim=True) * torch.from_numpy(rng.uniform(0.02, 0.6, (B, 1, 1)))
    decay = (1 + order / knee) ** -torch.from_numpy(rng.uniform(0.9, 2.5, (B, 1, 1)))
    floor = 10 ** -torch.from_numpy(rng.uniform(15, 45, (B, 1, 1)) / 20)
    kind = torch.from_numpy(rng.integers(3, size=(B, 1, 1)))
    shaped = normal * decay.where(kind > 0, floor.where(~support, 1))
    return shaped.where(kind < 2, normal.sgn() * decay)


def _off_grid(rng: np.random.Generator, normal: Tensor, support: Tensor) -> Tensor:
    """Each source lies between two entries, and is the six entries that interpolate its column.

    That holds where columns vary smoothly along x, as on an oversampled grid.
    """
    N, nodes = support.shape[-1], range(-2, 4)
    place = torch.from_numpy(rng.random(support.shape))
    x = torch.zeros_like(normal)
    for node in nodes:
        weight = math.prod((place - other) / (node - other) for other in nodes if other != node)
        x = x.index_add(-1, (torch.arange(N) + node).clamp(0, N - 1), normal * support * weight)
    return x


def _multipath(rng: np.random.Generator, normal: Tensor, support: Tensor) -> Tensor:
    """A radio channel: off-grid paths that crowd behind the first one, and fade with delay."""
    B, _, N = support.shape
    spread = N * np.exp(rng.uniform(math.log(0.01), math.log(0.25), (B, 1, 1)))
    delay = (np.arange(N) - np.floor(rng.uniform(0.02, 0.6, (B, 1, 1)) * N)) / spread
    order = np.where(delay < 0, np.inf, rng.exponential(size=(B, 1, N)) * np.exp(delay.clip(0)))
    paths = torch.from_numpy(order.argsort().argsort()) < support.sum(-1, keepdim=True)
    fading = torch.from_numpy(np.exp(-delay.clip(0) * rng.uniform(0.2, 1.5, (B, 1, 1))))
    return _off_grid(rng, normal * fading, paths)


# Each shapes normal draws (B, L, N), given the support (B, 1, N).
SIGNALS: dict[str, Callable[[np.random.Generator, Tensor, Tensor], Tensor]] = {
    "gaussian": lambda rng, normal, support: normal * support,
    "constant_modulus": lambda rng, normal, support: normal.sgn() * support,
    "heavy_tailed": _heavy_tailed,
    "roughly_sparse": _roughly_sparse,
    "off_grid": _off_grid,
    "multipath": _multipath,
}
# Their x is one of many that mean the same, so they are scored on the signal that it predicts.
BETWEEN_ENTRIES = ("off_grid", "multipath")


def make_signals(
    rng: np.random.Generator,
    shape: tuple[int, ...],
    density: float | np.ndarray,
    kind: str = "gaussian",
    is_complex: bool = False,
) -> Tensor:
    """Signals `(B, N)`, or `(B, L, N)` with one support for each L. None is all zero.

    An entry is in the support with probability `density`, one number or one per support.
    `kind` is "gaussian", "constant_modulus", "heavy_tailed", "roughly_sparse", "off_grid" or
    "multipath".

    Examples:
        >>> from unfolded_sbl.synthetic import make_signals, random_stream
        >>> make_signals(random_stream(0, "test"), (8, 100), density=0.1).shape
        torch.Size([8, 100])
    """
    if kind not in SIGNALS:
        raise ValueError(f"unknown kind of signal {kind!r}; choose from {', '.join(SIGNALS)}")
    if not np.all((np.asarray(density) > 0) & (np.asarray(density) <= 1)):
        raise ValueError(f"density must be above 0 and at most 1, but is {density}")
    B, L, N = shape[0], math.prod(shape[1:-1]), shape[-1]
    draws = rng.random((B, 1, N))
    support = draws <= np.maximum(np.reshape(density, (-1, 1, 1)), draws.min(-1, keepdims=True))
    normal = gaussian(rng, (B, L, N), is_complex)
    return SIGNALS[kind](rng, normal, torch.from_numpy(support)).reshape(shape)


class Samples(NamedTuple):
    """A problem with its answer.

    Examples:
        >>> from unfolded_sbl.synthetic import measure, random_stream
        >>> samples = measure(random_stream(0, "test"), torch.ones(3, 4), torch.ones(8, 4), snr=20)
        >>> samples.y.shape
        torch.Size([8, 3])
    """

    A: Tensor  # (M, N)
    x: Tensor  # (B, N) or (B, L, N)
    y: Tensor  # (B, M) or (B, L, M)
    noise_variance: Tensor  # (B,) or (B, L)

    def single(self) -> "Samples":
        """The same in single precision."""
        return Samples(*(part.to(dtype_of(torch.float32, part.is_complex())) for part in self))


def measure(rng: np.random.Generator, A: Tensor, x: Tensor, snr: float | np.ndarray) -> Samples:
    """`y = Ax + w`, with E‖w‖² set to `snr` dB below ‖Ax‖² for each of the B signals or groups.

    Examples:
        >>> from unfolded_sbl.synthetic import measure, random_stream
        >>> samples = measure(random_stream(0, "test"), torch.eye(4), torch.ones(1, 4), snr=20)
        >>> round(samples.noise_variance.item(), 4)
        0.01
    """
    dtype = torch.promote_types(A.dtype, x.dtype)
    clean = x.to(dtype) @ A.to(dtype).T
    noise_variance = abs2(clean).flatten(1).mean(1) * 10 ** -(torch.as_tensor(snr).double() / 10)
    noise_variance = noise_variance.reshape(-1, *[1] * (x.ndim - 2)).expand(x.shape[:-1])
    noise = noise_variance.sqrt()[..., None] * gaussian(rng, clean.shape, dtype.is_complex)
    return Samples(A, x, (clean + noise).to(dtype), noise_variance.to(dtype.to_real()).contiguous())
