"""The evidence for a support, and for every support one move away from it.

The model: the entries on the support are Gaussian with one variance, and the others are zero.
This is NumPy in double precision, one sample at a time, because the arrays are small and change
shape at every step.
"""

from dataclasses import dataclass
from math import lgamma, log
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

# Candidates for noise variance / signal variance. The smallest stands for "no noise", and stays
# clear of the rounding error of a Gram matrix.
RIDGES = np.logspace(-12, 2, 141)
CACHED_ENTRIES = 2**24


def energy(rows: np.ndarray) -> np.ndarray:
    """Squared magnitudes, summed over the last axis."""
    return np.einsum("...l,...l->...", rows, rows.conj()).real


class Estimate(NamedTuple):
    """What a stage of the fallback believes about one sample."""

    x: np.ndarray  # (N, L)
    variance: np.ndarray  # (N,)
    noise_variance: float


class Dictionary:
    """The non-zero columns of Φ, on the R rows that rounding has not swamped.

    Φ is A after the unitary transform: orthogonal rows, and columns of unit norm. A had M rows.
    """

    def __init__(self, Phi: np.ndarray, M: int) -> None:
        spectrum = energy(Phi)
        self.rows, self.columns = spectrum > RIDGES[0] * spectrum.max(), energy(Phi.T) > 0.5
        self.M, self.spectrum = M, spectrum[self.rows]
        self.atoms = np.ascontiguousarray(Phi[self.rows].T[self.columns])  # (N, R)
        self._gram: dict[int, np.ndarray] = {}

    def gram(self, support: np.ndarray) -> np.ndarray:
        """`A[:, support]ᴴ A`, of shape (k, N). Rows are kept, up to `CACHED_ENTRIES` in all."""
        if len(self._gram) * len(self.atoms) > CACHED_ENTRIES:
            self._gram.clear()
        rows = np.empty((len(support), len(self.atoms)), self.atoms.dtype)
        for row, j in zip(rows, support.tolist()):
            if j not in self._gram:
                self._gram[j] = self.atoms @ self.atoms[j].conj()
            row[:] = self._gram[j]
        return rows


@dataclass(frozen=True)
class Fit:
    """The Gaussian posterior on one support of k entries."""

    support: np.ndarray  # (k,), ascending
    x: np.ndarray  # (k, L)
    root: np.ndarray  # (k, k); root @ rootᴴ is the covariance over the noise variance
    ridge: float
    misfit: float  # ‖y − Ax‖² + ridge ‖x‖²
    log_evidence: float


class Sample:
    """L snapshots that share a support, scaled to unit energy.

    `r` (K, L) is y after the unitary transform, and `outside` the energy that this left out.
    """

    def __init__(
        self, dictionary: Dictionary, r: np.ndarray, outside: float, noise_variance: float | None
    ) -> None:
        self.dictionary = dictionary
        self.M, self.L, (self.N, self.R) = dictionary.M, r.shape[1], dictionary.atoms.shape
        self.scale = np.sqrt(energy(r).sum() + outside)
        self.y = r[dictionary.rows] / self.scale
        self.outside = (outside + energy(r[~dictionary.rows]).sum()) / self.scale**2
        self.known_noise = None
        if noise_variance is not None:
            self.known_noise = max(noise_variance / self.scale**2, RIDGES[0])
        # Referencing or filtering sensors projects A and the noise alike. The dimensions that it
        # empties are no measurements, and would pass for proof that there is no noise.
        if self.outside < 1e-10 and 16 <= self.R <= self.N / 1.5:
            self.M = self.R
        self.correlation = (dictionary.atoms @ self.y.conj()).conj()  # Aᴴy
        self.half = 1.0 if np.iscomplexobj(r) else 0.5  # of the real dimensions in a number
        # Near M entries every support fits, and the search could not tell them apart.
        self.largest_support = min(self.R, max(1, self.M * 9 // 10))

    def noise_variance(self, misfit: float) -> float:
        return self.known_noise or misfit / (self.M * self.L)

    def log_likelihood(self, misfit: Any, log_det: Any) -> Any:
        """log p(y | support, ridge), but for a constant. An unknown noise is integrated out."""
        if self.known_noise is None:
            return -self.half * self.L * (log_det + self.M * np.log(misfit))
        return -self.half * (self.L * log_det + misfit / self.known_noise)

    def log_prior(self, size: int) -> float:
        """Supports of one size are equally likely; a size has weight 1 / (size + 1)."""
        if not 0 <= size <= self.N:
            return -np.inf
        return lgamma(size + 1) + lgamma(self.N - size + 1) - lgamma(self.N + 1) - log(size + 1)

    def best_ridge(self, spectrum: np.ndarray, correlation: np.ndarray) -> tuple[float, float]:
        """The likeliest ridge and its log determinant, given AᴴA and Aᴴy in an eigenbasis."""
        misfits = 1 - (1 / (spectrum + RIDGES[:, None])) @ energy(correlation)
        log_dets = np.log1p(spectrum / RIDGES[:, None]).sum(1)
        best = self.log_likelihood(misfits.clip(min=1e-15), log_dets).argmax()
        return RIDGES[best], log_dets[best]

    def restore(self, estimate: Estimate) -> Estimate:
        """In the units of `r`, and with A's zero columns, whose entries keep the prior."""
        columns, scale = self.dictionary.columns, self.scale
        x = np.zeros((len(columns), self.L), estimate.x.dtype)
        variance = np.full(len(columns), np.mean(energy(estimate.x) / self.L + estimate.variance))
        x[columns], variance[columns] = estimate.x, estimate.variance
        return Estimate(x * scale, variance * scale**2, estimate.noise_variance * scale**2)

    def fit(self, support: np.ndarray) -> Fit:
        support = np.sort(support)
        atoms = self.dictionary.atoms[support]
        spectrum, basis = _eigen(atoms.conj() @ atoms.T)
        correlation = basis.conj().T @ self.correlation[support]
        ridge, log_det = self.best_ridge(spectrum, correlation)
        x = basis @ (correlation / (spectrum + ridge)[:, None])
        # From the residual itself: `1 − explained` cancels where there is no noise.
        misfit = self.outside + energy(self.y - atoms.T @ x).sum() + ridge * energy(x).sum()
        log_evidence = self.log_likelihood(misfit, log_det) + self.log_prior(len(support))
        return Fit(support, x, basis / np.sqrt(spectrum + ridge), ridge, misfit, log_evidence)

    def fit_all(self) -> tuple[Estimate, float]:
        """The support of all N entries, which is ridge regression, and its log evidence."""
        atoms, spectrum = self.dictionary.atoms, self.dictionary.spectrum
        ridge, log_det = self.best_ridge(spectrum, np.sqrt(spectrum)[:, None] * self.y)
        gain = 1 / (spectrum + ridge)
        misfit = self.outside + ridge * gain @ energy(self.y)
        noise_variance = self.noise_variance(misfit)
        x = atoms.conj() @ (gain[:, None] * self.y)
        variance = noise_variance / ridge * (1 - energy(atoms * np.sqrt(gain))).clip(min=1e-16)
        log_evidence = self.log_likelihood(misfit, log_det) + self.log_prior(self.N)
        return Estimate(x, variance, noise_variance), log_evidence


class Moves:
    """Log odds against `fit`, at its ridge: `add` (N,), `drop` (k,) and `swap` (k, N)."""

    def __init__(self, sample: Sample, fit: Fit) -> None:
        size = len(fit.support)
        gram = sample.dictionary.gram(fit.support)
        whitened = fit.root.conj().T @ gram
        # Of each column: its regression on the support, the energy of what remains of it, and how
        # that remainder matches the residual.
        regression = fit.root @ whitened
        self.remainder = np.maximum(1 - energy(whitened.T), 0) + fit.ridge
        self.match = sample.correlation - gram.conj().T @ fit.x
        spread = energy(fit.root)
        matched, loss = energy(self.match), energy(fit.x) / spread

        before = sample.log_likelihood(fit.misfit, 0.0) + sample.log_prior(size)

        def log_odds(misfit_change: np.ndarray, det_ratio: np.ndarray, step: int) -> np.ndarray:
            misfit = np.maximum(fit.misfit + misfit_change, 1e-12 * fit.misfit)
            offset = sample.log_prior(size + step) - before
            return sample.log_likelihood(misfit, np.log(det_ratio)) + offset

        self.add = log_odds(-matched / self.remainder, self.remainder / fit.ridge, +1)
        self.drop = log_odds(loss, spread * fit.ridge, -1)

        # A swap is an addition after a drop, which frees a part of the column and of the residual.
        det_ratio = (regression * regression.conj()).real
        det_ratio += np.outer(spread, self.remainder)
        change = np.stack([energy(fit.x), -spread], 1) @ np.stack([self.remainder, matched])
        change -= (regression * ((2 * fit.x.conj()) @ self.match.T)).real
        change /= det_ratio
        self.swap = log_odds(change, det_ratio, 0)
        self.add[fit.support] = self.swap[:, fit.support] = -np.inf


def _eigen(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    try:
        spectrum, basis = np.linalg.eigh(gram)
    except np.linalg.LinAlgError:  # LAPACK's divide and conquer, rarely, on a singular matrix
        spectrum, basis = scipy.linalg.eigh(gram, driver="ev")
    return np.maximum(spectrum, 0), basis
