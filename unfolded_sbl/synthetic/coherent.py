"""Matrices whose neighbouring columns are nearly parallel, as most instruments give.

Like the other families, each takes normal draws, its shape, and one parameter.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

Normal = Callable[[tuple[int, ...]], Tensor]  # standard normal draws, real or complex


def blur(normal: Normal, M: int, N: int, width: float) -> Tensor:
    """A Gaussian or a heavier-tailed line shape, `width` entries of x wide."""
    return _phased(normal, _line_shape(normal, _lags(M, N).square() / width**2))


def blur_2d(normal: Normal, M: int, N: int, width: float) -> Tensor:
    """The same on an image that is about square."""
    offsets = (_pixels(M)[:, None] - _pixels(N)) * math.sqrt(N)
    return _phased(normal, _line_shape(normal, offsets.square().sum(-1) / width**2))


def wavelet(normal: Normal, M: int, N: int, width: float) -> Tensor:
    """A seismic or ultrasound pulse: a carrier of random phase under a Gaussian."""
    t = _lags(M, N) / width
    carrier = _uniform(normal, 0.8, 3) * t + _uniform(normal, 0, 2 * math.pi)
    return _phased(normal, (-t.square() / 3).exp() * carrier.cos())


def array(normal: Normal, M: int, N: int, _: float) -> Tensor:
    """An even line of M sensors, or M tones, with N/M times as many angles, or delays."""
    return steering(normal, torch.arange(M, dtype=torch.float64), N)


def thinned_array(normal: Normal, M: int, N: int, oversampling: float) -> Tensor:
    """M sensors or pilots at random, over an aperture that resolves `oversampling` columns."""
    return steering(normal, _uniform(normal, 0, N / oversampling, M).sort().values, N)


def steering(normal: Normal, positions: Tensor, N: int) -> Tensor:
    """Phases count from the middle, so columns vary smoothly. Real ones are cosines and sines."""
    positions = positions - (positions.max() + positions.min()) / 2
    A = torch.exp(2j * math.pi * positions.outer(torch.arange(N) / N - 0.5))
    return A if normal(()).is_complex() else A.real + A.imag


def dipoles(normal: Normal, M: int, N: int, depth: float) -> Tensor:
    """The radial magnetic field over half a sphere, of current dipoles down to `depth` radii."""

    def on_dome(count: int) -> Tensor:
        points = _uniform(normal, -1, 1, count, 3).erfinv()
        points[:, 2] = points[:, 2].abs()
        return points / points.norm(dim=1, keepdim=True)

    sensors = _uniform(normal, 1.15, 1.4) * on_dome(M)
    sources = on_dome(N) * _uniform(normal, 1 - depth, 1, N, 1)
    moments = torch.linalg.cross(sources, _uniform(normal, -1, 1, N, 3))
    return _phased(normal, sensors @ moments.T / torch.cdist(sensors, sources) ** 3)


def spectra(normal: Normal, M: int, N: int, baseline: float) -> Tensor:
    """A library of positive spectra: a few Gaussian bands each, on a common baseline."""
    offsets = torch.linspace(0, 1, M)[:, None, None] - _uniform(normal, 0, 1, N, 4)
    bands = (-(offsets / _uniform(normal, 0.02, 0.25, N, 4)).square()).exp()
    return _phased(normal, baseline + (bands * _uniform(normal, 0.1, 1, N, 4)).sum(-1))


def _uniform(normal: Normal, low: float, high: float, *shape: int) -> Tensor:
    draws = normal(shape)
    return low + (high - low) * torch.special.ndtr(draws.real * (1 + draws.is_complex()) ** 0.5)


def _phased(normal: Normal, A: Tensor) -> Tensor:
    """A complex problem gets a phase for each sensor."""
    phases = normal((len(A), 1)).sgn()
    return A * phases if phases.is_complex() else A


def _lags(M: int, N: int) -> Tensor:
    """From each entry of x to each of M even samples of the same line, in entries."""
    return (torch.arange(M, dtype=torch.float64)[:, None] + 0.5) * N / M - torch.arange(N) - 0.5


def _pixels(count: int) -> Tensor:
    """Points `(count, 2)` that fill the unit square row by row."""
    side, index = math.ceil(math.sqrt(count)), torch.arange(count, dtype=torch.float64)
    return torch.stack([(index // side + 0.5) / -(-count // side), (index % side + 0.5) / side], 1)


def _line_shape(normal: Normal, squared: Tensor) -> Tensor:
    """Moffat's profile, which runs from a Lorentzian to a Gaussian."""
    tail = _uniform(normal, 0, 1) ** -3
    return (-tail * (squared / (2 * tail)).log1p()).exp()
