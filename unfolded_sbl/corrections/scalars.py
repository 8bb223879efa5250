"""Corrections that are a number or two per layer, the same for every sample."""

import torch
from torch import Tensor, nn

from unfolded_sbl.iteration.elementwise import Values, bounded


class Damping(nn.Module):
    """Two step sizes in (0, 2): below 1 a step is damped, above 1 it is extended.

    They are for `s` and `x` in the paper's layer, and for log σ² and log g in MacKay's.
    """

    def __init__(self) -> None:
        super().__init__()
        self.theta = nn.Parameter(torch.zeros(2))

    @staticmethod
    def steps(theta: Values) -> Values:
        return bounded(theta, 1) + 1

    def forward(self) -> Tensor:
        return self.steps(self.theta)


class EpsilonOffset(nn.Module):
    """An offset to the ε behind the incoming γ: it scales line 12's `2ε + 1` by up to e^±2.

    It acts where γ is used rather than where it is made, so the last layer's reaches the output.
    """

    def __init__(self) -> None:
        super().__init__()
        self.theta = nn.Parameter(torch.zeros(()))

    @staticmethod
    def gain(theta: Values) -> Values:
        return bounded(theta, 2).exp()

    def forward(self, gamma: Tensor | float) -> Tensor:
        return gamma * self.gain(self.theta)
