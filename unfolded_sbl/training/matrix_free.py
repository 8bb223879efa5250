"""Pretrains the layer that `posterior="cg"` repeats.

    python -m unfolded_sbl.training.matrix_free --config configs/pretrain_cg.yaml

A step takes one problem a few layers further, and differentiates those alone. So the layer meets
every stage of a long run, at the cost of a short one.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from jsonargparse import auto_cli
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.gate.progress import Bar
from unfolded_sbl.iteration.elementwise import averaged
from unfolded_sbl.iteration.problem import Problem, power
from unfolded_sbl.layer import CGLayer
from unfolded_sbl.network import UnfoldedSBL
from unfolded_sbl.posteriors.cg import TRACED_STEPS
from unfolded_sbl.posteriors.products import Products
from unfolded_sbl.pretrained import FOLDER
from unfolded_sbl.priors.local import WELL_CONDITIONED, LocalState, strain_of
from unfolded_sbl.synthetic import random_stream
from unfolded_sbl.synthetic.imaging import draw_imaging
from unfolded_sbl.synthetic.parallel_mix import draw_parallel
from unfolded_sbl.training.soap import Soap
from unfolded_sbl.weights import Weights

RUNS = 16  # that take turns, so that consecutive steps are unlike
GUIDED_SHARE = 0.08  # of the steps: the first, which take one layer and follow `_guidance` in full
GRADIENT_LIMIT = 0.3  # below most gradients, so that every problem counts alike
PARALLEL_STEPS = 120  # of conjugate gradients: on parallel columns, clean data takes that many


class Run(NamedTuple):
    problem: Problem
    x: Tensor  # the truth, in the problem's units
    noise: Tensor
    view: Callable[[Tensor], Tensor]  # the part of x that counts
    state: LocalState
    layers_left: int


def pretrain(
    output: Path,
    steps: int = 1000,
    window: int = 4,
    learning_rate: float = 0.006,
    seed: int = 0,
    twins: int = 1,
) -> None:
    """Train the matrix-free layer on synthetic images, spectra and sparse systems.

    Args:
        output: The weights file to write.
        steps: Each is one problem, and one update.
        window: The layers that a step differentiates.
        learning_rate: At its peak.
        seed: Of the start values and the problems.
        twins: With more than one, the shipped layer goes on to learn nearly parallel columns.
    """
    torch.manual_seed(seed)
    learn = ("gains", "prior")
    net = UnfoldedSBL(torch.ones(1, 1), 1, learn, normalize=True, posterior="cg", twins=twins)
    if twins > 1:
        Weights.read(start := FOLDER / CGLayer.PRETRAINED).copy_into(net.layers, start)
    layer = net.layers[0]
    assert isinstance(layer, CGLayer)
    optimiser, rng = Soap(layer.parameters()), random_stream(seed, "train")
    runs: dict[int, Run] = {}
    for step in Bar(range(steps), mininterval=10):
        done = step / steps
        length, guidance = (1, 1.0) if done < GUIDED_SHARE else (window, 0.05)
        run = runs.pop(step % RUNS, None)
        if run is None:  # windows must not always end at the same depths
            run, length = _new_run(rng, net, layer), int(rng.integers(length)) + 1
        state, loss = run.state, torch.zeros(())
        for weight in np.arange(1, length + 1) / sum(range(length + 1)):
            state = layer.step(state, run.problem, TRACED_STEPS if twins == 1 else PARALLEL_STEPS)
            loss = loss + weight * _log_error(state.x, run)
            loss = loss + guidance / length * _guidance(state, run)
        optimiser.zero_grad()
        (loss + _misjudgement(state, run)).backward()
        if not torch.nn.utils.clip_grad_norm_(layer.parameters(), GRADIENT_LIMIT).isfinite():
            continue
        optimiser.advance(learning_rate * min(0.05 + 40 * done, 1 - done))
        if run.layers_left > length:
            state = LocalState(*(field.detach() for field in state))
            runs[step % RUNS] = run._replace(state=state, layers_left=run.layers_left - length)
    net.save(output)


def _new_run(rng: np.random.Generator, net: UnfoldedSBL, layer: CGLayer) -> Run:
    drawn = draw_imaging(rng) if net.twins == 1 else draw_parallel(rng)
    problem = net.pose(Batch.of(drawn.operator, drawn.y, joint=True).knowing(drawn.structure))
    layers = rng.integers(8, 20) if rng.random() < 0.88 else rng.integers(20, 56)
    noise = drawn.noise_variance / problem.scale.square()
    x = drawn.x / problem.units
    return Run(problem, x, noise, drawn.view, layer.start(problem), int(layers))


def _log_error(estimate: Tensor, run: Run) -> Tensor:
    error = averaged(power(run.view(estimate - run.x)))
    return (error + 1e-9 * averaged(power(run.x))).log().mean()


def _guidance(state: LocalState, run: Run) -> Tensor:
    """What g and σ² should roughly be. Gradients through later layers are far noisier."""
    A = run.problem.transform
    assert isinstance(A, Products)
    typical = averaged((state.tau_q * A.energies).detach().log()).exp()
    g = state.g + 0.01 * typical
    surprise = (power(run.x) + 0.01 * typical) / g
    likelihood = (30 * (surprise / 30).log1p() + g.log()).mean()
    excess = strain_of(state.stiffness.detach(), A.twins) - WELL_CONDITIONED
    noise = run.noise.maximum(state.noise.detach() * (excess - 0.7 * excess.relu()).exp())
    mean = state.g / (state.g + state.tau_q) * state.q[:, : run.x.shape[1]]
    return _log_error(mean, run) + 0.2 * likelihood + 0.3 * _log_distance(state.noise, noise)


def _misjudgement(state: LocalState, run: Run) -> Tensor:
    """Of the variances, the noise level and the probabilities."""
    error, size = power(state.x - run.x).detach(), power(run.x)
    variance = state.variance + 1e-3 * averaged(error)
    # Where nothing is exactly zero, an entry counts if it stands above its noise.
    present = size > state.tau_q * size.all(-1, keepdim=True)
    return (
        0.02 * (error / variance + variance.log()).mean()
        + 0.02 * _log_distance(averaged(state.variance), averaged(error))
        + 0.01 * _log_distance(state.noise_variance, run.noise)
        + 0.05 * binary_cross_entropy_with_logits(state.log_odds, present.float())
    )


def _log_distance(claimed: Tensor, true: Tensor) -> Tensor:
    return smooth_l1_loss(claimed.log(), true.log())


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    auto_cli(pretrain, as_positional=False)
