"""What training minimises. Logarithms are taken per signal, so one failure cannot ruin a batch."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from unfolded_sbl.problem import Problem, State, energy

FLOOR = 1e-10  # of the NMSE: nothing is gained below −100 dB
FULL_WEIGHT_FROM = 8  # the first layer from which a good estimate is asked in full
CALIBRATION_WEIGHT = 0.05


def layer_weights(num_layers: int, early_weight: float) -> Tensor:
    """They add up to 1: `early_weight` is spread over the layers, and the last gets the rest."""
    if num_layers == 1:
        return torch.ones(1)
    ramp = torch.linspace(0, 1, num_layers).clamp(max=FULL_WEIGHT_FROM / num_layers).square()
    weights = early_weight * ramp / ramp.sum()
    weights[-1] += 1 - early_weight
    return weights


def signal_losses(
    states: Sequence[State], problem: Problem, x: Tensor, early_weight: float, calibrate: bool
) -> Tensor:
    """Each signal's log NMSE. With `calibrate`, also how far the variances are from the error."""
    x = x / problem.units
    total = energy(x).flatten()
    errors = torch.stack([energy(state.x - x).flatten() for state in states])
    losses = (errors / total + FLOOR).log()
    if calibrate:
        variances = torch.stack([state.variance.sum((1, 2)) for state in states])
        claimed = (variances / total + FLOOR).log()
        misjudged = smooth_l1_loss(claimed, losses.detach(), reduction="none")
        losses = losses + CALIBRATION_WEIGHT * misjudged
    return layer_weights(len(states), early_weight).to(losses) @ losses
