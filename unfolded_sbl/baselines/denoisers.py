"""The paper's g_x: estimates of x from `q = x + noise`, where the noise has variance `tau_q`."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_sbl.tensors import abs2

# From q and tau_q, both (B, N), to the estimate g_x and its variance tau_q · g_x'.
Denoiser = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True, kw_only=True)
class Gaussian:
    """The posterior mean and variance under the prior N(`mean`, `variance`).

    Examples:
        >>> usbl.baselines.Gaussian()(q=torch.tensor([[4.0]]), tau_q=torch.ones(1, 1))
        (tensor([[2.]]), tensor([[0.5000]]))
    """

    mean: complex = 0.0
    variance: float = 1.0

    def __post_init__(self) -> None:
        _require_positive("variance", self.variance)

    def __call__(self, q: Tensor, tau_q: Tensor) -> tuple[Tensor, Tensor]:
        shrink = self.variance / (self.variance + tau_q)
        return self.mean + shrink * (q - self.mean), shrink * tau_q


@dataclass(frozen=True)
class BernoulliGaussian(Gaussian):
    """The same when an entry is Gaussian with probability `density`, and zero otherwise.

    Examples:
        >>> q = torch.tensor([[0.1, 3.0]])
        >>> usbl.baselines.BernoulliGaussian(0.1)(q, torch.full_like(q, 0.01))[0].round(decimals=2)
        tensor([[0.0000, 2.9700]])
    """

    density: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.density < 1:
            raise ValueError(f"density must be above 0 and below 1, not {self.density}")

    def __call__(self, q: Tensor, tau_q: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = super().__call__(q, tau_q)
        spread = self.variance + tau_q
        evidence = abs2(q) / tau_q - abs2(q - self.mean) / spread + (tau_q / spread).log()
        log_odds = math.log(self.density / (1 - self.density)) + evidence * _half_if_real(q)
        active, inactive = log_odds.sigmoid(), (-log_odds).sigmoid()
        return active * mean, active * (variance + inactive * abs2(mean))


@dataclass(frozen=True)
class SoftThreshold:
    """The MAP estimate under the prior exp(−`rate`·|x|). Message passing then solves the LASSO.

    Examples:
        >>> q = torch.tensor([[0.5, 3.0]])
        >>> usbl.baselines.SoftThreshold(rate=1)(q, torch.ones_like(q))[0]
        tensor([[0., 2.]])
    """

    rate: float

    def __post_init__(self) -> None:
        _require_positive("rate", self.rate)

    def __call__(self, q: Tensor, tau_q: Tensor) -> tuple[Tensor, Tensor]:
        threshold = self.rate * tau_q / (2 * _half_if_real(q))
        shrink = torch.where(q.abs() > threshold, 1 - threshold / q.abs(), 0)
        # A complex entry moves with slope 1 along its own direction, and `shrink` across it.
        slope = (1 + shrink) / 2 if q.is_complex() else 1
        return shrink * q, tau_q * slope * (shrink > 0)


def _half_if_real(q: Tensor) -> float:
    """The factor on |q − x|² / tau_q in the exponent of a Gaussian density."""
    return 1 if q.is_complex() else 0.5


def _require_positive(name: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, not {value}")
