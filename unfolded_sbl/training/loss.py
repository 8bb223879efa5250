"""What training minimises. Logarithms are taken per signal, so one failure cannot ruin a batch."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from unfolded_sbl.evaluation.scenario import Trial
from unfolded_sbl.problem import Problem, State, energy

FLOOR = 1e-10  # of the NMSE: nothing is gained below −100 dB
FULL_WEIGHT_FROM = 8  # the first layer from which a good estimate is asked in full
CALIBRATION_WEIGHT = 0.05
SETBACK_WEIGHT = 2  # a slow oscillation in one signal of fifty hardly shows in the mean otherwise


def layer_weights(num_layers: int, early_weight: float) -> Tensor:
    """They add up to 1: `early_weight` is spread over the layers, and the last gets the rest."""
    if num_layers == 1:
        return torch.ones(1)
    ramp = torch.linspace(0, 1, num_layers).clamp(max=FULL_WEIGHT_FROM / num_layers).square()
    weights = early_weight * ramp / ramp.sum()
    weights[-1] += 1 - early_weight
    return weights


def signal_losses(
    states: Sequence[State], problem: Problem, trial: Trial, early_weight: float, calibrate: bool
) -> Tensor:
    """Each signal's log NMSE.

    With `calibrate`, also what a network for any problem needs: that the variances and the noise
    level are honest, and that no layer loses what an earlier one had found.
    """
    x = trial.x / problem.units
    total = energy(x).flatten()
    errors = torch.stack([energy(state.x - x).flatten() for state in states])
    losses = (errors / total + FLOOR).log()
    if calibrate:
        setback = (losses - losses.detach().cummin(0).values).relu()
        variances = torch.stack([state.variance.sum((1, 2)) for state in states])
        misjudged = _log_distance(variances / total, errors / total)
        # Normalised, an entry of y has a power near 1, so the same floor suits the noise.
        noise = torch.stack([state.noise_variance.flatten() for state in states])
        true_noise = trial.noise_variance[:, 0] / problem.scale.flatten().square()
        misjudged = misjudged + _log_distance(noise, true_noise.expand_as(noise))
        losses = losses + SETBACK_WEIGHT * setback + CALIBRATION_WEIGHT * misjudged
    return layer_weights(len(states), early_weight).to(losses) @ losses


def mean_towards_worst(losses: Tensor) -> Tensor:
    """A mean that leans, within limits, to the worst signals, as the mean NMSE does."""
    weights = (0.7 * (losses - losses.median()).detach().clamp(-3, 3)).exp()
    return weights @ losses / weights.sum()


def _log_distance(claimed: Tensor, true: Tensor) -> Tensor:
    claimed, true = (claimed + FLOOR).log(), (true.detach() + FLOOR).log()
    return smooth_l1_loss(claimed, true, reduction="none", beta=0.5)
