"""The rival view that x is not sparse: ridge regression, through the SVD and so to every digit."""

import math

import torch
from torch import Tensor

from unfolded_sbl.iteration.elementwise import elementwise, summed
from unfolded_sbl.iteration.problem import Problem, energy, power
from unfolded_sbl.supports.averages import Estimate
from unfolded_sbl.supports.evidence import Model
from unfolded_sbl.tensors import abs2

# Of the mean eigenvalue: from the rounding level of the SVD to an x that y hardly shows.
SMALLEST_RIDGE, LARGEST_RIDGE = 1e-28, 1e3


def ridge_regression(problem: Problem, model: Model) -> tuple[Estimate, Tensor]:
    """The posterior under one Gaussian for all entries, over all ridges, and its log evidence.

    With few rows the data cannot tell signal from noise. The average over ridges then says so.
    """
    spectrum, N = _spectrum(problem), problem.transform.shape[1]
    ridges = model.ridges(SMALLEST_RIDGE, LARGEST_RIDGE) * spectrum.mean(-1, keepdim=True)
    inverse = 1 / (spectrum + ridges)
    misfits = (ridges * inverse * power(problem.r)).sum(-1, True) + problem.outside + model.floor
    log_likelihoods = model.log_likelihood(misfits, (spectrum / ridges).log1p().sum(-1, True))
    # Ridges far below the spectrum are all the same model, and together count once.
    unseen = (ridges * inverse).amax(-1, keepdim=True).clamp(max=1e-2) * 1e2
    unseen = unseen.maximum((ridges <= ridges.amin(-2, keepdim=True)).to(unseen.dtype))
    weights = (log_likelihoods + unseen.log()).softmax(1)

    noises = model.noise(misfits).expand_as(weights)
    gain, prior = weights.mT @ inverse, noises / ridges
    left = (weights * noises).mT @ inverse
    left = left + spectrum * power(problem.r) * _scatter(inverse.mT, gain.mT, weights.mT)[0].mT
    estimate = _estimate(problem, model, gain, left, weights.mT @ prior, weights.mT @ noises)
    return estimate, log_likelihoods.amax((1, 2)) - math.log(N + 1)


@elementwise
def _scatter(values: Tensor, mean: Tensor, weights: Tensor) -> tuple[Tensor]:
    return (summed(weights * (values - mean) * (values - mean)),)


def without_noise(problem: Problem, model: Model) -> Tensor:
    """The log likelihood as the ridge goes to zero, if Φ has M independent rows."""
    spectrum = _spectrum(problem)
    misfit = (power(problem.r) / spectrum).sum(-1, keepdim=True) + model.floor
    return model.log_likelihood(misfit, spectrum.log().sum(-1, keepdim=True)).flatten()


def least_squares(problem: Problem, model: Model) -> tuple[Estimate, Tensor, Tensor]:
    """The estimate, its misfit and its rank, each `(B, 1, 1)`."""
    spectrum = _spectrum(problem)
    seen = spectrum > SMALLEST_RIDGE * spectrum.amax(-1, keepdim=True)
    rank = seen.sum(-1, keepdim=True)
    misfit = energy(problem.r * ~seen) + problem.outside + model.floor
    noise = misfit / (problem.transform.shape[0] - rank).clamp(min=1)
    noise = noise if model.known_noise is None else model.known_noise
    return _inverted(problem, model, seen, noise), misfit, rank


def truncated(problem: Problem, model: Model, noise: Tensor) -> Estimate:
    """Least squares without the weakest directions, as many as fit only noise by Mallows' Cp."""
    spectrum, order = _spectrum(problem).expand_as(power(problem.r)).sort(descending=True)
    gains = power(problem.r).gather(-1, order) / noise - 2
    gains = gains.where(spectrum > SMALLEST_RIDGE * spectrum[..., :1], -math.inf)
    weakest = spectrum.gather(-1, gains.cumsum(-1).argmax(-1, keepdim=True))
    return _inverted(problem, model, _spectrum(problem) >= weakest, noise)


def _inverted(problem: Problem, model: Model, rows: Tensor, noise: Tensor) -> Estimate:
    """x from these rows of Φ alone, with no shrinkage."""
    gain = (1 / _spectrum(problem)).where(rows, 0)
    prior = (gain * power(problem.r)).sum(-1, keepdim=True) / rows.sum(-1, keepdim=True)
    return _estimate(problem, model, gain, (noise * gain).where(rows, prior), prior, noise)


def _estimate(
    problem: Problem, model: Model, gain: Tensor, left: Tensor, prior: Tensor, noise: Tensor
) -> Estimate:
    """From the `gain` on each row of Φ, the variance `left` along it, and the `prior` elsewhere."""
    spectrum, N = _spectrum(problem), problem.transform.shape[1]
    seen = spectrum > SMALLEST_RIDGE * spectrum.amax(-1, keepdim=True)
    atoms = model.system.atoms
    if problem.transform.shape[0] > N:
        # A faint row of Φ holds rounding errors of the strong ones, which its gain would blow up.
        Q, R = torch.linalg.qr(atoms)
        atoms = Q * R.diagonal(0, 1, 2)[:, None]
    shares = (abs2(atoms) * (1 / spectrum).where(seen, 0)).squeeze(0)
    unseen = (1 - shares.sum(-1)[..., None, :]).relu() * (seen.sum(-1, keepdim=True) < N)
    variance = left @ shares.mT + unseen.where(unseen > 1e-9, 0) * prior
    x = (gain * problem.r) @ atoms.squeeze(0).mH
    return Estimate(x, variance, noise, torch.ones_like(variance))


def _spectrum(problem: Problem) -> Tensor:
    spectrum = problem.transform.spectrum
    return spectrum.reshape(-1, 1, spectrum.shape[-1])
