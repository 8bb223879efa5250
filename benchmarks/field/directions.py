"""Directions and frequencies between the grid points, beside root-MUSIC and the bound."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy.io import loadmat
from scipy.optimize import linear_sum_assignment

import unfolded_sbl as usbl
from field.common import Row, complex_normal, timed

TRIALS = 100
TUNING_TRIALS = 20


class Scene(NamedTuple):
    """Trials of K complex sinusoids. On a half-wavelength array the frequency is sin(angle)/2."""

    frequencies: np.ndarray  # (trials, K), in cycles per sample
    x: np.ndarray  # (trials, L, K)
    y: np.ndarray  # (trials, L, M)
    noise_variance: float


def tones(length: int, frequencies: torch.Tensor) -> torch.Tensor:
    samples = torch.arange(length, dtype=torch.float64)[:, None]
    return torch.exp(2j * torch.pi * samples * frequencies[..., None, :])


def observe(
    rng: np.random.Generator, length: int, frequencies: np.ndarray, x: np.ndarray, noise: float
) -> Scene:
    clean = x @ tones(length, torch.tensor(frequencies)).mT.numpy()
    return Scene(frequencies, x, clean + noise**0.5 * complex_normal(rng, *clean.shape), noise)


def two_sources(
    rng: np.random.Generator, trials: int, snr: float, apart: float = 8, coherent: bool = False
) -> Scene:
    """16 sensors and 50 snapshots. `snr` is each source's, on one sensor."""
    degrees = rng.uniform(-30, 30, (trials, 1)) + [-apart / 2, apart / 2]
    x = complex_normal(rng, trials, 50, 2)
    if coherent:
        x = x[..., :1] * np.exp(2j * np.pi * rng.random((trials, 1, 2)))
    return observe(rng, 16, np.sin(np.radians(degrees)) / 2, x, 10 ** (-snr / 10))


def line_spectrum(rng: np.random.Generator, trials: int) -> Scene:
    """13 equally strong lines, at least 2/128 apart in 128 samples, at 20 dB in all."""
    gaps = 2 / 128 + rng.dirichlet(np.ones(13), trials) * (1 - 26 / 128)
    frequencies = (gaps.cumsum(1) + rng.random((trials, 1))) % 1 - 0.5
    return observe(rng, 128, frequencies, np.exp(2j * np.pi * rng.random((trials, 1, 13))), 0.13)


def bound(scene: Scene) -> np.ndarray:
    """Stoica and Nehorai's Cramér-Rao bound on each frequency's variance, given the amplitudes."""
    M = scene.y.shape[-1]
    A = tones(M, torch.tensor(scene.frequencies)).numpy()
    slopes = 2j * np.pi * np.arange(M)[:, None] * A
    left = slopes - A @ np.linalg.pinv(A) @ slopes
    products = (m.conj().swapaxes(1, 2) @ m for m in (left, scene.x))
    information = 2 / scene.noise_variance * np.multiply(*products).real
    return np.linalg.inv(information).diagonal(axis1=1, axis2=2)


def root_music(y: np.ndarray, count: int, window: int | None = None) -> np.ndarray:
    """Frequencies from snapshots (L, M). With a `window`, after forward-backward smoothing."""
    if window:
        y = sliding_window_view(y, window, axis=-1).reshape(-1, window)
        y = np.vstack([y, y[:, ::-1].conj()])
    noise = np.linalg.eigh(y.T @ y.conj())[1][:, :-count]
    projector, M = noise @ noise.conj().T, len(noise)
    roots = np.roots([np.trace(projector, k) for k in range(M - 1, -M, -1)])
    inside = roots[np.argsort(abs(roots))[: M - 1]]
    return np.angle(inside[-count:]) / (2 * np.pi)


def errors(estimates: list[np.ndarray], scene: Scene) -> np.ndarray:
    """Around the circle, after the best pairing, over the trials that have the right count."""
    found = []
    for estimate, truth in zip(estimates, scene.frequencies):
        if len(estimate) == len(truth):
            differences = (estimate[:, None] - truth + 0.5) % 1 - 0.5
            found.append(differences[linear_sum_assignment(differences**2)])
    return np.array(found)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def warm_up() -> None:
    """torch sets up its forward derivatives at their first use, which is not to be timed."""
    usbl.find_sources(partial(tones, 4), [0, 0.25], np.ones(4))


def scene_rows(name: str, draw: Callable[..., Scene], seed: int) -> Iterator[Row]:
    scene = draw(np.random.default_rng([seed, 0]), TRIALS)
    tuning = draw(np.random.default_rng([seed, 1]), TUNING_TRIALS)
    (_, L, M), K = scene.y.shape, scene.frequencies.shape[1]
    name, least = f"{name}, RMSE", np.sqrt(bound(scene).mean())

    candidates = np.linspace(-0.5, 0.5, 4 * M, endpoint=False)
    found, seconds = timed(usbl.find_sources, partial(tones, M), candidates, scene.y, True)
    misses = errors([one.position for one in found], scene)
    reported = rms([one.position_deviation for one in found if len(one.position) == K])
    accuracy = (
        f"{rms(misses) / least:.2f}× the bound; count right in {len(misses) / TRIALS:.0%}; "
        f"reports {reported / rms(misses):.2f}× its scatter"
    )
    yield Row(name, "**`find_sources`**", accuracy, seconds / TRIALS)

    def music(trials: Scene, window: int | None) -> float:
        return rms(errors([root_music(y, K, window) for y in trials.y], trials))

    windows = [M * eighths // 8 for eighths in range(3, 9)]
    windows = [window for window in windows if 2 * L * (M - window + 1) >= K]
    smoothed = min(windows, key=partial(music, tuning))
    peers = {"root-MUSIC, told the count": None} if L >= K else {}
    for method, window in (peers | {"smoothed root-MUSIC, told the count": smoothed}).items():
        error, seconds = timed(music, scene, window)
        yield Row(name, method, f"{error / least:.2f}× the bound", seconds / TRIALS)
    yield Row(name, "Cramér-Rao bound", f"{least:.1e} cycles a sample", None)


def rows(seed: int) -> Iterator[Row]:
    warm_up()
    for snr in (0, 30):
        yield from scene_rows(
            f"Two sources 8° apart, {snr} dB", partial(two_sources, snr=snr), seed
        )
    coherent = partial(two_sources, snr=10, coherent=True)
    yield from scene_rows("Two coherent sources 8° apart, 10 dB", coherent, seed)
    yield from scene_rows("13 frequencies, 20 dB", line_spectrum, seed)


def radar_rows(path: Path, seed: int) -> Iterator[Row]:
    warm_up()
    y = loadmat(path)["bv_final"].ravel()
    atom, candidates = partial(tones, len(y)), np.linspace(-0.5, 0.5, 4 * len(y), endpoint=False)
    solvers = {
        "**`find_sources`**": lambda: usbl.find_sources(atom, candidates, y).position,
        "smoothed root-MUSIC, told the count": lambda: root_music(y[None], 2, len(y) // 2),
    }
    for method, solve in solvers.items():
        frequencies, seconds = timed(solve)
        angles = " and ".join(
            f"{a:.2f}°" for a in np.degrees(np.arcsin(2 * np.sort(frequencies[:2])))
        )
        accuracy = f"{angles}, of {len(frequencies)} sources"
        yield Row("Radar, targets at 0.0° and 7.0°", method, accuracy, seconds)
