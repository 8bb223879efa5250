"""The paper's prior step. The numbers in comments are the lines of its Algorithm 3."""

from collections.abc import Callable

from torch import Tensor

from unfolded_sbl.iteration.epsilon import EpsilonRule, next_epsilon
from unfolded_sbl.iteration.problem import Problem, State, energy, power
from unfolded_sbl.posteriors.utamp import PseudoMeasurement, stepped

# From q, τq and γ to the estimate of x, each entry's variance, and τx.
Shrinkage = Callable[[State, Problem, Tensor, Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]


def gaussian(
    state: State, problem: Problem, q: Tensor, tau_q: Tensor, gamma: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    shrink = 1 / (1 + tau_q * gamma)
    x, variance = q * shrink, tau_q * shrink  # 11
    return x, variance, variance.mean(-1, keepdim=True) + problem.floor  # 10


def prior(
    state: State,
    problem: Problem,
    measured: PseudoMeasurement,
    gamma: Tensor,
    shrinkage: Shrinkage,
    x_step: Tensor | float,
    rule: EpsilonRule,
) -> State:
    """In the paper, γ is the state's, the shrinkage is `gaussian`, and the step in x is 1."""
    q, tau_q, s, noise, memory = measured
    x, variance, tau_x = shrinkage(state, problem, q, tau_q, gamma)
    x = stepped(state.x, x, x_step)
    if problem.structure.positive:
        x = x.relu()
    x_power = problem.structure.pool(power(x))
    gamma = ((1 if x.is_complex() else 2) * state.epsilon + 1) / (x_power + tau_x)  # 12
    epsilon = next_epsilon(rule, gamma, state.epsilon)  # 13

    change = energy(x - state.x) / (x_power.sum(-1, keepdim=True) + problem.floor)
    return State(x, tau_x, s, q, tau_q, gamma, epsilon, noise, variance, change, memory)
