"""SOAP: Adam in the eigenbasis of each weight matrix's gradients.

A small network's features are strongly correlated, which slows Adam down, and its matrices are
small enough to diagonalise for nothing.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

MOMENTUM, MEMORY = 0.95, 0.99
STEPS_PER_BASIS = 10
WATCHING = 20  # steps that only gather statistics


class Soap:
    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self.parts, self.steps = [_Statistics(parameter) for parameter in parameters], 0

    def zero_grad(self) -> None:
        for part in self.parts:
            part.parameter.grad = None

    @torch.no_grad()
    def advance(self, learning_rate: float) -> None:
        self.steps += 1
        for part in self.parts:
            direction = part.direction(self.steps)
            if self.steps > WATCHING:
                part.parameter -= learning_rate * direction.view_as(part.parameter)


class _Statistics:
    def __init__(self, parameter: Tensor) -> None:
        self.parameter = parameter
        zero = torch.zeros_like(parameter).reshape(len(parameter), -1)
        self.mean, self.square = zero, zero.clone()
        self.covariances = self.bases = [zero @ zero.T, zero.T @ zero]

    def direction(self, step: int) -> Tensor:
        assert self.parameter.grad is not None
        gradient = self.parameter.grad.view_as(self.mean)
        self.mean.lerp_(gradient, 1 - MOMENTUM)
        for covariance, side in zip(self.covariances, (gradient, gradient.T)):
            covariance.lerp_(side @ side.T, 1 - MEMORY)
        if step % STEPS_PER_BASIS == 1:
            self.bases = [torch.linalg.eigh(each.double())[1].to(each) for each in self.covariances]
        left, right = self.bases
        self.square.lerp_((left.T @ gradient @ right).square(), 1 - MEMORY)
        size = (self.square / (1 - MEMORY**step)).sqrt() + 1e-8
        return left @ (left.T @ self.mean @ right / size) @ right.T
