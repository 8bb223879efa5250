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

from unfolded_sbl.posteriors.products import Products
from unfolded_sbl.problem import Problem
from unfolded_sbl.tensors import abs2

STEPS = 3  # in a layer. More cost their time and gain little, since the next layer goes on.
HUGE = 1e12  # the variance of an entry that is not measured; x has a power near 1


class PseudoMeasurement(NamedTuple):
    q: Tensor  # (B, L + 1, N): x with noise of variance τq; for the twin, that noise alone
    tau_q: Tensor  # (B, 1, N)
    d: Tensor  # g / (g + τq), so that the posterior mean is d·q
    misfit: Tensor  # ‖y − Ax‖² over the twin's, (B, 1, 1): MacKay's factor for σ²


class Guess(NamedTuple):
    """Where conjugate gradients start: at the mean d·q."""

    q: Tensor
    tau_q: Tensor
    d: Tensor


def posterior(
    problem: Problem, g: Tensor, noise: Tensor, guess: Guess, steps: int = STEPS
) -> PseudoMeasurement:
    """Under the prior variances `g` and the noise variance `noise`."""
    A, L, tiny = problem.transform, problem.r.shape[1], torch.finfo(g.dtype).tiny
    assert isinstance(A, Products)
    tau_q, truth = guess.tau_q, pad(g.sqrt() * A.twin_x, (0, 0, L, 0))
    x = guess.d * (guess.q + truth)
    residual = torch.cat([problem.r, noise.sqrt() * A.twin_noise], 1) - A.forward(x - truth)
    x, residual = _descend(A, noise / g, x, residual, steps)

    # Weighted so that each entry's terms are about τq·‖a‖² and 1, be it large or faint.
    error = abs2(x[:, L:] - truth[:, L:]) * ((g + tau_q) / g * A.energies)
    response = abs2(x[:, L:] / g) * (g + tau_q)
    tau_q = A.pooled_ratio(error + problem.floor, response + 1 / HUGE) / A.energies
    tau_q = tau_q.clamp(max=HUGE)
    d, misfits = g / (g + tau_q), _dot(residual, residual) + tiny
    misfit = misfits[:, :L].mean(1, keepdim=True) / misfits[:, L:]
    return PseudoMeasurement(x * (1 / d) - truth, tau_q, d, misfit)


def _descend(
    A: Products, ridge: Tensor, x: Tensor, residual: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Towards the least ‖y − Ax‖² + Σ ridge·|x|², each row on its own. `residual` is y − Ax."""
    inverse_diagonal, tiny = 1 / (A.energies + ridge), torch.finfo(ridge.dtype).tiny
    direction = last_size = None
    for _ in range(steps):
        gradient = A.adjoint(residual).addcmul(ridge, x, value=-1)
        step = inverse_diagonal * gradient
        size = _dot(gradient, step) + tiny
        if direction is not None and last_size is not None:
            step = step.addcmul(size / last_size, direction)
        direction, last_size = step, size
        image = A.forward(direction)
        length = size / (_dot(image, image) + _dot(direction, ridge * direction) + tiny)
        x, residual = x.addcmul(length, direction), residual.addcmul(-length, image)
    return x, residual


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """Re⟨first, second⟩ along the last axis."""
    if first.is_complex():
        first, second = (torch.view_as_real(v.resolve_conj()).flatten(-2) for v in (first, second))
    return (first * second).sum(-1, keepdim=True)
