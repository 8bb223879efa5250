"""Corrections that are a number or two per layer, the same for every sample."""

import torch
from torch import Tensor, nn


def bounded(theta: Tensor, limit: float | Tensor) -> Tensor:
    """About `theta` near zero, and never beyond ±`limit`."""
    return limit * torch.tanh(theta / limit)


class Damping(nn.Module):
    """Step sizes in (0, 2) for `s` and `x`: below 1 a step is damped, above 1 it is extended."""

    def __init__(self) -> None:
        super().__init__()
        self.theta = nn.Parameter(torch.zeros(2))

    @staticmethod
    def steps(theta: Tensor) -> Tensor:
        return 1 + bounded(theta, 1)

    def of_s(self, new: Tensor, old: Tensor) -> Tensor:
        return new + (self.steps(self.theta)[0] - 1) * (new - old)

    def of_x(self, new: Tensor, old: Tensor) -> Tensor:
        return new + (self.steps(self.theta)[1] - 1) * (new - old)


class EpsilonOffset(nn.Module):
    """An offset to the ε behind the incoming γ: it scales line 12's `2ε + 1` by up to e^±2.

    It acts where γ is used rather than where it is made, so the last layer's reaches the output.
    """

    def __init__(self) -> None:
        super().__init__()
        self.theta = nn.Parameter(torch.zeros(()))

    @staticmethod
    def gain(theta: Tensor) -> Tensor:
        return bounded(theta, 2).exp()

    def forward(self, gamma: Tensor) -> Tensor:
        return gamma * self.gain(self.theta)
