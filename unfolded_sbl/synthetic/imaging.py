"""The mix that the matrix-free network learns from: images, spectra and large sparse systems."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from unfolded_sbl.gate.structure import Structure
from unfolded_sbl.operators import (
    DCT,
    Convolution,
    Dense,
    Function,
    Operator,
    PartialFourier,
    Sparse,
    Wavelet,
)
from unfolded_sbl.operators.parts import real_form
from unfolded_sbl.synthetic.matrices import make_matrix
from unfolded_sbl.synthetic.mix import log_uniform, recovery_edge
from unfolded_sbl.synthetic.signals import gaussian, make_signals
from unfolded_sbl.tensors import abs2, dtype_of

Rng = np.random.Generator
Shape = tuple[int, ...]
View = Callable[[Tensor], Tensor]

KIND_SHARES = {"image": 0.34, "coils": 0.1, "spectrum": 0.2, "independent": 0.36}
SIGNAL_SHARES = {
    "gaussian": 0.4,
    "constant_modulus": 0.08,
    "heavy_tailed": 0.12,
    "roughly_sparse": 0.4,
}


class Measured(NamedTuple):
    """In single precision. The L signals share one support."""

    operator: Operator
    x: Tensor  # (B, L, N)
    y: Tensor  # (B, L, M)
    noise_variance: float | Tensor
    structure: Structure
    view: View  # from x to what a user would look at


class Scene(NamedTuple):
    operator: Operator
    x: Tensor
    view: View = torch.clone
    actual: Operator | None = None  # what measures, if the operator is only a model of it
    colour: View = torch.clone  # from white noise to the actual one


def draw_imaging(rng: Rng, kind: str | None = None) -> Measured:
    """One operator and its signals, of a few thousand entries."""
    kind = kind or rng.choice(list(KIND_SHARES), p=list(KIND_SHARES.values()))
    makers = {"image": _image, "coils": _coils, "spectrum": _spectrum, "independent": _independent}
    operator, x, view, actual, colour = makers[kind](rng)
    if rng.random() < 0.15:  # all that it knows about its columns is hidden
        operator = Function(operator, operator.adjoint, operator.shape)
    x = x.to(dtype_of(torch.float32, x.is_complex() or operator.dtype.is_complex))
    x = x.reshape(1, -1, operator.shape[1])
    structure = Structure()
    if kind == "independent" and not x.is_complex() and rng.random() < 0.1:
        x, structure = x.abs(), Structure(positive=True)
    clean = operator(x)
    snr = rng.uniform(12, 45) if rng.random() < 0.65 else rng.uniform(45, 90)
    snr = rng.uniform(6, 30) if kind == "coils" and rng.random() < 0.8 else snr
    deviation = math.sqrt(float(abs2(clean).mean()) * 10 ** (-snr / 10))
    noise = deviation * colour(gaussian(rng, clean.shape, clean.is_complex()).to(clean.dtype))
    noise = noise if actual is None else noise + (actual(x) - clean)
    return Measured(operator, x, clean + noise, float(abs2(noise).mean()), structure, view)


def _image(rng: Rng) -> Scene:
    """A scene in a basis: from its spectrum, blurred, or with holes."""
    shape = [(64, 64), (96, 96), (88, 104), (2048,), (16, 16, 16)][
        rng.choice(5, p=[0.2, 0.38, 0.3, 0.08, 0.04])
    ]
    scene, way, basis = _scene(rng, shape), rng.random(), _basis(rng, shape)
    if way < 0.76:
        sensing: Operator = PartialFourier(shape, _frequency_mask(rng, shape))
        if way < 0.4:
            sensing = real_form(sensing)
        elif way < 0.7:
            scene = scene * _phase(rng, shape)
    elif way < 0.84:
        response = np.exp(-((rng.uniform(2, 8) * radial_frequency(shape)) ** 2))
        sensing = _blur(np.fft.ifftn(response).real, shape)
    else:
        sensing = _random_sparse(rng, scene.size, rng.uniform(0.15, 0.6), rng.choice([1, 8]))
    return Scene(sensing @ basis, basis.adjoint(scene.ravel()))


def _coils(rng: Rng) -> Scene:
    """A scene's spectrum through several coils, whose sensitivities are known only roughly."""
    shape, count = [(64, 64), (80, 64)][rng.choice(2)], int(rng.integers(2, 9))
    fourier, basis = PartialFourier(shape, _frequency_mask(rng, shape)), _basis(rng, shape)
    # Measured sensitivities are blank outside the object.
    distance = np.fft.fftshift(radial_frequency(shape)) + 0.02 * _field(rng, shape, 8)
    inside = torch.tensor(distance.ravel() < (rng.uniform(0.38, 0.55) if rng.random() < 0.7 else 1))

    def fields(width: float) -> Tensor:
        parts = np.stack([_field(rng, shape, width).ravel() for _ in range(2 * count)])
        return torch.tensor(parts[:count] + 1j * parts[count:], dtype=torch.complex64)

    def through(maps: Tensor) -> Operator:
        coils = Function(
            lambda x: fourier(maps * x[:, None]).flatten(1),
            lambda y: (maps.conj() * fourier.adjoint(y.unflatten(1, (count, -1)))).sum(1),
            (count * fourier.shape[0], fourier.shape[1]),
        )
        return coils @ basis

    def colour(noise: Tensor) -> Tensor:
        return (coupling @ noise.unflatten(-1, (count, -1))).flatten(-2)

    crosstalk = rng.uniform(0, 0.5) * gaussian(rng, (count, count), is_complex=True) / count**0.5
    coupling, maps = (torch.eye(count) + crosstalk).to(torch.complex64), fields(16)
    maps = inside * maps / maps.norm(dim=0)
    actual = maps * (1 + log_uniform(rng, 0.002, 0.06) * fields(6))
    x = basis.adjoint(inside * torch.tensor(_scene(rng, shape) * _phase(rng, shape)).ravel())
    return Scene(through(maps), x, lambda x: inside * basis(x), through(actual), colour)


def _basis(rng: Rng, shape: Shape) -> Operator:
    name = rng.choice(["db4", "db4", "db4", "sym8", "db2", "haar"])
    levels = int(rng.integers(2, 5)) if len(shape) > 1 else 6
    return DCT(shape) if rng.random() < 0.1 else Wavelet(shape, name, levels)


def _phase(rng: Rng, shape: Shape) -> np.ndarray:
    return np.exp(1j * rng.uniform(0, 1.5) * _field(rng, shape, max(shape) / 6))


def _scene(rng: Rng, shape: Shape) -> np.ndarray:
    """Shaded regions that hide each other, with texture, and perhaps on an empty background."""
    fine = tuple(2 * n for n in shape) if len(shape) < 3 else shape
    size = min(max(fine), 400)
    scene = np.full(fine, rng.random())
    for _ in range(rng.integers(2, 8)):
        outline = _field(rng, fine, size * log_uniform(rng, 0.03, 0.25)) - rng.uniform(0, 1.5)
        region = outline > 0 if rng.random() < 0.7 else abs(outline) < rng.uniform(0.05, 0.3)
        texture = _field(rng, fine, size * log_uniform(rng, 0.02, 0.4), rng.uniform(0.9, 2.2))
        scene = np.where(region, rng.random() + log_uniform(rng, 0.01, 0.25) * texture, scene)
    if rng.random() < 0.6:
        distance = np.fft.fftshift(radial_frequency(fine)) + 0.03 * _field(rng, fine, size / 8)
        scene = scene * (distance < rng.uniform(0.25, 0.5))
    blur = np.exp(-((log_uniform(rng, 2, 9) * radial_frequency(fine)) ** 2))
    scene = np.fft.ifftn(np.fft.fftn(scene) * blur).real
    scene = scene[tuple(slice(None, None, f // n) for f, n in zip(fine, shape))]
    return scene + log_uniform(rng, 3e-4, 0.02) * rng.standard_normal(shape)


def _frequency_mask(rng: Rng, shape: Shape) -> np.ndarray:
    """Points or whole lines that thin out with frequency, or spokes."""
    share, way = rng.uniform(0.12, 0.5), rng.random()
    if way < 0.25 and len(shape) == 2:
        angles = np.linspace(0, np.pi, round(share * shape[0]), endpoint=False) + rng.random()
        steps = np.linspace(-0.5, 0.5, 2 * max(shape))[:, None] * rng.uniform(1, 1.4)
        mask = np.zeros(shape, bool)
        places = (np.rint(n * steps * f(angles)) % n for n, f in zip(shape, (np.sin, np.cos)))
        mask[tuple(place.astype(int) for place in places)] = True
        return mask
    drawn = (shape[0], *[1] * (len(shape) - 1)) if way < 0.62 else shape
    radius = radial_frequency(drawn)
    if rng.random() < 0.7:
        weight = -rng.uniform(0, 4) * np.log(radius + log_uniform(rng, 0.02, 0.3))
    else:
        weight = -((radius / rng.uniform(0.12, 0.4)) ** 2)
    priority = weight + rng.gumbel(size=drawn) + 1e3 * (radius <= rng.uniform(0.01, 0.06))
    return np.broadcast_to(priority >= np.quantile(priority, 1 - share), shape).copy()


def _spectrum(rng: Rng) -> Scene:
    """Entries whose sizes vary smoothly or in clusters, from some samples of their transform."""
    shape = [(64, 64), (96, 48), (48, 96), (2048,)][rng.choice(4, p=[0.2, 0.4, 0.2, 0.2])]
    widths = [log_uniform(rng, 0.7, 10) for _ in shape]
    if len(shape) == 2 and rng.random() < 0.7:
        x = _wavefronts(rng, shape)
    else:
        field = _field(rng, shape, widths)
        if rng.random() < 0.6:
            size = np.exp(rng.uniform(1, 2.5) * field)
        else:
            size = (field > rng.uniform(1, 2)) + (field == field.max())
        x = size * gaussian(rng, shape, is_complex=True).numpy()
    drawn = (shape[0], 1) if len(shape) == 2 and rng.random() < 0.7 else shape
    mask = rng.random(drawn) < rng.uniform(0.35, 0.75)
    # The grid may be finer than the aperture resolves. What lies beyond that is of no interest.
    aperture = np.ones(shape, bool)
    aperture[round(shape[0] * (rng.uniform(0.4, 0.8) if rng.random() < 0.6 else 1)) :] = False
    mask.flat[0] = True
    operator = PartialFourier(shape, mask & aperture)
    return Scene(operator, torch.tensor(x), PartialFourier(shape, aperture))


def _wavefronts(rng: Rng, shape: Shape) -> np.ndarray:
    """The spectrum of pulses that cross an array, whose sensors differ in gain and timing."""
    place, frequency = np.linspace(-1, 1, shape[0])[:, None], np.fft.rfftfreq(shape[1])
    slope, bend = (shape[1] * log_uniform(rng, 0.002, 0.12) for _ in range(2))
    jitter = log_uniform(rng, 0.01, 0.3) * rng.standard_normal(place.shape)
    traces = np.zeros((shape[0], len(frequency)), complex)
    for _ in range(round(log_uniform(rng, 3, 60))):
        delay = (
            shape[1] * rng.random() + (slope * rng.normal() + bend * rng.normal() * place) * place
        )
        gain = rng.normal() * (1 + 0.3 * _field(rng, place.shape, log_uniform(rng, 2, 20)))
        traces += gain * np.exp(-2j * np.pi * frequency * (delay + jitter))
    # What is scattered is alike at sensors that are close, or not at all.
    for width in (0.01, log_uniform(rng, 0.5, 6)):
        real, imaginary = (_field(rng, traces.shape, [width, 0.01], 1.0) for _ in range(2))
        traces += log_uniform(rng, 0.02, 0.4) * traces.std() * (real + 1j * imaginary)
    ratio = (frequency / rng.uniform(0.06, 0.25)) ** 2
    return np.fft.ifftn(np.fft.irfft(traces * ratio * np.exp(-ratio), shape[1]))


def _independent(rng: Rng) -> Scene:
    """Sparse or roughly sparse entries in no order."""
    way, share = rng.random(), log_uniform(rng, 0.12, 0.8)
    is_complex, tall = rng.random() < 0.25, log_uniform(rng, 0.9, 3) * (rng.random() < 0.2)
    L = round(log_uniform(rng, 1.6, 10)) if rng.random() < 0.15 else 1
    N = round(log_uniform(rng, 3000, 16000) / L)
    if way < 0.34:
        share = tall or share
        operator = _random_sparse(rng, N // (3 if tall else 1), share, int(rng.integers(5, 16)))
    elif way < 0.46:
        operator, is_complex = PartialFourier(N, rng.permutation(N)[: round(share * N)]), True
    elif way < 0.54:
        response = np.exp(-((rng.uniform(3, 9) * radial_frequency((N,))) ** 2))
        operator, share = _blur(np.fft.ifft(response).real, (N,)), 0.15
    else:
        N, share = round(log_uniform(rng, 200, 400 if tall else 800)), tall or share
        family, parameter = [
            ("iid", None),
            ("ill_conditioned", log_uniform(rng, 8, 300)),
            ("correlated", rng.uniform(0.3, 0.7)),
        ][rng.choice(3, p=[0.3, 0.6, 0.1] if tall else [0.5, 0.38, 0.12])]
        A = make_matrix(rng, family, (round(share * N), N), parameter, is_complex)
        operator = Dense(A).float()
    edge = recovery_edge(share, L)
    density = edge * (rng.uniform(0.12, 0.7) if rng.random() < 0.8 else rng.uniform(0.02, 0.15))
    kind = rng.choice(list(SIGNAL_SHARES), p=list(SIGNAL_SHARES.values()))
    if share > 1.1 and rng.random() < 0.6:  # there are enough measurements for any x
        density = min(rng.uniform(0.5, 1.2), 1)
    shape = (1, L, operator.shape[1])
    return Scene(operator, make_signals(rng, shape, density, kind, is_complex))


def _random_sparse(rng: Rng, N: int, share: float, per_column: int) -> Operator:
    """With one entry a column, it keeps some samples and drops the others."""
    M = round(share * N)
    if per_column == 1:
        return Sparse(scipy.sparse.eye_array(N, format="csr", dtype="f")[rng.permutation(N)[:M]])
    values = rng.standard_normal(per_column * N, np.float32)
    values = np.sign(values) if rng.random() < 0.4 else values
    places = rng.integers(M, size=len(values)), np.arange(N).repeat(per_column)
    return Sparse(scipy.sparse.coo_array((values, places), (M, N)))


def _blur(kernel: np.ndarray, shape: Shape) -> Operator:
    """A circular blur. A volume is blurred as one long line."""
    return Convolution((kernel.ravel() if len(shape) > 2 else kernel).astype(np.float32))


def _field(
    rng: Rng, shape: Shape, width: float | list[float], decay: float | None = None
) -> np.ndarray:
    """Noise of unit power that is smooth over `width` samples, or has a power-law tail."""
    scaled = (2 * np.pi * radial_frequency(shape, width)[..., : shape[-1] // 2 + 1]) ** 2
    response = np.exp(-scaled / 2) if decay is None else (1 + scaled) ** (-decay / 2)
    axes = range(len(shape))
    field = np.fft.irfftn(np.fft.rfftn(rng.standard_normal(shape)) * response, shape, axes)
    return field / np.sqrt(np.mean(field**2))


def radial_frequency(shape: Shape, scales: float | list[float] = 1.0) -> np.ndarray:
    """The distance of each bin of a DFT from zero, in cycles per sample."""
    axes = [np.fft.fftfreq(n) * s for n, s in zip(shape, np.broadcast_to(scales, len(shape)))]
    return np.sqrt(sum(axis**2 for axis in np.meshgrid(*axes, indexing="ij", sparse=True)))
