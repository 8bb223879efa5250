"""The paper's posterior step. The numbers in comments are the lines of its Algorithm 3."""

from typing import NamedTuple

from torch import Tensor

from unfolded_sbl.iteration.problem import Problem, State, energy


class Fit(NamedTuple):
    """How well x explains r."""

    residual: Tensor  # r − p
    tau_s: Tensor
    r_minus_h: Tensor
    noise: Tensor  # 1/λ


class PseudoMeasurement(NamedTuple):
    """q is x with white noise of variance τq. The rest goes on to the next layer."""

    q: Tensor
    tau_q: Tensor
    s: Tensor
    noise: Tensor
    memory: Tensor


def posterior(state: State, problem: Problem, s_step: Tensor | float) -> PseudoMeasurement:
    """In the paper, the Onsager coefficient is τx, and the step from the previous s is 1."""
    fitted = fit(state, problem, state.x, state.tau_x, onsager=state.tau_x)
    return measure(state, problem, state.x, state.tau_x, fitted, s_step)


def fit(state: State, problem: Problem, x: Tensor, tau_x: Tensor, onsager: Tensor) -> Fit:
    Phi, noise = problem.transform, state.noise_variance
    tau_p = tau_x * Phi.spectrum  # 1
    p = Phi.forward(x) - onsager * Phi.gram(state.s)  # 2
    # Lines 3-4 without 1/tau_p, which is infinite where A loses rank.
    residual, tau_s = problem.r - p, 1 / (tau_p + noise)
    v_h = noise * tau_s * tau_p  # 3
    r_minus_h = noise * Phi.solve(residual, tau_x, tau_s)  # 4
    noise = (energy(r_minus_h) + problem.outside + v_h.sum(-1, keepdim=True)) / Phi.shape[0]  # 5
    return Fit(residual, tau_s, r_minus_h, noise)


def measure(
    state: State, problem: Problem, x: Tensor, tau_x: Tensor, fitted: Fit, s_step: Tensor | float
) -> PseudoMeasurement:
    Phi, noise = problem.transform, problem.noise_or(fitted.noise)
    tau_s = 1 / (tau_x * Phi.spectrum + noise)  # 6
    s = stepped(state.s, Phi.solve(fitted.residual, tau_x, tau_s), s_step)  # 7
    tau_q = Phi.shape[1] / (Phi.spectrum * tau_s).sum(-1, keepdim=True)  # 8
    q = x + tau_q * Phi.adjoint(s)  # 9
    return PseudoMeasurement(q, tau_q, s, noise, state.memory)


def stepped(old: Tensor, new: Tensor, step: Tensor | float) -> Tensor:
    """`new` for a step of 1. A smaller step is damped, and a larger one goes beyond."""
    return new + (step - 1) * (new - old) if isinstance(step, Tensor) else new
