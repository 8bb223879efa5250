"""Sparse Bayesian learning with the exact posterior (Tipping, 2001), for any matrix."""

import numpy as np

from unfolded_sbl.solvers.evidence import RIDGES, Estimate, Sample, energy

ITERATIONS = 25
PRUNE_BELOW = 1e-4  # of the mean share of the fit


def exact_sbl(
    sample: Sample, noise_variance: float | None, among: np.ndarray | None = None
) -> Estimate:
    """MacKay's updates from a flat start. Pruned columns leave, so late iterations are cheap."""
    active = np.arange(sample.N) if among is None else among
    prior_variance = np.full(len(active), 1 / (len(active) * sample.L))
    noise = noise_variance or 1e-2 / (sample.M * sample.L)
    x, variance = np.zeros_like(sample.correlation), np.zeros(sample.N)

    for _ in range(ITERATIONS):
        # In units of the prior's deviation, in which every system below is well scaled.
        deviation = np.sqrt(prior_variance)[:, None]
        atoms = sample.dictionary.atoms[active] * deviation
        mean, determined = _posterior(atoms, sample.y, noise)
        x[:] = variance[:] = 0
        x[active], variance[active] = deviation * mean, prior_variance * (1 - determined)

        if noise_variance is None:
            residual = sample.outside + energy(sample.y - atoms.T @ mean).sum()
            freedom = sample.L * max(sample.M - determined.sum(), 1e-3)
            noise = max(residual / freedom, RIDGES[0])
        share = energy(mean) / sample.L
        kept = share > PRUNE_BELOW * share.mean() + 1e-12
        if len(active) > 3 * sample.R:  # far more than can stay, and most of the cost
            kept &= share >= np.quantile(share, 0.35)
        active, prior_variance = active[kept], (prior_variance * share / determined)[kept]
        if not kept.any():
            break
    return Estimate(x, variance, noise)


def _posterior(atoms: np.ndarray, y: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean under a unit prior, and how far the data determine each entry, from 0 to 1."""
    count, rank = atoms.shape
    if count > rank:
        whitener = _inverse_root(atoms.T @ atoms.conj(), noise)
        whitened = atoms @ whitener.T
        mean, determined = whitened.conj() @ (whitener @ y), energy(whitened)
    else:
        whitener = _inverse_root(atoms.conj() @ atoms.T, noise)
        mean = whitener.conj().T @ (whitener @ (atoms.conj() @ y))
        determined = 1 - noise * energy(whitener.T)
    return mean, determined.clip(1e-12, 1)


def _inverse_root(gram: np.ndarray, noise: float) -> np.ndarray:
    # The second term keeps the matrix positive definite in spite of rounding.
    loading = noise + 1e-14 * gram.trace().real
    return np.linalg.inv(np.linalg.cholesky(gram + loading * np.eye(len(gram))))
