"""The three ways to set ε, the shape of the Gamma hyperprior on γ."""

import math
from typing import Literal

import torch
from torch import Tensor

# Line 13, the paper's digamma iteration, or a fixed value.
EpsilonRule = Literal["closed_form", "iterative"] | float
PAPERS_START = 0.001


def require_rule(rule: EpsilonRule) -> EpsilonRule:
    if rule in ("closed_form", "iterative"):
        return rule
    if isinstance(rule, int | float) and 0 <= rule < math.inf:
        return float(rule)
    raise ValueError(f"epsilon must be 'closed_form', 'iterative' or a number ≥ 0, not {rule!r}")


def first_epsilon(rule: EpsilonRule) -> float:
    return PAPERS_START if isinstance(rule, str) else rule


def next_epsilon(rule: EpsilonRule, gamma: Tensor, epsilon: Tensor) -> Tensor:
    if not isinstance(rule, str):
        return epsilon
    spread = gamma.mean(-1, keepdim=True).log() - gamma.log().mean(-1, keepdim=True)
    # Rounding can make it negative, and the square root has an infinite slope at 0.
    spread = spread.clamp(min=torch.finfo(spread.dtype).eps ** 2)
    if rule == "closed_form":
        return spread.sqrt() / 2
    return _solve_shape(spread + (epsilon + 0.5).log() - (epsilon + 0.5).digamma())


def _solve_shape(target: Tensor) -> Tensor:
    """The root of g(ε) = log ε − Ψ(ε) − target, by the paper's iteration on 1/ε."""
    # Minka's start is within 1.5 %, from where four steps reach rounding level.
    epsilon = (3 - target + ((target - 3).square() + 24 * target).sqrt()) / (12 * target)
    for _ in range(4):
        g = epsilon.log() - epsilon.digamma() - target
        epsilon = 1 / (1 / epsilon + g / (epsilon.square() * (1 / epsilon - epsilon.polygamma(1))))
    return epsilon
