"""MRI and seismic data, through operators that are never written out.

The peers get the penalty that scores best on the very data that are reported, and their time is
that of one run, up to the iteration that comes within 0.1 dB of its best. That search warms them
up, so `recover` is timed on a first call and on a second. "Twice as long" is the layer that it
repeats, run for twice as many layers as it took.
"""

import gzip
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
import scipy.interpolate
import torch
from matplotlib import cbook
from scipy.sparse.linalg import LinearOperator

import unfolded_sbl as usbl
from field.common import Row, timed
from unfolded_sbl.operators import Function, PartialFourier, Wavelet, as_operator

Score = Callable[[np.ndarray], float]  # in dB, and higher is better
Run = Callable[[float, Callable[[np.ndarray], None]], Any]  # takes a penalty and a callback

ITERATIONS = 200
SHARE = 0.25  # of k-space
WAVELET, LEVELS = "db4", 4


def best_run(run: Run, score: Score, penalty: float) -> tuple[float, float]:
    """The best score and its seconds. The penalty moves by factors of 2 for as long as it helps."""

    def trace(penalty: float) -> tuple[float, float]:
        scores, seconds, started = [], [], time.process_time()

        def note(x: np.ndarray) -> None:
            nonlocal started
            seconds.append(time.process_time() - started)
            scores.append(score(x) if len(seconds) % 5 == 0 else -np.inf)
            started = time.process_time()

        run(penalty, note)
        best = max(scores)
        return best, np.cumsum(seconds)[np.argmax(np.array(scores) > best - 0.1)]

    best = trace(penalty)
    for factor in (2, 0.5):
        start = best
        while (other := trace(penalty * factor))[0] > best[0] + 0.005:
            best, penalty = other, penalty * factor
        if best is not start:
            break
    return best


def fista(A: Any, y: np.ndarray, score: Score, penalty: float) -> tuple[float, float]:
    """pylops's, for an operator of norm 1. `penalty` is relative to the RMS of y."""
    from pylops.optimization.sparsity import fista

    def run(eps: float, note: Callable[[np.ndarray], None]) -> None:
        fista(A, y, niter=ITERATIONS, eps=eps, alpha=1.0, tol=0, callback=note)

    return best_run(run, score, penalty * np.sqrt(np.mean(abs(y) ** 2)))


def recovered(A: Any, y: np.ndarray, score: Score) -> dict[str, tuple[float, float]]:
    """The score and the seconds of `recover`, and of a run that is twice as long."""
    (first, at_first), (result, seconds) = (timed(usbl.recover, A, y) for _ in range(2))
    layers, real = 2 * int(result.iterations), not result.x.imag.any()
    network = usbl.UnfoldedSBL.pretrained(A, layers, posterior="cg", real=real)
    longer, more_seconds = timed(network.infer, y)
    return {
        "`recover`, first call": (score(first.x), at_first),
        "`recover`": (score(result.x), seconds),
        "`recover`, twice as long": (score(longer.x), more_seconds),
    }


def decibels(signal: np.ndarray, estimate: np.ndarray) -> float:
    return float(20 * np.log10(np.linalg.norm(signal) / np.linalg.norm(estimate - signal)))


def masks(rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    """Each holds about a quarter of k-space, with zero frequency at index 0."""
    f = np.fft.fftfreq(n)

    def thinning(radius: np.ndarray) -> np.ndarray:
        weight = 4 * np.log(1 - radius / 0.72) + rng.gumbel(size=radius.shape)
        weight[radius <= 0.03] = 1e3
        return np.broadcast_to(weight > np.quantile(weight, 1 - SHARE), (n, n)).copy()

    steps, radial, count = np.arange(-n, n, 0.5)[:, None], np.zeros((n, n), bool), 1
    while radial.mean() < SHARE:
        count, radial[:] = count + 1, False
        angles = np.pi * np.arange(count) / count
        places = np.rint([steps * np.sin(angles), steps * np.cos(angles)]).astype(int)
        radial[*places[:, (abs(places) < n // 2).all(0)]] = True
    return {
        "variable density": thinning(np.hypot(f[:, None], f)),
        "radial": radial,
        "lines": thinning(abs(f)[:, None]),
    }


def slice_rows(seed: int) -> Iterator[Row]:
    import pylops
    import pywt

    with gzip.open(cbook.get_sample_data("s1045.ima.gz", asfileobj=False)) as file:
        image = real = np.frombuffer(file.read(), ">u2").reshape(256, 256).astype(float)
    basis = Wavelet(image.shape, WAVELET, LEVELS)
    _, *places = pywt.ravel_coeffs(pywt.wavedec2(image, WAVELET, "periodization", LEVELS))

    def synthesise(x: np.ndarray) -> np.ndarray:
        return pywt.waverec2(pywt.unravel_coeffs(x, *places, "wavedec2"), WAVELET, "periodization")

    def psnr(estimate: np.ndarray) -> float:
        return float(10 * np.log10(real.max() ** 2 / np.mean(abs(estimate - image) ** 2)))

    def score(x: np.ndarray) -> float:
        return psnr(synthesise(x))

    def zero_filled(mask: np.ndarray, y: np.ndarray) -> np.ndarray:
        spectrum = np.zeros(mask.shape, complex)
        spectrum[mask] = y
        return scipy.fft.ifft2(spectrum, norm="ortho")

    def forward(mask: np.ndarray, x: np.ndarray) -> np.ndarray:
        return scipy.fft.fft2(synthesise(x), norm="ortho")[mask]

    def adjoint(mask: np.ndarray, y: np.ndarray) -> np.ndarray:
        bands = pywt.wavedec2(zero_filled(mask, y), WAVELET, "periodization", LEVELS)
        return pywt.ravel_coeffs(bands)[0]

    # The slice is real, which `recover` notices. A scanner's images have a smooth phase.
    u, kinds = np.linspace(-1, 1, len(real)), masks(np.random.default_rng(seed), len(real))
    cases = [(kind, mask, real) for kind, mask in kinds.items()]
    phased = real * np.exp(1j * (u**2 + 1.5 * u[:, None]))
    cases += [(f"{kind}, with a phase", mask, phased) for kind, mask in kinds.items()]
    for kind, mask, image in cases:
        y, name = scipy.fft.fft2(image, norm="ortho")[mask], f"MRI slice, {kind} (PSNR)"
        yield Row(name, "zero-filled", f"{psnr(zero_filled(mask, y)):.1f} dB", None)
        maps = (partial(each, mask) for each in (forward, adjoint))
        peer = pylops.FunctionOperator(*maps, len(y), image.size, dtype=complex)
        best, seconds = fista(peer, y, score, 4e-3)
        yield Row(name, "pylops's FISTA, best penalty", f"{best:.1f} dB", seconds)
        A = PartialFourier(image.shape, mask) @ basis
        for method, (reached, seconds) in recovered(A, y, score).items():
            yield Row(name, method, f"{reached:.2f} dB", seconds)


def coil_rows(path: Path, seed: int) -> Iterator[Row]:
    import pywt
    import sigpy.mri

    shape, name = (224, 176), "MRI, 8 coils (NMSE, held out)"
    centred = sigpy.resize(np.load(path), (8, *shape))
    centred = centred / np.sqrt(np.mean(abs(centred[centred != 0]) ** 2))
    maps = sigpy.mri.app.EspiritCalib(centred, calib_width=20, show_pbar=False).run()
    maps = np.ascontiguousarray(maps)  # they come transposed, which slows NumPy's products
    outer = (centred[0] != 0) & ~sigpy.resize(np.ones((24, 24), bool), shape)
    held_out = outer & (np.random.default_rng(seed).random(shape) < 0.1)
    used = (centred[0] != 0) & ~held_out

    def score(image: np.ndarray) -> float:
        predicted = sigpy.fft(maps * image.reshape(shape), axes=(1, 2))
        return decibels(centred[:, held_out], predicted[:, held_out])

    def run(penalty: float, note: Callable[[np.ndarray], None]) -> None:
        app = sigpy.mri.app.L1WaveletRecon(
            centred * used, maps, penalty, used * 1.0, alpha=1.0, max_iter=100, show_pbar=False
        )
        while not app.alg.done():
            app.alg.update()
            note(app.x)

    best, seconds = best_run(run, score, 0.03)
    yield Row(name, "sigpy's `L1WaveletRecon`, best penalty", f"{-best:.1f} dB", seconds)

    # The same measurements, with zero frequency at index 0.
    mask, basis = np.fft.ifftshift(used), Wavelet(shape, WAVELET, LEVELS)
    y = scipy.fft.fft2(sigpy.ifft(centred, axes=(1, 2)), norm="ortho")[:, mask].ravel()
    fourier, coils = PartialFourier(shape, mask), torch.from_numpy(maps).flatten(1)
    in_torch = Function(
        lambda x: fourier(coils * x[:, None]).flatten(1),
        lambda y: (coils.conj() * fourier.adjoint(y.unflatten(1, (8, -1)))).sum(1),
        (len(y), mask.size),
    )

    places, conjugates = np.flatnonzero(mask), maps.conj()

    def matvec(image: np.ndarray) -> np.ndarray:
        spectra = scipy.fft.fft2(maps * image.reshape(shape), norm="ortho", overwrite_x=True)
        return spectra.reshape(8, -1).take(places, 1).ravel()

    def rmatvec(y: np.ndarray) -> np.ndarray:
        spectra = np.zeros(maps.shape, y.dtype)
        spectra.reshape(8, -1)[:, places] = y.reshape(8, -1)
        images = scipy.fft.ifft2(spectra, norm="ortho", overwrite_x=True)
        images *= conjugates
        return images.sum(0).ravel()

    in_numpy = as_operator(LinearOperator(in_torch.shape, matvec, rmatvec, dtype=y.dtype))
    for form, A in {"`Function`": in_torch, "a `LinearOperator`": in_numpy}.items():
        answers = recovered(A @ basis, y, lambda x: score(basis(x).numpy()))
        for method, (reached, seconds) in answers.items():
            yield Row(name, f"{method}, on {form}", f"{-reached:.2f} dB", seconds)

    # As a user would write it without this package: nothing tells `recover` of the wavelets.
    _, slices = pywt.coeffs_to_array(pywt.wavedec2(used, WAVELET, "periodization", LEVELS))

    def synthesise(x: np.ndarray) -> np.ndarray:
        bands = pywt.array_to_coeffs(x.reshape(shape), slices, "wavedec2")
        return pywt.waverec2(bands, WAVELET, "periodization")

    def adjoint(y: np.ndarray) -> np.ndarray:
        bands = pywt.wavedec2(rmatvec(y).reshape(shape), WAVELET, "periodization", LEVELS)
        return pywt.coeffs_to_array(bands)[0]

    A = LinearOperator(in_torch.shape, lambda x: matvec(synthesise(x)), adjoint, dtype=y.dtype)
    result, seconds = timed(usbl.recover, as_operator(A), y)
    method = "`recover`, on a `LinearOperator` with PyWavelets inside"
    yield Row(name, method, f"{-score(synthesise(result.x)):.2f} dB", seconds)


def seismic_rows(path: Path, seed: int) -> Iterator[Row]:
    """The mean over five masks in each of two windows."""
    gather, rng = np.load(path).astype(float), np.random.default_rng(seed)
    windows = [gather[:, start : start + 256] for start in (300, 556) for _ in range(5)]
    answers = [_interpolations(window, np.sort(rng.permutation(60)[:30])) for window in windows]
    for method in answers[0]:
        snr, seconds = np.mean([each[method] for each in answers], 0)
        yield Row("seismic gather (SNR, missing traces)", method, f"{snr:.2f} dB", seconds)


def _interpolations(traces: np.ndarray, kept: np.ndarray) -> dict[str, tuple[float, float]]:
    import pylops

    grid, missing = (128, traces.shape[1]), np.setdiff1d(np.arange(len(traces)), kept)

    def score(x: np.ndarray) -> float:
        return decibels(
            traces[missing], scipy.fft.fft2(x.reshape(grid), norm="ortho")[missing].real
        )

    def between() -> np.ndarray:
        line = scipy.interpolate.make_interp_spline(kept, traces[kept], k=1)
        return line(missing.clip(kept[0], kept[-1]))

    mask, y = np.zeros(grid, bool), traces[kept].ravel()
    mask[kept] = True
    fourier = pylops.signalprocessing.FFT2D(grid, engine="scipy")
    peer = pylops.Restriction(grid, kept, axis=0, dtype=complex) @ fourier
    linear, linear_seconds = timed(between)
    return {
        "linear interpolation": (decibels(traces[missing], linear), linear_seconds),
        "pylops's FISTA, best penalty": fista(peer, y + 0j, score, 0.06),
        **recovered(PartialFourier(grid, mask), y, score),
    }
