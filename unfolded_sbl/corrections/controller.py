"""Corrections that adapt to the sample: a small network turns its statistics into a few numbers.

The network runs once per sample and not per entry, so it costs next to nothing. Its inputs are
ratios and averages, which mean the same at every size and in every unit.
"""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from unfolded_sbl.iteration.elementwise import Values, bounded, elementwise
from unfolded_sbl.iteration.problem import Problem, State

WIDTH = 48
CONTEXT_SIZE = 6
FEATURE_LIMIT = 6


class Controller(nn.Module):
    """Two hidden layers beside a linear path. Its output starts at zero."""

    watch: Callable[[Tensor], Tensor] | None = None  # what training passes the outputs through

    def __init__(self, inputs: int, outputs: int, width: int = WIDTH) -> None:
        super().__init__()
        self.first = nn.Linear(inputs, width, bias=False)
        self.second = nn.Linear(width, width)
        self.last = nn.Linear(width + inputs, outputs)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, features: Tensor, bias: Tensor) -> Tensor:
        # As one matrix, or each layer would reshape twice, and autograd undo that.
        shape, rows = features.shape[:-1], features.flatten(0, -2)
        if bias.ndim == 1:
            hidden = linear(rows, self.first.weight, bias)
        else:  # one for each sample
            hidden = (self.first(features) + bias).flatten(0, -2)
        hidden = silu(self.second(silu(hidden)))
        outputs = self.last(torch.cat([hidden, rows], -1)).unflatten(0, shape)
        return self.watch(outputs) if self.watch else outputs


class EntryNetwork(NamedTuple):
    """A controller for each entry. Entries lie along the last axis, which needs no transposes."""

    first_bias: Tensor  # (B, width, 1). Both biases hold the inputs that a sample's entries share.
    last_bias: Tensor
    first: Tensor
    second: Tensor
    second_bias: Tensor
    last: Tensor  # for the hidden layer, and then for the inputs
    watch: Callable[[Tensor], Tensor] | None

    @classmethod
    def of(
        cls, net: Controller, bias: Tensor, shared: Tensor, own: Sequence[int], direct: float = 1
    ) -> Self:
        """`shared (B, 1, inputs)` is zero at the `own` ones. `direct` scales the linear path."""
        first, second, columns = net.first.weight, net.second, torch.tensor(own).to(bias.device)
        hidden, path = net.last.weight[:, : len(bias)], direct * net.last.weight[:, len(bias) :]
        biases = linear(shared, first, bias).mT, linear(shared, path, net.last.bias).mT
        last = torch.cat([hidden, path[:, columns]], 1)
        return cls(*biases, first[:, columns], second.weight, second.bias, last, net.watch)

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.first.shape[1], len(self.first), len(self.last)

    def __call__(
        self, features: Sequence[Tensor], limit: Callable[[Tensor], Tensor]
    ) -> Sequence[Tensor]:
        """Its outputs from the features, all `(B, 1, n)`, which first pass through `limit`."""
        inputs = limit(torch.cat(torch.broadcast_tensors(*features), 1))
        first, second, last = (
            weight.expand(len(inputs), -1, -1) for weight in (self.first, self.second, self.last)
        )
        hidden = silu(self.first_bias.baddbmm(first, inputs))
        hidden = silu(self.second_bias[:, None].baddbmm(second, hidden))
        outputs = self.last_bias.baddbmm(last, torch.cat([hidden, inputs], 1))
        return (self.watch(outputs) if self.watch else outputs).split(1, 1)


def limited(features: Values) -> Values:
    """`bounded`, by a sigmoid, which takes a third of the time of torch's tanh."""
    return (features * (2 / FEATURE_LIMIT)).sigmoid() * (2 * FEATURE_LIMIT) - FEATURE_LIMIT


class Controlled(nn.Module):
    """One layer's view of a controller that all layers share. The layer's own part is a bias."""

    WIDTH: ClassVar[int] = WIDTH
    INPUTS: ClassVar[int]
    LIMITS: ClassVar[tuple[float, ...]]  # of each output
    SLOPES: ClassVar[tuple[float, ...]]  # so that one learning rate suits them all

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self.controller = controller
        self.bias = nn.Parameter(torch.zeros(self.WIDTH))

    @classmethod
    def stack(cls, num_layers: int) -> list[Self]:
        controller = Controller(cls.INPUTS, len(cls.LIMITS), cls.WIDTH)
        # Tied parameters in separate modules: torch.func cannot restore a module used twice.
        tied = {id(parameter): parameter for parameter in controller.parameters()}
        return [cls(deepcopy(controller, dict(tied))) for _ in range(num_layers)]

    def outputs(self, inputs: list[Tensor]) -> Tensor:
        """The bounded outputs, along the last axis, from the inputs along theirs."""
        given, bias = inputs[0], self.bias
        parts = [part if part.dtype == bias.dtype else part.to(bias.dtype) for part in inputs]
        theta = self.controller(limited(torch.cat(parts, -1).to(bias.device)), bias)
        slopes, limits = theta.new_tensor([self.SLOPES, self.LIMITS])
        return bounded(theta, limits, slopes).to(given.device).to(given.dtype)

    def decide(
        self, statistics: list[Tensor], state: State, problem: Problem, members: float = 1
    ) -> Tensor:
        """`outputs` of the statistics and the context, where `members` entries share one γ."""
        slope, change = context(state.tau_x, state.tau_q, state.change)
        fixed = slope.new_tensor(constants(problem, members)).expand(slope.shape[0], 1, -1)
        return self.outputs([*statistics, slope, change, fixed])


@elementwise
def context(tau_x: Tensor, tau_q: Tensor, change: Tensor) -> tuple[Tensor, ...]:
    """The previous denoiser's slope, and the previous step."""
    return (tau_x / tau_q + 1e-3).log() / 2 + 1, (change + 1e-9).log() / 5 + 2


def degrees(problem: Problem) -> int:
    """How many real numbers share one γ."""
    return problem.snapshots * (2 if problem.r.is_complex() else 1)


def constants(problem: Problem, members: float = 1) -> tuple[float, ...]:
    """The part of the context that is fixed for a run."""
    M, N = problem.transform.shape
    return (
        math.log(min(max(M / N, 0.1), 2)),
        2 / (members * degrees(problem)) - 1,
        2 / math.sqrt(members * degrees(problem)) - 1,
        float(problem.known_noise is not None),
    )
