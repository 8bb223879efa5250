"""Decides when the fast path can stand in for the readable layers, and runs it."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_sbl.corrections import Damping, EpsilonOffset, Gains, Prior
from unfolded_sbl.fast.code import has_compiler
from unfolded_sbl.fast.products import RoundedProducts
from unfolded_sbl.fast.runner import Runner
from unfolded_sbl.iteration.problem import Problem, State
from unfolded_sbl.iteration.settling import EARLIEST, StopRule
from unfolded_sbl.layer import UTAMPSBLLayer
from unfolded_sbl.tensors import is_plain

KNOWN = {Damping, EpsilonOffset, Gains, Prior, type(None)}  # to the kernels


def can_run(layers: Iterable[Any], problem: Problem) -> bool:
    """On a CPU without gradients, for layers that are as the network built them."""
    if not is_plain(problem.r):
        return False
    kinds = {_kind(layer) for layer in layers}
    return len(kinds) == 1 and None not in kinds and has_compiler()


def can_train(layers: nn.ModuleList, problem: Problem) -> bool:
    """As `can_run`, where only the parameters need gradients, and are read where they lie."""
    real = problem.scale.dtype
    if problem.r.requires_grad or torch.is_autocast_enabled("cpu") or not problem.is_plain:
        return False
    in_place = all(p.dtype == real and p.is_cpu and p.is_contiguous() for p in layers.parameters())
    with torch.no_grad():
        return in_place and can_run(layers, problem)


def _kind(layer: Any) -> tuple[Any, ...] | None:
    """What all layers must have in common, or None for a layer that the kernels cannot run."""
    if type(layer) is not UTAMPSBLLayer or layer._forward_hooks or layer._forward_pre_hooks:
        return None
    if layer.epsilon_rule == "iterative":
        return None
    kind: list[Any] = [layer.epsilon_rule]
    for correction in layer._modules.values():  # getattr would be slow enough to show
        if type(correction) not in KNOWN:
            return None
        kind.append(type(correction))
        if isinstance(correction, Gains | Prior):
            shared = correction._modules["controller"]._modules["first"]._parameters  # type: ignore[union-attr]
            kind.append(id(shared.get("weight")))
    return tuple(kind)


def run(layers: Iterable[Any], problem: Problem, first_epsilon: float) -> State:
    """The state after all of `layers`, from the paper's start values."""
    layers = list(layers)
    runner = Runner(layers, problem.start(first_epsilon), problem)
    # Not for the paper's own algorithm, nor in `run_until`, where rounding could tip the stop rule.
    if layers[0].gains is not None and RoundedProducts.suit(problem):
        products = RoundedProducts(problem, runner.state.tau_x)
        runner.forward, runner.adjoint = products.forward, products.adjoint
    for index in range(len(layers)):
        runner.advance(index, x_is_zero=index == 0)
    return runner.state


def run_until(
    rule: StopRule, layers: Iterable[Any], problem: Problem, first_epsilon: float
) -> tuple[State, Tensor]:
    """Each sample's state when `rule` stops it, and its number of layers."""
    layers = list(layers)
    runner = Runner(layers, problem.start(first_epsilon), problem)
    counts = np.full(len(problem.r), len(layers), np.int64)
    for index in range(len(layers)):
        runner.advance(index, x_is_zero=index == 0)
        if index + 1 >= EARLIEST:
            done = rule(runner.headway(index + 1))
            counts[runner.rows[done]] = index + 1
            runner.drop(done)
        if runner.running == 0:
            break
    return runner.finish(), torch.from_numpy(counts)[:, None, None]


def step_of(layer: UTAMPSBLLayer, problem: Problem) -> Callable[[State, Problem], State]:
    """`layer` or a fast equal for the solvers' loop. It may overwrite states it returned."""
    if layer.gains is not None or not can_run([layer], problem):
        return layer
    runner = None

    def step(state: State, problem: Problem) -> State:
        nonlocal runner
        if runner is None or state is not runner.state:  # samples have left the batch
            runner = Runner([layer], state, problem)
        runner.advance(0)
        return runner.state

    return step
