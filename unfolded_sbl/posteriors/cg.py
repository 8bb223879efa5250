"""The exact posterior step from products alone, by preconditioned conjugate gradients.

The mean solves (AᴴA + σ²/g)·x = Aᴴy. For the variances the same system is solved for a twin, whose
truth √g·u and noise σ·w are known: u and w are fixed random signs. The twin's mean has the power
g·d, and its error g(1 − d). Each is noisy, but their ratio gives τq, which varies slowly from entry
to entry, and so can be pooled. Among nearly parallel columns it does not, and T twins take the
place of the neighbours. The twins are the last of the L + T rows of every tensor here.
"""

from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_sbl.iteration.elementwise import averaged, elementwise, inner, row_energy, summed
from unfolded_sbl.iteration.problem import Problem
from unfolded_sbl.posteriors.products import Products
from unfolded_sbl.tensors import is_concrete

# A sample takes steps until what is left to gain is under this share of its objective.
TOLERANCE = 0.01
# With fewer entries in use than this, for each row, most of the objective is noise that x cannot
# touch. The share then shrinks in proportion.
FEW_ENTRIES = 0.1
MOST_CARE = 5  # it also shrinks as A's faint directions raise τq, by up to this factor
USUAL_GAIN = 2  # those of a random matrix raise it by about this much
MOST_STEPS = 300  # in a layer, enough for a κ of thousands. The next one goes on from there.
# Gradients pass through the first so many alone: through more, they would grow without bound.
TRACED_STEPS = 24
# The gains still to come are put at no more than so many like the last. A run that outlasts as many
# steps gains in bursts, and is taken to be halfway.
HORIZON = 30
# A's loud directions cut a step short, and leave the faint ones for later. Below this length, where
# an exact preconditioner gives 1, a small gain is a lull and not the end.
SHORT = 0.05
# With more rows than this for each column, the error lies in A's faint directions rather than its
# null space. The gains zigzag there, so the slower of their last two falls counts.
WIDE = 2 / 3
# The preconditioner follows the posterior variances, in which a column's energy counts σ²/τq times.
# A larger discount than this would hide the directions that many columns share. What a matrix's
# faint directions add to τq does not count towards it.
MOST_DISCOUNT = 16
ABOVE_TYPICAL = 1.5  # in a basis it also stays near the typical discount, which a rim exceeds
# A column with less of the mean energy than this has less say in its neighbours' τq. An empty one
# has an error and no response, and would raise theirs a hundredfold.
FAINT = 0.01
HUGE = 1e12  # the variance of an entry that is not measured; x has a power near 1


class PseudoMeasurement(NamedTuple):
    q: Tensor  # (B, L + T, N): x with noise of variance τq; for a twin, that noise alone
    tau_q: Tensor  # (B, 1, N)
    d: Tensor  # g / (g + τq), so that the posterior mean is d·q
    misfit: Tensor  # ‖y − Ax‖² over a twin's, (B, 1, 1): MacKay's factor for σ²
    typical: Tensor  # (B, 1, 1): τq for a column of average norm
    stiffness: Tensor  # (B, 1, 1): how many times τq exceeds the part of it that is due to σ²
    residual: Tensor  # (B, L + T, M): y − Ax
    steps: Tensor  # (B, 1, 1), of conjugate gradients
    cut_short: Tensor  # (B, 1, 1): whether those were all that they may take
    amplified: Tensor  # (B, 1, 1): how many times A's faint directions raised the last τq


class Guess(NamedTuple):
    """Where conjugate gradients start: at the mean d·q."""

    q: Tensor
    tau_q: Tensor
    d: Tensor
    stiffness: Tensor


def posterior(
    problem: Problem, g: Tensor, noise: Tensor, guess: Guess, most_steps: int
) -> PseudoMeasurement:
    """Under the prior variances `g` and the noise variance `noise`."""
    A, L, tiny = problem.transform, problem.r.shape[1], torch.finfo(g.dtype).tiny
    assert isinstance(A, Products)
    truth = pad(g.sqrt() * A.twin_x, (0, 0, L, 0))
    x, error = _start(guess.q, guess.d, truth)
    residual = torch.cat([problem.r, noise.sqrt() * A.twin_noise], 1) - A.forward(error)
    amplified = _amplification(A, guess, noise)
    most_discount = _most_discount(A, guess.tau_q, noise, amplified)
    diagonal = A.diagonal(guess.d)
    ridge, diagonal = _system(g, noise, guess.tau_q, A.energies, diagonal, most_discount)
    in_use = row_energy(guess.d.detach()) / A.shape[0]
    care = amplified.detach().clamp(max=MOST_CARE)
    tolerance = TOLERANCE * (in_use / FEW_ENTRIES).clamp(max=1) / care
    x, residual, steps = descend(A, ridge, diagonal, x, residual, tolerance, most_steps)

    terms = _twins_terms(x[:, L:], truth[:, L:], g, guess.tau_q, A.energies, problem.floor)
    measured = _precision(g, A.twins_ratio(*terms), A.energies, tiny)
    tau_q, d, typical, doubt, weight, weighted = measured
    misfits, typical = row_energy(residual) + tiny, typical.exp()
    misfit = misfits[:, :L].mean(1, keepdim=True)
    # Two bounds. The second is ∂log σ²/∂log τq, and is the lower where A is ill-conditioned.
    stiffness = (typical / noise).minimum(noise * doubt / (misfit + 1e-3 * noise) + 1)
    # It is taken where most of the error lies, which may be in a few entries.
    stiffness = stiffness * (weighted / weight).exp() / typical
    (q,), misfit = _unshrunk(x, d, truth), misfit / misfits[:, L:].mean(1, keepdim=True)
    effort = steps, steps == most_steps, amplified
    return PseudoMeasurement(q, tau_q, d, misfit, typical, stiffness, residual, *effort)


@elementwise
def _start(q: Tensor, d: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    x = d * (q + truth)
    return x, x - truth


def _amplification(A: Products, guess: Guess, noise: Tensor) -> Tensor:
    """Beyond those of a well-conditioned A. It is 1 where τq is pooled over neighbours."""
    if A.layout is not None:
        return torch.ones_like(noise)
    typical = averaged(guess.tau_q.log()).exp() if A.twins > 1 else guess.tau_q[..., :1]
    return (typical / (USUAL_GAIN * noise * guess.stiffness)).clamp(min=1)


def _most_discount(A: Products, tau_q: Tensor, noise: Tensor, amplified: Tensor) -> Tensor | float:
    if A.twins > 1:  # τq itself then shows which columns share
        return torch.inf
    if not A.in_basis:
        return MOST_DISCOUNT * amplified
    (typical,) = _log_discount(tau_q, A.energies, noise)
    return (ABOVE_TYPICAL * typical.exp()).clamp(max=MOST_DISCOUNT)


@elementwise
def _log_discount(tau_q: Tensor, energies: Tensor, noise: Tensor) -> tuple[Tensor]:
    return (averaged((tau_q * energies / noise).clamp(1, MOST_DISCOUNT).log()),)


@elementwise
def _system(g: Tensor, noise: Tensor, tau_q: Tensor, *given: Tensor) -> tuple[Tensor, Tensor]:
    """The ridge, and the `diagonal` of AᴴA as the preconditioner discounts it."""
    energies, diagonal, most_discount = given
    discount = (tau_q * energies / noise).clamp(min=1).clamp(max=most_discount)
    return noise / g, diagonal / discount


@elementwise
def _twins_terms(x: Tensor, truth: Tensor, g: Tensor, *given: Tensor) -> tuple[Tensor, Tensor]:
    """Its error and response, weighted to be about τq·‖a‖² and 1 for an entry of any size."""
    (tau_q, energies, floor), error, response = given, x - truth, x * (1 / g)
    say = (energies / FAINT).clamp(max=1).square()
    return (
        say * (inner(error, error) * ((g + tau_q) / g * energies) + floor),
        say * (inner(response, response) * (g + tau_q) + 1 / HUGE),
    )


@elementwise
def _precision(g: Tensor, ratio: Tensor, energies: Tensor, tiny: float) -> tuple[Tensor, ...]:
    """τq and d from the pooled ratio of those terms, and sums that the stiffness needs."""
    tau_q = (0 * g + ratio / energies).clamp(max=HUGE)
    d, level = g / (g + tau_q), (tau_q * energies).log()
    weight = d * d * tau_q + tiny
    return tau_q, d, averaged(level), summed(d * (1 - d)), summed(weight), summed(weight * level)


@elementwise
def _unshrunk(x: Tensor, d: Tensor, truth: Tensor) -> tuple[Tensor]:
    return (x * (1 / d) - truth,)


def descend(
    A: Products,
    ridge: Tensor,
    diagonal: Tensor,
    x: Tensor,
    residual: Tensor,
    tolerance: Tensor | float,
    most_steps: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Towards the least ‖y − Ax‖² + Σ ridge·|x|², each row on its own. `residual` is y − Ax.

    A sample's rows stop together, so that the twin is solved no better or worse than the data.
    """
    preconditioner, tiny = 1 / (diagonal + ridge), torch.finfo(ridge.dtype).tiny
    objective = (row_energy(residual) + _penalty(x, ridge)[0]).detach()
    going, last_gain = torch.ones_like(objective[:, :1], dtype=torch.bool), 0 * objective
    steps, direction, last_size = torch.zeros_like(objective[:, :1]), x, None
    zigzags, last_rate, traced = A.shape[0] > WIDE * A.shape[1], last_gain + torch.inf, None
    for count in range(most_steps):
        if count == TRACED_STEPS and x.requires_grad:
            traced = x, residual
        with nullcontext() if traced is None else torch.no_grad():
            step, size = _steepest(A.adjoint(residual), x, ridge, preconditioner)
            turn = 0 * size if last_size is None else going * size / last_size
            (direction, penalty), last_size = _conjugate(step, turn, direction, ridge), size + tiny
            image = A.forward(direction)
            length = going * size / (row_energy(image) + penalty + tiny)
            (x,), (residual,) = _moved(x, length, direction), _moved(residual, -length, image)

        # If the gains go on falling at this rate, gain/rate is still to come.
        gain = (length * size).detach()
        # Rounding could take the objective to zero, as could a y of zero, and nothing would stop.
        least = row_energy(residual.detach()).maximum(1e-3 * objective[:, -1:])
        objective = (objective - gain).maximum(least)
        rate = (last_gain / (gain + tiny) - 1).clamp(min=1 / HORIZON)
        rate = (length.detach() / SHORT).square().clamp(max=rate if count < HORIZON else 1 / count)
        is_worth_it = gain > tolerance * objective * rate.minimum(last_rate)
        last_rate = rate if zigzags and count else last_rate
        steps, going, last_gain = steps + going, going & is_worth_it.any(1, keepdim=True), gain
        if is_concrete(going) and not going.any():
            break
    if traced is not None:  # the last values, with the gradients of those
        x, residual = (last + (own - own.detach()) for last, own in zip((x, residual), traced))
    return x, residual, steps


@elementwise
def _penalty(x: Tensor, ridge: Tensor) -> tuple[Tensor]:
    return (summed(inner(x, ridge * x)),)


@elementwise
def _steepest(back: Tensor, x: Tensor, ridge: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The preconditioned way down from x, and its size. `back` is Aᴴ(y − Ax)."""
    gradient = back - ridge * x
    step = scale * gradient
    return step, summed(inner(gradient, step))


@elementwise
def _conjugate(step: Tensor, turn: Tensor, last: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    direction = step + turn * last
    return direction, summed(inner(direction, ridge * direction))


@elementwise
def _moved(start: Tensor, length: Tensor, direction: Tensor) -> tuple[Tensor]:
    return (start + length * direction,)
