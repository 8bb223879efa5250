"""Signals with structure: an ECG, photographs, MIMO channels and mineral spectra."""

from pathlib import Path

import numpy as np
from scipy.io import loadmat

from field.common import Problem


def spectra(library: Path, abundances: Path, seed: int = 0, pixels: int = 10_000) -> Problem:
    """Random pixels of the scene, under white noise at 30 dB. The score is the SRE in dB."""
    rng, A = np.random.default_rng(seed), loadmat(library)["EE"]
    x = loadmat(abundances)["XT"].reshape(A.shape[1], -1).T
    x = x[rng.permutation(len(x))[:pixels]]
    y = x @ A.T
    y += rng.normal(0, np.sqrt(np.mean(y**2) / 1e3), y.shape)
    return Problem(A, y, lambda e: 10 * np.log10(np.sum(x**2) / np.sum((e - x) ** 2)))
