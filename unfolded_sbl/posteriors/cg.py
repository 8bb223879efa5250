"""The exact posterior step from products alone, by preconditioned conjugate gradients.

The mean solves (AᴴA + σ²/g)·x = Aᴴy. For the variances the same system is solved for a twin, whose
truth √g·u and noise σ·w are known: u and w are fixed random signs. The twin's mean has the power
g·d, and its error g(1 − d). Each is noisy, but their ratio gives τq, which varies slowly from entry
to entry, and so can be pooled. The twin is the last of the L + 1 rows of every tensor here.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_sbl.iteration.problem import Problem
from unfolded_sbl.posteriors.products import Products
from unfolded_sbl.tensors import abs2, is_concrete

# A sample takes steps until what is left to gain is under this share of its objective.
TOLERANCE = 0.01
MOST_STEPS = 24  # in a layer. The next one goes on from there.
# The preconditioner follows the posterior variances, in which a column's energy counts σ²/τq times.
# A larger discount than this would hide the directions that many columns share.
MOST_DISCOUNT = 16
HUGE = 1e12  # the variance of an entry that is not measured; x has a power near 1


class PseudoMeasurement(NamedTuple):
    q: Tensor  # (B, L + 1, N): x with noise of variance τq; for the twin, that noise alone
    tau_q: Tensor  # (B, 1, N)
    d: Tensor  # g / (g + τq), so that the posterior mean is d·q
    misfit: Tensor  # ‖y − Ax‖² over the twin's, (B, 1, 1): MacKay's factor for σ²
    typical: Tensor  # (B, 1, 1): τq for a column of average norm
    stiffness: Tensor  # (B, 1, 1): how many times τq exceeds the part of it that is due to σ²
    residual: Tensor  # (B, L + 1, M): y − Ax
    steps: Tensor  # (B, 1, 1), of conjugate gradients


class Guess(NamedTuple):
    """Where conjugate gradients start: at the mean d·q."""

    q: Tensor
    tau_q: Tensor
    d: Tensor


def posterior(problem: Problem, g: Tensor, noise: Tensor, guess: Guess) -> PseudoMeasurement:
    """Under the prior variances `g` and the noise variance `noise`."""
    A, L, tiny = problem.transform, problem.r.shape[1], torch.finfo(g.dtype).tiny
    assert isinstance(A, Products)
    tau_q, truth = guess.tau_q, pad(g.sqrt() * A.twin_x, (0, 0, L, 0))
    x = guess.d * (guess.q + truth)
    residual = torch.cat([problem.r, noise.sqrt() * A.twin_noise], 1) - A.forward(x - truth)
    discount = (tau_q * A.energies / noise).clamp(1, MOST_DISCOUNT)
    x, residual, steps = descend(
        A, noise / g, A.energies / discount, x, residual, TOLERANCE, MOST_STEPS
    )

    # Weighted so that each entry's terms are about τq·‖a‖² and 1, be it large or faint.
    error = abs2(x[:, L:] - truth[:, L:]) * ((g + tau_q) / g * A.energies)
    response = abs2(x[:, L:] / g) * (g + tau_q)
    tau_q = A.pooled_ratio(error + problem.floor, response + 1 / HUGE) / A.energies
    tau_q = tau_q.clamp(max=HUGE)
    d, misfits = g / (g + tau_q), _dot(residual, residual) + tiny
    misfit, log_tau_q = misfits[:, :L].mean(1, keepdim=True), (tau_q * A.energies).log()
    typical, weight = log_tau_q.mean(-1, keepdim=True).exp(), d * d * tau_q + tiny
    # Two bounds. The second is ∂log σ²/∂log τq, and is the lower where A is ill-conditioned.
    stiffness = (typical / noise).minimum(noise * _dot(d, 1 - d) / (misfit + 1e-3 * noise) + 1)
    # It is taken where most of the error lies, which may be in a few entries.
    stiffness = stiffness * (_dot(weight, log_tau_q) / weight.sum(-1, keepdim=True)).exp() / typical
    q, misfit = x * (1 / d) - truth, misfit / misfits[:, L:]
    return PseudoMeasurement(q, tau_q, d, misfit, typical, stiffness, residual, steps)


def descend(
    A: Products,
    ridge: Tensor,
    diagonal: Tensor,
    x: Tensor,
    residual: Tensor,
    tolerance: float,
    most_steps: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Towards the least ‖y − Ax‖² + Σ ridge·|x|², each row on its own. `residual` is y − Ax.

    A sample's rows stop together, so that the twin is solved no better or worse than the data.
    """
    preconditioner, tiny = 1 / (diagonal + ridge), torch.finfo(ridge.dtype).tiny
    objective = (_dot(residual, residual) + _dot(x, ridge * x)).detach()
    going, last_gain = torch.ones_like(objective[:, :1], dtype=torch.bool), 0 * objective
    steps, direction, last_size = torch.zeros_like(objective[:, :1]), None, None
    for _ in range(most_steps):
        gradient = A.adjoint(residual).addcmul(ridge, x, value=-1)
        step = preconditioner * gradient
        size = _dot(gradient, step) + tiny
        if direction is not None and last_size is not None:
            step = step.addcmul(going * size / last_size, direction)
        direction, last_size = step, size
        image = A.forward(direction)
        length = going * size / (_dot(image, image) + _dot(direction, ridge * direction) + tiny)
        x, residual = x.addcmul(length, direction), residual.addcmul(-length, image)

        # If the gains go on falling at this rate, gain²/(last gain − gain) is still to come.
        gain = (length * size).detach()
        objective = (objective - gain).maximum(1e-3 * objective[:, -1:])  # y may be zero
        is_worth_it = gain / objective * gain > tolerance * (last_gain - gain).maximum(gain / 30)
        steps, going, last_gain = steps + going, going & is_worth_it.any(1, keepdim=True), gain
        if is_concrete(going) and not going.any():
            break
    return x, residual, steps


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """Re⟨first, second⟩ along the last axis."""
    if first.is_complex():
        first, second = (torch.view_as_real(v.resolve_conj()).flatten(-2) for v in (first, second))
    return (first * second).sum(-1, keepdim=True)
