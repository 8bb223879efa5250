"""The paper's layers as one step of autograd, for training their parameters.

There is no gradient in y or A, and no second derivative.
"""

import ctypes
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from unfolded_sbl.fast.code import BYTES, Kernel
from unfolded_sbl.fast.derivatives import Reversed, Taped
from unfolded_sbl.fast.kernels import NUMBERS, compiled
from unfolded_sbl.fast.runner import Runner, variant_of
from unfolded_sbl.fast.threads import THREADED_FROM, run_parts
from unfolded_sbl.iteration.problem import Problem

MOST_PARTS = 16  # of a batch. Each has a tape of its own, and so can have a thread.
PER_SAMPLE = ("x", "s", "extrinsic", "variance", "numbers", "q", "gamma", "r")


class Estimates(NamedTuple):
    """The fields of one layer's `State` that a loss may read."""

    x: Tensor
    variance: Tensor
    noise_variance: Tensor


def estimates(layers: nn.ModuleList, problem: Problem, gradient_limit: float) -> list[Estimates]:
    """After each layer. The limit is on a sample's gradient in the outputs of a controller."""
    stacks = _Unrolled.apply(list(layers), problem, gradient_limit, *layers.parameters())
    return [Estimates(*fields) for fields in zip(*stacks)]


class _Run(NamedTuple):
    """A pass over one part of the batch, and what it taped."""

    samples: range
    arguments: dict[str, Any]
    tape: Tensor
    height: ctypes.c_int64


class _Recorder(Runner):
    """Keeps what the way back needs of each pass."""

    def __init__(self, layers: Sequence[Any], problem: Problem, trial: Self | None = None) -> None:
        """Without a `trial` of one layer, which tells how long the tapes are, it is that trial."""
        super().__init__(layers, layers[0].start(problem), problem, Taped)
        self.trial, self.passes = trial, list[list[_Run]]()
        # By size alone, so that the sums do not depend on the number of threads.
        count = min(max(self.state.x.numel() // THREADED_FROM, 1), self.running, MOST_PARTS)
        ends = [part * self.running // count for part in range(count + 1)]
        self.parts = [range(*pair) for pair in pairwise(ends)]

    def launch(self, kernel: Kernel, length: int) -> None:
        runs, rooms = [], [2 * BYTES] * len(self.parts)
        if self.trial:
            rooms = [run.height.value for run in self.trial.passes[len(self.passes) % 2]]
        for samples, room in zip(self.parts, rooms):
            tape, height = torch.empty(room, dtype=torch.uint8, device="cpu"), ctypes.c_int64()
            stack = {"tape": tape.data_ptr(), "height": ctypes.addressof(height)}
            arguments = self.arguments | stack | {"pitch": self.trial is not None}
            runs.append(_Run(samples, arguments, tape, height))
        run_parts(kernel, [(run.samples, run.arguments) for run in runs])
        self.passes.append(runs)


class _Unrolled(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, layers: list[Any], problem: Problem, limit: float, *parameters: Tensor
    ) -> tuple[Tensor, ...]:
        trial = _Recorder(layers, problem)
        trial.advance(0, x_is_zero=True)
        runner = _Recorder(layers, problem, trial)
        runner.arguments["gradient_limit"] = limit
        fields = [getattr(runner.state, name) for name in Estimates._fields]
        stacks = tuple(field.new_empty(len(layers), *field.shape) for field in fields)
        for index in range(len(layers)):
            runner.advance(index, x_is_zero=index == 0)
            for stack, field in zip(stacks, fields):
                stack[index] = field
        context.runner, context.parameters = runner, parameters
        context.kernels = compiled(variant_of(layers[0], problem), Reversed)
        return stacks

    @staticmethod
    @once_differentiable
    def backward(context: Any, *given: Tensor) -> tuple[Tensor | None, ...]:
        runner, (measurements, unknowns) = vars(context).pop("runner"), context.kernels
        # The gradient of each array, by the array's address. Of a shared one each part has its own.
        own, count = {runner.arguments[name] for name in PER_SAMPLE}, len(runner.parts)
        gradients = {
            address: array.new_zeros(1 if address in own else count, *array.shape)
            for address, array in {array.data_ptr(): array for array in runner.held}.items()
        }
        places = [
            {address: each[part % len(each)].data_ptr() for address, each in gradients.items()}
            for part in range(count)
        ]

        def undone(kernel: Kernel, like: Tensor) -> Tensor:
            """Undo the last pass. The gradient of the product that it was given."""
            product, runs = torch.zeros_like(like), runner.passes.pop()
            for run, moved in zip(runs, places):
                run.arguments.update({k: moved[v] for k, v in run.arguments.items() if v in moved})
                run.arguments["product"] = product.data_ptr()
            run_parts(kernel, [(run.samples, run.arguments) for run in runs])
            return product

        x, s, extrinsic, variance, numbers, *_ = (
            gradients[runner.arguments[name]][0] for name in PER_SAMPLE
        )
        fields = x, variance, numbers[NUMBERS.index("noise"), :, None, None]
        for index in reversed(range(len(runner.layers))):
            for field, stack in zip(fields, given):
                field += stack[index]
            s += runner.forward(undone(unknowns, x))
            extrinsic += runner.adjoint(undone(measurements, s))
        return None, None, None, *(gradients[each.data_ptr()].sum(0) for each in context.parameters)
