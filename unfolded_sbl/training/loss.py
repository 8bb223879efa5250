"""What training minimises. Logarithms are taken per signal, so one failure cannot ruin a batch."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from unfolded_sbl.evaluation.scenario import Trial
from unfolded_sbl.iteration.problem import Problem, energy, power
from unfolded_sbl.priors.mackay import ExactState
from unfolded_sbl.tensors import abs2

FLOOR = 1e-10  # of the NMSE: nothing is gained below −100 dB
FULL_WEIGHT_FROM = 8  # the first layer from which a good estimate is asked in full
CALIBRATION_WEIGHT = 0.05
SETBACK_WEIGHT = 2  # a slow oscillation in one signal of fifty hardly shows in the mean otherwise
SUPPORT_WEIGHT = 0.1
COST_WEIGHT = 0.02  # of the log of the number of live entries, which sets a layer's time
# The error that a dropped entry causes has no gradient, so coming close to dropping it must cost.
LOSS_WEIGHT, SAFE_SHARE = 8, 0.05
CLEAR_SNR = 30  # from which an entry is expected to be found
# A log NMSE off the grid differs far less between a good and a fair answer.
OFF_GRID_WEIGHT = 6


def layer_weights(
    num_layers: int, early_weight: float, full_weight_from: int = FULL_WEIGHT_FROM
) -> Tensor:
    """They add up to 1: `early_weight` is spread over the layers, and the last gets the rest."""
    if num_layers == 1:
        return torch.ones(1)
    ramp = torch.linspace(0, 1, num_layers).clamp(max=full_weight_from / num_layers).square()
    weights = early_weight * ramp / ramp.sum()
    weights[-1] += 1 - early_weight
    return weights


def signal_losses(
    states: Sequence[Any],
    problem: Problem,
    trial: Trial,
    early_weight: float,
    calibrate: bool,
    full_weight_from: int = FULL_WEIGHT_FROM,
) -> Tensor:
    """Each signal's log NMSE.

    With `calibrate`, also what a network for any problem needs: that the variances and the noise
    level are honest, and that no layer loses what an earlier one had found.
    """
    weights = layer_weights(len(states), early_weight, full_weight_from).to(problem.scale)
    if trial.predicts is not None:
        errors = torch.stack([trial.nmse(state.x * problem.units) for state in states])
        return OFF_GRID_WEIGHT * weights @ (errors + FLOOR).log()
    x = trial.x / problem.units
    total = energy(x).flatten()
    errors = abs2(torch.stack([state.x for state in states]) - x).sum(-1).mean(-1)
    losses = (errors / total + FLOOR).log()
    if not calibrate:
        return weights @ losses
    variances = torch.stack([state.variance.sum((1, 2)) for state in states])
    if isinstance(states[0], ExactState):
        # A wrong support is rare and its error huge, so too small a variance must cost more.
        shortfall = losses.detach() - (variances / total + FLOOR).log()
        misjudged = _log_distance(variances / total, errors / total) + (shortfall - 1).relu() * 3
        surprise = torch.stack([_surprise(state, x[:, :1] != 0) for state in states])
        losses = losses + CALIBRATION_WEIGHT * misjudged + SUPPORT_WEIGHT * surprise
        noise = trial.noise_variance[:, :1, None] / problem.scale.square() + FLOOR
        clear = (power(x) / noise / CLEAR_SNR).clamp(max=1).square()
        pruning = [COST_WEIGHT * _log_live(s) + LOSS_WEIGHT * _near_death(s, clear) for s in states]
        return weights @ losses + torch.stack(pruning).mean(0)
    setback = (losses - losses.detach().cummin(0).values).relu()
    misjudged = _log_distance(variances / total, errors / total)
    # Normalised, an entry of y has a power near 1, so the same floor suits the noise.
    noise = torch.stack([state.noise_variance.flatten() for state in states])
    true_noise = trial.noise_variance[:, 0] / problem.scale.flatten().square()
    misjudged = misjudged + _log_distance(noise, true_noise.expand_as(noise))
    return weights @ (losses + SETBACK_WEIGHT * setback + CALIBRATION_WEIGHT * misjudged)


def _log_live(state: ExactState) -> Tensor:
    """A smooth count of the entries that are far from being dropped."""
    d = state.posterior.d
    return ((d / (d + 1e-3)).sum((1, 2)) + 1).log().to(state.problem.scale)


def _near_death(state: ExactState, clear: Tensor) -> Tensor:
    """How far below a safe share the `clear` entries fell, on average, in log units."""
    assert state.previous is not None
    below = (math.log(SAFE_SHARE) - (state.previous.share.relu() + 1e-12).log()).relu().to(clear)
    weights = clear.gather(-1, state.previous.entries.to(clear.device))
    return (weights * below.log1p()).sum((1, 2)) / (clear.sum((1, 2)) + 1)


def _surprise(state: ExactState, support: Tensor) -> Tensor:
    """The log loss of the live entries' probabilities, per non-zero. Nothing for a dense x."""
    log_odds = state.log_odds.to(state.problem.scale)
    entries, alive = state.entries.to(support.device), (state.g != 0).to(log_odds)
    truth = support.gather(-1, entries).to(log_odds)
    each = binary_cross_entropy_with_logits(log_odds, truth, alive, reduction="none")
    return each.sum((1, 2)) / support.sum((1, 2)) * ~support.flatten(1).all(1)


def mean_towards_worst(losses: Tensor) -> Tensor:
    """A mean that leans, within limits, to the worst signals, as the mean NMSE does."""
    weights = (0.7 * (losses - losses.median()).detach().clamp(-3, 3)).exp()
    return weights @ losses / weights.sum()


def _log_distance(claimed: Tensor, true: Tensor) -> Tensor:
    claimed, true = (claimed + FLOOR).log(), (true.detach() + FLOOR).log()
    return smooth_l1_loss(claimed, true, reduction="none", beta=0.5)
