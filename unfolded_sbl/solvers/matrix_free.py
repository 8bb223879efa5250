"""The pretrained matrix-free layer, run on each sample until its answer stands still."""

from functools import cache
from typing import cast

import torch
from torch import Tensor

from unfolded_sbl.batch import Batch
from unfolded_sbl.layer import CGLayer
from unfolded_sbl.loop import iterate
from unfolded_sbl.network import UnfoldedSBL
from unfolded_sbl.posteriors.products import Products
from unfolded_sbl.priors.local import LocalState
from unfolded_sbl.problem import Problem, energy, power
from unfolded_sbl.progress import Bar
from unfolded_sbl.result import Result, Stage, Status

MOST_LAYERS = 100
# A layer that moves x by this share of its expected squared error changes that by about 0.02 dB.
SETTLED = 2e-3
# The error, relative to ‖x‖², below which there is nothing to gain even without noise.
EXACT = 1e-9
PARALLEL = 0.9  # the cosine of columns that a few conjugate-gradient steps hardly tell apart
PATIENCE = 10  # seconds after which a terminal shows progress unasked


def solve(tile: Batch, progress: bool) -> Result:
    """In the user's units. `MAX_ITER` marks an answer that is still moving, or has a rival."""
    network = _network(tile.y.device)
    layer, problem = cast(CGLayer, network.layers[0]), network.pose(tile)
    shown = {"disable": False} if progress else {"disable": None, "delay": PATIENCE}

    with Bar(desc="conjugate gradients", unit=" layers", leave=False, **shown) as bar:

        def step(before: LocalState, problem: Problem) -> LocalState:
            state = layer.step(before, problem)
            error, size = state.variance.sum(-1, keepdim=True), energy(state.x) + 1
            # While σ² is falling, x can stand still for a while, with more to come.
            falling = (state.noise / before.noise).log().square() / 10
            bar.update()
            moved = energy(state.x - before.x) + falling * error
            return state._replace(change=moved / (error + EXACT * size))

        state, layers, status = iterate(step, layer.start(problem), problem, MOST_LAYERS, SETTLED)

    result = network.report(problem, state)
    status = status.masked_fill(_has_a_rival(problem, state), Status.MAX_ITER)
    status = status.masked_fill(result.status == Status.DIVERGED, Status.DIVERGED)
    stage = torch.full_like(status, Stage.EXACT_SBL)
    return problem.in_units(result._replace(iterations=layers, status=status, stage=stage))


def _has_a_rival(problem: Problem, state: LocalState) -> Tensor:
    """Whether another column is nearly parallel to that of the surest entry.

    The layer may then have settled on the wrong one, and its variances would not say so.
    """
    A = cast(Products, problem.transform)
    surest = (power(state.x) / state.variance).argmax(-1, keepdim=True)
    spike = torch.zeros_like(state.x[:, :1]).scatter(-1, surest, 1)
    overlap = A.adjoint(A.forward(spike)).abs()
    larger = overlap.gather(-1, surest).maximum(A.energies)
    cosine = (overlap / larger).scatter(-1, surest, 0).amax(-1, keepdim=True)
    return (cosine > PARALLEL) & (problem.y_energy > 0)


@cache
def _network(device: torch.device) -> UnfoldedSBL:
    """In single precision, whatever the data's: it only chooses variances."""
    with torch.inference_mode(False):
        any_matrix = torch.ones(1, 1, dtype=torch.float32, device=device)
        return UnfoldedSBL.pretrained(any_matrix, 1, posterior="cg")
