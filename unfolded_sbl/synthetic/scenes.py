"""Signals and images that look natural, and fields of variances that vary smoothly."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded_sbl.synthetic.signals import gaussian

LEAVES = 24
CANVAS = 2  # fields are cut from one this many times as long, so that they do not wrap around


def dead_leaves(rng: np.random.Generator, count: int, grid: tuple[int, ...]) -> Tensor:
    """Shaded, textured ellipses of all sizes that hide one another, `(count, *grid)`.

    In one dimension that is a piecewise smooth signal, with steps, ramps and pulses.
    """
    ndim, side = len(grid), max(grid)
    points = torch.from_numpy(np.indices(grid).reshape(ndim, -1)).float()

    def between(low: float, high: float, *shape: int) -> Tensor:
        return _log_uniform(rng, low, high, count, *shape)

    def normal(*shape: int) -> Tensor:
        return gaussian(rng, (count, *shape)).float()

    def turn() -> Tensor:
        return torch.linalg.qr(normal(ndim, ndim)).Q

    texture = power_law_field(rng, count, grid, 1, 4).flatten(1)
    blur = between(0.25, 1.2 if ndim > 1 else 8, 1)
    roughness, shading = between(0.003, 0.6, 1), between(0.05, 1.5, 1)
    leaves, largest = between(1, LEAVES * 1.5, 1), between(0.1, 2, 1, 1) * side
    # Made things are parallel, and often upright.
    shared = turn().where(between(1, 10, 1, 1) > 2, torch.eye(ndim) + 0.05 * normal(ndim, ndim))
    parallel = between(1, 10, 1, 1) > 3
    image = texture * roughness
    for leaf in range(LEAVES):
        radii = largest * between(0.02, 1, ndim, 1) + 0.5
        radii[:, :1] *= between(1, 20 if ndim > 1 else 1, 1, 1)
        centre = torch.from_numpy(rng.uniform(0, grid, (count, ndim))).float()[..., None]
        centre = centre + radii.amin(1, keepdim=True) * normal(ndim, 1) / 2
        offset = shared.where(parallel, turn()) @ (points - centre)
        distance = (offset / radii).square().sum(1).sqrt()
        # To the outline, in samples, from the slope of that distance.
        depth = (1 - distance) * distance / ((offset / radii**2).square().sum(1).sqrt() + 1e-9)
        cover = (depth / blur * 1.7).sigmoid() * (leaf < leaves)
        shade = (normal(ndim, 1) * (offset / radii).clamp(-2, 2)).sum(1)
        own = texture.roll(int(rng.integers(side)), -1) if ndim > 1 else texture
        colour = normal(1) + shading * shade / 3 + roughness * between(0.2, 3, 1) * own
        image = image.lerp(colour, cover)
    grain = between(1e-3, 0.08, 1) * normal(points.shape[1])
    brightness = between(0.3, 12, 1) * (between(1, 10, 1) > 1.6)
    return (image + grain + brightness).double().unflatten(1, grid)


def power_law_field(
    rng: np.random.Generator, count: int, grid: tuple[int, ...], low: float, high: float
) -> Tensor:
    """Unit power that falls as 1/f to a power from `low` to `high`, faster in some directions."""
    frequencies, ndim = _frequencies(grid), len(grid)
    stretch = gaussian(rng, (count, ndim, ndim)).float() * 0.3 + torch.eye(ndim)
    knee = _log_uniform(rng, 0.5 / max(grid), 0.1, count, 1)
    exponent = torch.from_numpy(rng.uniform(low, high, (count, 1))).float()
    return _field(rng, grid, ((stretch @ frequencies).square().sum(1) + knee**2) ** (-exponent / 4))


def smooth_field(rng: np.random.Generator, count: int, grid: tuple[int, ...]) -> Tensor:
    """Unit power, smooth over a length of its own on each axis; on some, not at all."""
    longest = (math.prod(grid) / 30) ** (1 / len(grid))
    lengths = _log_uniform(rng, 0.7 / len(grid), max(longest, 1), count, len(grid), 1)
    return _field(
        rng, grid, (-(2 * math.pi * lengths * _frequencies(grid)).square().sum(1) / 2).exp()
    )


def _field(rng: np.random.Generator, grid: tuple[int, ...], gains: Tensor) -> Tensor:
    canvas, axes = [CANVAS * side for side in grid], tuple(range(1, len(grid) + 1))
    spectrum = gaussian(rng, tuple(gains.shape), True).to(torch.complex64) * gains
    field = torch.fft.ifftn(spectrum.unflatten(1, canvas), dim=axes).real
    field = field[(slice(None), *map(slice, grid))]
    field = field - field.mean(axes, keepdim=True)
    return field / field.std(axes, keepdim=True)


def _frequencies(grid: tuple[int, ...]) -> Tensor:
    axes = [torch.fft.fftfreq(CANVAS * side) for side in grid]
    return torch.stack(torch.meshgrid(*axes, indexing="ij")).flatten(1)


def _log_uniform(rng: np.random.Generator, low: float, high: float, *shape: int) -> Tensor:
    return torch.from_numpy(rng.uniform(math.log(low), math.log(high), shape)).exp().float()
