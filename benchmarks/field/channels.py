"""Radio channels from a few pilot tones: measured Wi-Fi, and the 3GPP EVA profile."""

from collections.abc import Iterator
from functools import partial
from itertools import combinations, product
from pathlib import Path
from typing import NamedTuple

import numpy as np

import unfolded_sbl as usbl
from field.common import Problem, Row, Solver, compare, complex_normal, layers_alone, nmse_db, tuned

# Delays are in samples: 1/20 MHz for Wi-Fi, 1/15.36 MHz for EVA.
WIFI_TONES = np.r_[-28:0, 1:29]
WIFI_DELAYS = np.arange(-8, 8.25, 0.25)
EVA_TONES = np.arange(-300, 300)
EVA_DELAYS = np.arange(-4, 68.25, 0.25)
EVA_TAPS = 15.36e-3 * np.array([0, 30, 150, 310, 370, 710, 1090, 1730, 2510])  # from ns
EVA_POWERS = 10 ** (np.array([0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9]) / 10)
EVA_SNR_DB = 20

NOISE_LEVELS = 10 ** np.arange(-4, -1.4, 0.25)  # the peers' settings to choose from
SBL_ITERATIONS = (2, 5, 15, 50)
ERRORS = "{0[0]:.1f} dB, median {0[1]:.1f}"


class Link(NamedTuple):
    whole: np.ndarray  # (tones, delays), from taps to the channel
    pilots: np.ndarray  # the tones that are measured
    scored: np.ndarray  # the tones that are scored
    channels: np.ndarray  # (..., tones)
    y: np.ndarray  # (..., pilots)

    def error(self, estimate: np.ndarray) -> tuple[float, float]:
        """The mean and the median over the channels. Peers are tuned for the first."""
        scored = estimate[..., self.scored], self.channels[..., self.scored]
        return nmse_db(*scored), nmse_db(*scored, np.median)

    def problem(self) -> Problem:
        return Problem(self.whole[self.pilots], self.y, lambda x: self.error(x @ self.whole.T))


def response(tones: np.ndarray, delays: np.ndarray, fft_size: int) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(tones, delays) / fft_size)


def wifi_link(path: Path, seed: int, packets: slice) -> Link:
    import csiread

    capture = csiread.Atheros(str(path), nrxnum=3, ntxnum=2, if_report=False)
    capture.read()
    channels = capture.csi[packets].reshape(-1, 56, 6).swapaxes(1, 2)
    channels = channels / np.sqrt(np.mean(abs(channels) ** 2, -1, keepdims=True))
    pilots = np.sort(np.random.default_rng(seed).choice(56, 16, replace=False))
    others = np.setdiff1d(np.arange(56), pilots)
    whole = response(WIFI_TONES, WIFI_DELAYS, 64)
    return Link(whole, pilots, others, channels, channels[..., pilots])


def eva_link(seed: int, samples: int, draw: int) -> Link:
    """The seed fixes the pilots, and each `draw` gives other channels on them."""
    pilots = np.sort(np.random.default_rng(seed).choice(600, 60, replace=False))
    rng = np.random.default_rng([seed, draw])
    taps = complex_normal(rng, samples, len(EVA_TAPS)) * np.sqrt(EVA_POWERS / EVA_POWERS.sum())
    channels = taps @ response(EVA_TONES, EVA_TAPS, 1024).T
    y = channels[:, pilots] + 10 ** (-EVA_SNR_DB / 20) * complex_normal(rng, samples, 60)
    return Link(response(EVA_TONES, EVA_DELAYS, 1024), pilots, np.arange(600), channels, y)


def lmmse(profile: np.ndarray, noise: float, A: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The linear estimate under a power delay profile, for channels of unit power."""
    weighted = A * profile / profile.sum()
    return y @ np.linalg.solve(weighted @ A.conj().T + noise * np.eye(len(A)), weighted).conj()


def wiener(examples: Link, noise: float, _: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The channel itself, by LMMSE with the covariance of examples known on every tone."""
    H, pilots = examples.channels.reshape(-1, len(examples.whole)), examples.pilots
    cross = H[:, pilots].conj().T @ H / len(H)
    return y @ np.linalg.solve(cross[:, pilots] + noise * np.eye(len(pilots)), cross)


def omp(most: int, noise: float, A: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Stops at `most` taps, or when the residual's power is down to `noise`."""
    x = np.zeros((*y.shape[:-1], A.shape[1]), complex)
    adjoint = A.conj().T
    for index in np.ndindex(y.shape[:-1]):
        support, residual = [], y[index]
        while len(support) < most and np.mean(abs(residual) ** 2) > noise:
            support.append(np.argmax(abs(adjoint @ residual)))
            x[index][support] = np.linalg.lstsq(A[:, support], y[index])[0]
            residual = y[index] - A @ x[index]
    return x


def sbl(iterations: int, A: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Tipping's SBL by MacKay's updates, noise included. The rows of `y[i]` share a profile."""
    M, N = A.shape
    x = []
    for Y in y.reshape(len(y), -1, M):
        power = np.mean(abs(Y) ** 2)
        variances, noise = np.full(N, power / N), power / 10
        for _ in range(iterations):
            whitened = np.linalg.inv((A * variances) @ A.conj().T + noise * np.eye(M)) @ A
            S, Q = np.sum(A.conj() * whitened, 0).real, Y @ whitened.conj()
            mean = variances * Q
            residual = np.sum(abs(Y - mean @ A.T) ** 2) / len(Y)
            noise = max(residual / (M - variances @ S), 1e-10 * power)
            variances = variances * np.mean(abs(Q) ** 2, 0) / S
        x.append(mean)
    return np.reshape(x, (*y.shape[:-1], N))


def separate_sbl(iterations: int, A: np.ndarray, y: np.ndarray) -> np.ndarray:
    return sbl(iterations, A, y.reshape(-1, len(A))).reshape(*y.shape[:-1], -1)


def peers(tuning: Problem) -> dict[str, Solver]:
    """The usual tools, each at the settings that do best on `tuning`."""
    taps = np.arange(tuning.A.shape[1])
    edges = combinations(taps[:: len(taps) // 32], 2)
    flat = product([(first <= taps) & (taps <= last) for first, last in edges], NOISE_LEVELS[::2])
    stops = product((4, 6, 8, 12), NOISE_LEVELS[2:])
    return {
        "LMMSE, flat delay profile": tuned((partial(lmmse, *s) for s in flat), tuning),
        "OMP": tuned((partial(omp, *stop) for stop in stops), tuning),
        "textbook SBL": tuned((partial(separate_sbl, n) for n in SBL_ITERATIONS), tuning),
    }


def ours(joint: bool = False) -> dict[str, Solver]:
    return {
        "**`recover`**": lambda A, y: usbl.recover(A, y, joint=joint).x,
        "**`pretrained(A, 16)`**": partial(layers_alone, joint=joint),
    }


def link_rows(name: str, link: Link, tuning: Link, examples: Link) -> Iterator[Row]:
    problem, samples = link.problem(), link.y[..., 0].size
    yield from compare(name, problem, ours() | peers(tuning.problem()), ERRORS, samples)
    filters = (partial(wiener, examples, noise) for noise in NOISE_LEVELS)
    best = {"LMMSE, covariance of examples": tuned(filters, Problem(None, tuning.y, tuning.error))}
    yield from compare(name, problem._replace(score=link.error), best, ERRORS, samples)


def wifi_rows(path: Path, seed: int) -> Iterator[Row]:
    packets = slice(0, None, 10), slice(5, None, 20), slice(7, None, 10)
    link, tuning, examples = (wifi_link(path, seed, part) for part in packets)
    yield from link_rows("Wi-Fi, NMSE", link, tuning, examples)
    joint_sbl = tuned((partial(sbl, n) for n in SBL_ITERATIONS), tuning.problem())
    solvers = ours(joint=True) | {"textbook SBL": joint_sbl}
    name = "Wi-Fi, a packet jointly, NMSE"
    yield from compare(name, link.problem(), solvers, ERRORS, link.y[..., 0].size)


def eva_rows(seed: int) -> Iterator[Row]:
    link, tuning, examples = eva_link(seed, 100, 1), eva_link(seed, 40, 2), eva_link(seed, 200, 3)
    yield from link_rows("EVA, NMSE", link, tuning, examples)
